"""The entry point: messages to the terminal, and exit status 2 for bad input."""

import io
import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from bayes_lotox.cli.arguments import build_parser
from bayes_lotox.errors import LotoxError, LotoxWarning
from bayes_lotox.files import check_writable


@contextmanager
def _messages() -> Iterator[None]:
    logger, handler, show = logging.getLogger("bayes_lotox"), logging.StreamHandler(), warnings.showwarning

    def plainly(message: Any, category: Any, *place: Any, **more: Any) -> None:
        if issubclass(category, LotoxWarning):
            print(f"Warning: {message}", file=sys.stderr)
        else:
            show(message, category, *place, **more)

    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", LotoxWarning)
            warnings.showwarning = plainly
            yield
    finally:
        logger.removeHandler(handler)


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label must not fail on a terminal that cannot show it
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        args = build_parser().parse_args(arguments)
        if "level" in args and not 0 < args.level < 1:
            raise LotoxError(f"--level must lie between 0 and 1, such as 0.95, not {args.level}.")
        if "out" in args:
            check_writable(args.out)
        from bayes_lotox.cli import commands

        with _messages():
            getattr(commands, args.command)(args)
    except LotoxError as error:
        print(f"lotox: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("lotox: interrupted. Finished tasks are kept; the same command resumes.", file=sys.stderr)
        return 130
    return 0
