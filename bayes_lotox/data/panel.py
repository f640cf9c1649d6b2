"""Graded items of subjects over occasions: what every model is fitted to."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_lotox.data.table import matching

MISSING = -1


@dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """One row for each subject and occasion, sorted by both.

    Every subject's rows run from the panel's first occasion to that subject's last, without holes:
    a skipped occasion is a row with nothing observed.
    """

    frame: pd.DataFrame  # (rows,): the subject, time and all other columns but the items; RangeIndex
    codes: np.ndarray  # (rows, items) int8: position in the item's categories, or MISSING
    offsets: np.ndarray  # (subjects + 1,) int64: subject i has rows offsets[i]:offsets[i + 1]
    subject: str
    time: str
    categories: dict[str, tuple[str, ...]]  # item -> labels, from least to most severe
    origin: int  # occasion t (from 0) has the time origin + t * step
    step: int
    source_rows: np.ndarray  # (rows,) int64: the row as the user sees it in the source, -1 if skipped
    source: str = "the data"
    notes: tuple[str, ...] = ()  # what reading and merging did, in words
    recipe: dict[str, Any] = field(default_factory=dict)  # JSON values: how to read new data alike

    @property
    def items(self) -> tuple[str, ...]:
        return tuple(self.categories)

    @property
    def n_subjects(self) -> int:
        return len(self.offsets) - 1

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.offsets)

    @property
    def subjects(self) -> pd.Index:
        return pd.Index(self.frame[self.subject].iloc[self.offsets[:-1]], name=self.subject)

    @property
    def times(self) -> np.ndarray:
        return self.origin + self.step * np.arange(self.lengths.max())

    @property
    def row_subject(self) -> np.ndarray:
        """Each row's subject, as a position from 0."""
        return np.repeat(np.arange(self.n_subjects), self.lengths)

    @property
    def row_occasion(self) -> np.ndarray:
        """Each row's occasion, as a position from 0."""
        return np.arange(self.offsets[-1]) - np.repeat(self.offsets[:-1], self.lengths)

    def take(self, subjects: np.ndarray) -> Panel:
        """The subjects at these positions (or this mask), with the categories kept as they are."""
        lengths = self.lengths[subjects]
        offsets = np.concatenate([[0], np.cumsum(lengths)])
        rows = np.repeat(self.offsets[:-1][subjects] - offsets[:-1], lengths) + np.arange(offsets[-1])
        return self._rows(rows, offsets)

    def head(self, occasions: int | np.ndarray) -> Panel:
        """Each subject's first occasions: one count (at least 1) for all, or one for each subject."""
        lengths = np.minimum(self.lengths, occasions)
        rows = np.flatnonzero(self.row_occasion < np.repeat(lengths, self.lengths))
        return self._rows(rows, np.concatenate([[0], np.cumsum(lengths)]))

    def _rows(self, rows: np.ndarray, offsets: np.ndarray) -> Panel:
        frame = self.frame.iloc[rows].reset_index(drop=True)
        return replace(
            self, frame=frame, codes=self.codes[rows], offsets=offsets, source_rows=self.source_rows[rows]
        )

    def spelt_as(self, names: Iterable[str]) -> Panel:
        """With covariates renamed to these names where they differ only in case or spacing (AGE to age)."""
        names = list(names)
        free = [name for name in self.frame.columns[2:] if name not in names]
        absent = [name for name in names if name not in self.frame and name not in self.categories]
        new = {found[0]: name for name in absent if len(found := matching(name, free)) == 1}
        return replace(self, frame=self.frame.rename(columns=new)) if new else self

    def to_frame(self) -> pd.DataFrame:
        """The long table, with the items as ordered categoricals."""
        items = {
            item: pd.Categorical.from_codes(self.codes[:, j], labels, ordered=True)
            for j, (item, labels) in enumerate(self.categories.items())
        }
        return pd.concat([self.frame.iloc[:, :2], pd.DataFrame(items), self.frame.iloc[:, 2:]], axis=1)

    def fingerprint(self) -> str:
        """SHA-256 of the content, whatever file or row order it came from."""
        digest = hashlib.sha256(json.dumps([list(self.frame.columns), self.categories]).encode())
        digest.update(pd.util.hash_pandas_object(self.frame, index=False).to_numpy().tobytes())
        digest.update(np.ascontiguousarray(self.codes).tobytes())
        return digest.hexdigest()

    def __repr__(self) -> str:
        items = ", ".join(f"{item} ({len(labels)})" for item, labels in self.categories.items())
        return (
            f"Panel of {self.n_subjects} subjects, {self.time} {self.times[0]} to {self.times[-1]}, "
            f"{np.mean(self.codes == MISSING):.1%} of grades missing\nItems (categories): {items}"
        )
