"""The columns that a model reads beside the items: filled where that is safe, refused where it is not."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_lotox.data.panel import MISSING, Panel
from bayes_lotox.errors import LotoxError, suggestion
from bayes_lotox.model.formula import parse
from bayes_lotox.model.specification import Dropout, Specification

STAYED, NOT_KNOWN = 0, -1


def place(panel: Panel, row: int) -> str:
    source_row = panel.source_rows[row]
    who = (
        f"{panel.subject} {panel.frame[panel.subject].iloc[row]}, {panel.time} "
        f"{panel.frame[panel.time].iloc[row]}"
    )
    return (
        f"{panel.source}, row {source_row} ({who})" if source_row >= 0 else f"{panel.source}, {who} (no row)"
    )


def require_column(panel: Panel, name: str, purpose: str) -> None:
    if name in panel.items:
        raise LotoxError(f"{name!r} is an item, so it cannot also serve {purpose}.")
    if name not in panel.frame:
        raise LotoxError(
            f"{panel.source} has no column {name!r} for {purpose}. {suggestion(name, panel.frame)}"
        )


def columns_of(model: Specification) -> list[str]:
    formulas = [model.initial, model.transition, *([model.dropout.formula] if model.dropout else [])]
    names = [name for formula in formulas for name in parse(formula)[1].columns]
    return names + ([model.dropout.column] if model.dropout else [])


def formula_rows(model: Specification, panel: Panel) -> list[tuple[str, np.ndarray]]:
    """The initial, transition and drop-out formula, each with the mask of the rows that it reads."""
    first = panel.row_occasion == 0
    leaving = model.dropout.formula if model.dropout else "1"
    return [
        (model.initial, first),
        (model.transition, ~first),
        (leaving, np.full(len(first), bool(model.dropout))),
    ]


def needed_rows(model: Specification, panel: Panel) -> dict[str, np.ndarray]:
    needed: dict[str, np.ndarray] = {}
    for formula, rows in formula_rows(model, panel):
        for name in parse(formula)[1].columns:
            require_column(panel, name, f"the formula {formula!r}")
            needed[name] = needed.get(name, False) | rows
    return needed


def is_fixed(panel: Panel, name: str) -> bool:
    """Whether no subject has two different values: a baseline covariate."""
    return bool(panel.frame[name].groupby(panel.row_subject).nunique().max() <= 1)


def fill(panel: Panel, needed: dict[str, np.ndarray], fixed: set[str], missing: str) -> Panel:
    """Spread baseline values over their subject's rows, and deal with other holes as `missing` says."""
    frame, notes = panel.frame.copy(deep=False), list(panel.notes)
    lacking = np.zeros(panel.n_subjects, bool)
    for name, rows in needed.items():
        holes = frame[name].isna().to_numpy() & rows
        if not frame[name].hasnans:
            continue
        subject = panel.row_subject
        if name in fixed:
            frame[name] = frame[name].groupby(subject).ffill().groupby(subject).bfill()
        elif missing == "carry" and holes.any():
            frame[name] = frame[name].groupby(subject).ffill()
            notes.append(f"Carried {name!r} forward to {holes.sum()} occasions that lacked it.")
        holes &= frame[name].isna().to_numpy()
        lacking[subject[holes]] = True
        if holes.any() and missing != "drop":
            carry = (
                'carry the last value forward with missing_covariates="carry" (--missing-covariates carry), '
            )
            raise LotoxError(
                f"{place(panel, int(holes.argmax()))}, column {name!r}: the model needs a value here "
                f"({lacking.sum()} subjects lack one). Fill it in, "
                f"{'' if name in fixed or missing == 'carry' else carry}"
                'or leave those subjects out with missing_covariates="drop" (--missing-covariates drop).'
            )
    if lacking.all():
        raise LotoxError(
            f"In {panel.source}, every subject lacks one of {', '.join(needed)}. Use other covariates."
        )
    if lacking.any():
        who = ", ".join(map(str, panel.subjects[lacking][:20])) + (", ..." if lacking.sum() > 20 else "")
        notes.append(f"Left out {lacking.sum()} subjects who lack a covariate: {who}.")
    filled = replace(panel, frame=frame, notes=tuple(notes))
    return filled.take(~lacking) if lacking.any() else filled


