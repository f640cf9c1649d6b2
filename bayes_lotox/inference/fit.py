"""What every method of inference gives: draws of the parameters. An EM fit has one."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from bayes_lotox.data.panel import Panel
from bayes_lotox.errors import LotoxError, suggestion
from bayes_lotox.inference.information import Information, observed_information
from bayes_lotox.kernels.sweep import log_likelihood_and_gradient
from bayes_lotox.model.design import Design
from bayes_lotox.model.priors import Priors

type Method = Literal["em", "map", "nuts", "bootstrap", "given"]

METHOD_NAMES = {
    "em": "maximum likelihood (EM)",
    "map": "posterior mode (MAP)",
    "nuts": "posterior sampling (NUTS)",
    "bootstrap": "EM with a bootstrap",
    "given": "given parameters",
}


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    _design: Design
    _chains: np.ndarray  # (chains, draws, size)
    method: Method
    _estimate: np.ndarray | None = None  # (size,): a bootstrap's point values are those of the original fit
    _sample_stats: dict[str, np.ndarray] = field(default_factory=dict)  # each (chains, draws)
    _names: tuple[str, ...] = ()
    run: dict[str, Any] = field(default_factory=dict)  # JSON values: seed, settings, starts, diagnostics
    warnings: tuple[str, ...] = ()  # reasons to doubt the fit, in words

    @property
    def panel(self) -> Panel:
        return self._design.panel

    @property
    def states(self) -> int:
        return self._design.model.states

    @property
    def state_names(self) -> tuple[str, ...]:
        return self._names or tuple(f"state {u + 1}" for u in range(self.states))

    @property
    def parameters(self) -> int:
        """The number of free parameters."""
        return self._design.parameters

    @cached_property
    def log_likelihood(self) -> float:
        """At the estimate; for a posterior, the mean over draws."""
        thetas = self._draws if self._estimate is None else self._estimate[None]
        return float(log_likelihood_and_gradient(thetas, self._design.packed)[0].mean())

    @property
    def aic(self) -> float:
        return aic(self.log_likelihood, self.parameters)

    @property
    def bic(self) -> float:
        return bic(self.log_likelihood, self.parameters, self.panel.n_subjects)

    @property
    def _draws(self) -> np.ndarray:
        """(draws of all chains, size)."""
        return self._chains.reshape(-1, self._chains.shape[-1])

    @property
    def _has_bands(self) -> bool:
        return len(self._draws) > 1

    @cached_property
    def _centre(self) -> np.ndarray:
        """One theta that stands for the fit."""
        return self._design.form.mean(self._draws) if self._estimate is None else self._estimate

    @cached_property
    def _information(self) -> Information:
        priors: Priors | None = self._design.model.priors if self.method == "map" else None
        return observed_information(self._design, self._centre, priors)

    def _thinned(self, most: int) -> np.ndarray:
        draws = self._draws
        return draws[np.linspace(0, len(draws) - 1, min(most, len(draws))).astype(int)]

    def _state_index(self, state: int | str) -> int:
        """From a state's number or name to its position."""
        choices = [*range(1, self.states + 1), *self.state_names]
        if state not in choices:
            raise LotoxError(f"There is no state {state!r}. {suggestion(state, choices)}")
        return choices.index(state) % self.states


def aic(log_likelihood: float, parameters: int) -> float:
    return -2 * log_likelihood + 2 * parameters


def bic(log_likelihood: float, parameters: int, subjects: int) -> float:
    return -2 * log_likelihood + float(np.log(subjects)) * parameters
