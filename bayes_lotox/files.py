"""Writing files so that a failure or an interruption never leaves half a result."""

import itertools
import logging
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayes_lotox.errors import LotoxError

logger = logging.getLogger("bayes_lotox")

TASK_CACHE = ".tasks"  # the finished tasks inside an output folder
_MANIFEST = ".lotox-files"  # the names that the last run wrote to a folder


def _cannot_write(path: Path, error: OSError) -> LotoxError:
    return LotoxError(f"Cannot write to {path}: {error.strerror or error}. Choose a place you can write to.")


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a temporary path, which replaces `path` once the block has ended well."""
    path = Path(path)
    temporary = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise _cannot_write(path, error) from error


def check_writable(folder: Path) -> None:
    """Fail now, and not after a long fit."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    try:
        if existing.is_dir() and not existing.stat().st_mode & 0o222:
            raise PermissionError("the folder is read-only")
        with tempfile.TemporaryFile(dir=existing):
            pass
    except OSError as error:
        raise _cannot_write(folder, error) from error


@contextmanager
def output_folder(folder: Path, *, overwrite: bool = False) -> Iterator[Path]:
    """Give a staging folder whose content moves to `folder` once the block has ended well.

    Earlier results move to `previous-N` as a whole, so that two runs never mix; `overwrite` deletes them.
    """
    check_writable(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".writing-", dir=folder) as name:
            staging = Path(name)
            yield staging
            # summary.json comes last: where it stands, the rest is complete.
            names = sorted((path.name for path in staging.iterdir()), key=lambda name: name == "summary.json")
            _set_aside(folder, names, overwrite)
            (folder / _MANIFEST).write_text("\n".join(names), encoding="utf-8")
            for name in names:
                (staging / name).replace(folder / name)
    except OSError as error:
        raise _cannot_write(folder, error) from error


def _set_aside(folder: Path, incoming: list[str], overwrite: bool) -> None:
    manifest = folder / _MANIFEST
    written = manifest.read_text(encoding="utf-8").splitlines() if manifest.exists() else []
    earlier = [path for path in folder.iterdir() if path.name in {*written, *incoming}]
    if not earlier:
        return
    previous = next(path for n in itertools.count(1) if not (path := folder / f"previous-{n}").exists())
    previous.mkdir()
    for path in sorted(earlier, key=lambda path: path.name != "summary.json"):
        path.replace(previous / path.name)
    if overwrite:
        shutil.rmtree(previous)
    else:
        logger.info("Earlier results were moved to %s (--overwrite deletes them instead).", previous)
