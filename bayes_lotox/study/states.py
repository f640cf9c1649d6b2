"""Numbers of states as people write them."""

import re

from bayes_lotox.data.limits import MAX_STATES
from bayes_lotox.errors import LotoxError


def state_counts(stated: object) -> object:
    """From 4, "1-10" or "2,4,6" to a list. Anything else is left for the caller to judge."""
    if not isinstance(stated, int | str):
        return stated
    counts: list[int] = []
    for part in str(stated).split(","):
        found = re.fullmatch(r"\s*(\d{1,4})\s*(?:[-–]\s*(\d{1,4})\s*)?", part)
        if not found or not 1 <= int(found[1]) <= int(found[2] or found[1]) <= MAX_STATES:
            raise LotoxError(
                f"Write the numbers of states like 4, 1-10 or 2,4,6, from 1 to {MAX_STATES}; not {stated!r}."
            )
        counts += range(int(found[1]), int(found[2] or found[1]) + 1)
    return counts
