"""What a model is, before it meets data."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass
from typing import Any, Literal, Self

import numpy as np

from bayes_lotox.data.limits import MAX_STATES
from bayes_lotox.errors import LotoxError, suggestion
from bayes_lotox.model.priors import Priors
from bayes_lotox.runner import whole_number

Value = int | float | str


def _listed(values: Any) -> list[Value]:
    values = values if isinstance(values, list | tuple | set) else [values]
    return [value.item() if isinstance(value, np.generic) else value for value in values]


@dataclass(frozen=True)
class Dropout:
    """Leaving treatment as part of the model.

    `column` says why each subject's rows end. `causes` gives each cause's name and its value, or values,
    in that column. The values in `censored`, and blanks, are ends that say nothing of the state.
    Nobody leaves at or after the time `planned_end`. Each state has its own coefficients for `formula`.
    """

    column: str
    causes: Mapping[str, Value | Sequence[Value]]
    _: KW_ONLY
    censored: Sequence[Value] = ()
    formula: str = "1"
    planned_end: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.causes, Mapping) or not self.causes:
            raise LotoxError('Drop-out needs causes by name, such as causes={"death": 2, "toxicity": 1}.')
        causes = {str(name): _listed(values) for name, values in self.causes.items()}
        object.__setattr__(self, "causes", causes)
        object.__setattr__(self, "censored", _listed(self.censored))
        values = [value for listed in causes.values() for value in listed] + list(self.censored)
        if len(set(values)) < len(values):
            raise LotoxError(
                f"A value of {self.column!r} is listed twice under drop-out. Give each one meaning."
            )

    @property
    def values(self) -> list[list[Value]]:
        """Each cause's values in the column."""
        return [_listed(values) for values in self.causes.values()]


@dataclass(frozen=True)
class Specification:
    states: int
    initial: str = "1"
    transition: str = "1"
    _: KW_ONLY
    unrestricted: bool = False
    priors: Priors | None = None
    forbidden: Sequence[tuple[int, int]] = ()
    absorbing: Sequence[int] = ()
    dropout: Dropout | None = None
    missing_covariates: Literal["error", "carry", "drop"] = "error"

    def __post_init__(self) -> None:
        def state(value: object) -> int:
            return whole_number("A state in a constraint", value, 1, self.states)

        object.__setattr__(self, "states", whole_number("states", self.states, 1, MAX_STATES))
        if any(np.shape(move) != (2,) or move[0] == move[1] for move in self.forbidden):
            raise LotoxError("forbidden takes pairs (from, to) of two different states, such as [(3, 1)].")
        object.__setattr__(self, "forbidden", tuple((state(v), state(u)) for v, u in self.forbidden))
        object.__setattr__(self, "absorbing", tuple(state(v) for v in self.absorbing))
        for name in ("initial", "transition"):
            if not isinstance(getattr(self, name), str):
                raise LotoxError(f'{name} must be a formula as text, such as "age + sex", or "1" for none.')
            object.__setattr__(self, name, getattr(self, name).strip().removeprefix("~").strip() or "1")
        if self.unrestricted and self.transition != "1":
            raise LotoxError(
                "The unrestricted model has free transitions at each step: give it no transition formula."
            )
        if self.missing_covariates not in (ways := ("error", "carry", "drop")):
            wrong = self.missing_covariates
            raise LotoxError(f"missing_covariates cannot be {wrong!r}. {suggestion(wrong, ways)}")
        if not isinstance(self.priors, Priors | None) or not isinstance(self.dropout, Dropout | None):
            raise LotoxError("priors takes a bayes_lotox.Priors, and dropout a bayes_lotox.Dropout.")

    @property
    def allowed(self) -> np.ndarray:
        """(states, states): which moves, from row to column, may happen."""
        allowed = np.ones((self.states, self.states), bool)
        for origin, arrival in self.forbidden:
            allowed[origin - 1, arrival - 1] = False
        allowed[[state - 1 for state in self.absorbing]] = False
        return allowed | np.eye(self.states, dtype=bool)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        priors, dropout = values["priors"], values["dropout"]
        return cls(
            **{**values, "priors": priors and Priors(**priors), "dropout": dropout and Dropout(**dropout)}
        )