def last_graded(panel: Panel) -> np.ndarray:
    """(subjects,): the last occasion with any grade, or 0."""
    graded = (panel.codes != MISSING).any(axis=1)
    return np.maximum.reduceat(np.where(graded, panel.row_occasion, 0), panel.offsets[:-1])


def outcomes(dropout: Dropout | None, panel: Panel) -> np.ndarray:
    """(rows,): after each occasion STAYED, the cause of leaving counted from 1, or NOT_KNOWN."""
    if dropout is None:
        return np.full(len(panel.codes), NOT_KNOWN, np.int8)
    cause = np.zeros(panel.n_subjects, int)
    if dropout.column in panel.frame:
        meaning = {spelling(value): 0 for value in dropout.censored}
        for number, values in enumerate(dropout.values, start=1):
            meaning |= {spelling(value): number for value in values}
        stated = panel.frame[dropout.column].dropna()
        subject = panel.row_subject[stated.index]
        final = np.diff(subject, append=-1) != 0
        numbers = stated[final].astype(object).map(lambda value: meaning.get(spelling(value), -1))
        if (numbers < 0).any():
            row = numbers.idxmin()
            raise LotoxError(
                f"{place(panel, row)}, column {dropout.column!r}: {spelling(stated[row])!r} is neither a "
                "cause of "
                "drop-out nor censoring. List it under `causes` or `censored`."
            )
        cause[subject[final]] = numbers
    end = np.where(cause > 0, last_graded(panel), panel.lengths - 1)
    outcome = np.where(panel.row_occasion < end[panel.row_subject], STAYED, NOT_KNOWN).astype(np.int8)
    outcome[(panel.offsets[:-1] + end)[cause > 0]] = cause[cause > 0]
    outcome[~may_leave(dropout, panel)] = NOT_KNOWN
    return outcome


def may_leave(dropout: Dropout | None, panel: Panel) -> np.ndarray:
    """(rows,): whether drop-out can follow this occasion."""
    if dropout is None or dropout.planned_end is None:
        return np.full(len(panel.codes), dropout is not None)
    return panel.frame[panel.time].to_numpy() < dropout.planned_end


def spelling(value: object) -> str:
    try:
        return f"{float(value):.15g}"  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return str(value).strip().casefold()


def extend(panel: Panel, lengths: np.ndarray) -> Panel:
    """Lengthen each subject to `lengths` with occasions that have no grades and the last covariates."""
    subject = np.repeat(np.arange(panel.n_subjects), lengths)
    offsets = np.concatenate([[0], np.cumsum(lengths)])
    occasion = np.arange(offsets[-1]) - offsets[subject]
    added = occasion >= panel.lengths[subject]
    rows = panel.offsets[subject] + np.minimum(occasion, panel.lengths[subject] - 1)
    frame = panel.frame.iloc[rows].reset_index(drop=True)
    frame[panel.time] = panel.origin + panel.step * occasion
    codes = np.where(added[:, None], np.int8(MISSING), panel.codes[rows])
    source_rows = np.where(added, -1, panel.source_rows[rows])
    return replace(panel, frame=frame, codes=codes, offsets=offsets, source_rows=source_rows)


def assign(panel: Panel, values: dict[str, object], rows: np.ndarray | None = None) -> Panel:
    """Set covariates to given values, on all rows or on a mask of them."""
    frame = panel.frame.copy(deep=False)
    mask = np.ones(len(frame), bool) if rows is None else rows
    for name, value in values.items():
        if isinstance(value, str) and pd.api.types.is_numeric_dtype(
            frame[name]
        ):  # as typed on a command line
            number = pd.to_numeric(value, errors="coerce")
            value = value if np.isnan(number) else number
        frame[name] = pd.Series(
            np.where(mask, np.array(value, dtype=object), frame[name].to_numpy(dtype=object))
        )
        frame[name] = frame[name].infer_objects()
    return replace(panel, frame=frame, source=f"{panel.source} with {values}" if values else panel.source)
