"""From covariates to a centred and scaled design matrix, in a way that is remembered for new data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_lotox.errors import LotoxError
from bayes_lotox.model.formula import ELEMENTWISE, MAX_TERMS, parse

type Place = Callable[[int], str]  # from a frame's index label to words that locate it

_MAX_LEVELS = 100


@dataclass(frozen=True, eq=False)
class Coding:
    formula: str
    levels: dict[str, list[Any]]  # of the columns that are factors
    spec: Any  # formulaic's ModelSpec, with knots and contrasts; None without covariates
    terms: tuple[str, ...]
    centre: np.ndarray  # (terms,), 0 for the intercept
    scale: np.ndarray  # (terms,), 1 for the intercept and for constant terms

    @classmethod
    def constant(cls) -> "Coding":
        return cls("1", {}, None, ("Intercept",), np.zeros(1), np.ones(1))

    @classmethod
    def learn(cls, text: str, frame: pd.DataFrame, place: Place) -> "Coding":
        formula, uses = parse(text)
        if len(formula) == 1:
            return cls.constant()
        if frame.empty:
            raise LotoxError(
                f"No subject has a second occasion, so the formula {text!r} has no data. Leave it out."
            )
        levels = {
            name: _levels(frame[name], name in uses.factors, place)
            for name in uses.columns
            if name not in uses.numeric
            and (name in uses.factors or not pd.api.types.is_numeric_dtype(frame[name]))
        }
        sizes = (np.prod([len(levels.get(factor.expr, "1")) for factor in term.factors]) for term in formula)
        if sum(sizes) > 2 * MAX_TERMS:
            raise LotoxError(
                f"The formula {text!r} has too many terms. Merge levels, or take out interactions."
            )
        matrix = _evaluate(text, formula, _typed(text, frame, levels, place))
        spec = matrix.model_spec
        values = _finite(np.asarray(matrix, dtype=float), spec.column_names, frame, place)
        if values.shape[1] > MAX_TERMS:
            raise LotoxError(f"The formula {text!r} has {values.shape[1]} terms; the limit is {MAX_TERMS}.")
        size = np.maximum(np.abs(values).max(axis=0), 1e-300)  # squares of huge values would overflow
        centre, scale = (values / size).mean(axis=0) * size, (values / size).std(axis=0) * size
        scale[scale <= 1e-13 * size] = 1.0
        centre[0] = 0.0
        return cls(text, levels, spec, tuple(spec.column_names), centre, scale)

    @property
    def columns(self) -> list[str]:
        return list(parse(self.formula)[1].columns)

    def matrix(self, frame: pd.DataFrame, place: Place) -> np.ndarray:
        """(rows, terms), standardised as the data of the fit was."""
        if self.spec is None or frame.empty:
            return np.ones((len(frame), len(self.terms)))
        matrix = _evaluate(self.formula, self.spec, _typed(self.formula, frame, self.levels, place))
        return (_finite(np.asarray(matrix, dtype=float), self.terms, frame, place) - self.centre) / self.scale

    def to_user_units(self) -> np.ndarray:
        """(terms, terms): the matrix that takes standardised coefficients to the formula's own."""
        change = np.diag(1 / self.scale)
        change[0] -= self.centre / self.scale
        return change

    def from_user_units(self) -> np.ndarray:
        change = np.diag(self.scale)
        change[0] += self.centre
        return change

    def check_rank(self, values: np.ndarray) -> None:
        """Refuse terms that the data cannot tell apart, by name."""
        for name in (name for name, levels in self.levels.items() if len(levels) < 2):
            raise LotoxError(f"The column {name!r} is constant where {self.formula!r} uses it. Take it out.")
        triangle = np.linalg.qr(values, mode="r")
        for q, term in enumerate(self.terms[1:], start=1):
            if q < len(triangle) and abs(triangle[q, q]) > 1e-7 * np.sqrt(len(values)):
                continue
            weights = np.linalg.lstsq(triangle[:q, :q], triangle[:q, q])[0]
            partners = [repr(self.terms[i]) for i in range(1, q) if abs(weights[i]) > 1e-6]
            problem = f"collinear with {', '.join(partners)}" if partners else "constant"
            raise LotoxError(f"In the formula {self.formula!r}, the term {term!r} is {problem}. Take it out.")


def _levels(column: pd.Series, declared: bool, place: Place) -> list[Any]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.remove_unused_categories().cat.categories.tolist()
    else:
        levels = sorted(column.drop_duplicates().tolist(), key=lambda level: (isinstance(level, str), level))
    numbers = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").notna()
    if not declared and numbers.sum() > 2 and 0.5 < numbers.mean() < 1:
        _numbers(column, place, f", or write C({column.name}) if it is a factor")
    if len(levels) > _MAX_LEVELS:
        raise LotoxError(
            f"The column {column.name!r} would be a factor with {len(levels)} levels; the limit is "
            f"{_MAX_LEVELS}. "
            "Merge levels, or make it numeric."
        )
    return levels


def _numbers(column: pd.Series, place: Place, alternative: str = "") -> pd.Series:
    if pd.api.types.is_numeric_dtype(column):
        return column.astype(float)
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    if numbers.isna().any():
        row = numbers.isna().idxmax()
        raise LotoxError(
            f"{place(row)}, column {column.name!r}: {column[row]!r} is not a number. Correct it{alternative}."
        )
    return numbers.astype(float)


def _typed(text: str, frame: pd.DataFrame, levels: dict[str, list[Any]], place: Place) -> pd.DataFrame:
    typed = pd.DataFrame(index=frame.index)
    for name in parse(text)[1].columns:
        if name not in levels:
            typed[name] = _numbers(frame[name], place)
            continue
        codes = pd.Index(levels[name], dtype=object).get_indexer(frame[name].astype(object))
        if (codes < 0).any():
            row = frame.index[np.argmin(codes)]
            raise LotoxError(
                f"{place(row)}, column {name!r}: the fit never saw the level {str(frame[name][row])!r}. "
                f"Use one of {', '.join(map(str, levels[name]))}, or fit again with these subjects."
            )
        typed[name] = pd.Categorical.from_codes(codes, levels[name])
    return typed


def _evaluate(text: str, formula: Any, frame: pd.DataFrame) -> Any:
    try:
        with np.errstate(all="ignore"):
            return formula.get_model_matrix(frame, context=ELEMENTWISE, na_action="ignore", output="numpy")
    except Exception as error:  # transforms signal bad values with many kinds of exception
        reason = (str(error.__cause__ or error).splitlines() or [type(error).__name__])[0].rstrip(".")
        advice = (
            "Give the spline wider bounds or extrapolation='clip'"
            if "bound" in reason
            else "Correct the formula"
        )
        raise LotoxError(f"The formula {text!r} fails on this data: {reason}. {advice}.") from error


def _finite(values: np.ndarray, terms: tuple[str, ...], frame: pd.DataFrame, place: Place) -> np.ndarray:
    if not np.isfinite(values).all():
        row, term = np.argwhere(~np.isfinite(values))[0]
        raise LotoxError(
            f"{place(frame.index[row])}: the term {terms[term]!r} is {values[row, term]}. "
            "Correct the value, or use a transform that suits it (log1p for counts with zeros)."
        )
    return values
