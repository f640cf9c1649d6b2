"""Where each parameter stands in the flat vector `theta`, and what follows from theta alone."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_lotox.kernels.layout import FORBIDDEN, FREE, Sequences
from bayes_lotox.model.priors import Priors

INITIAL, TRANSITION, DROPOUT = 0, 1, 2
REGRESSIONS = ("initial", "transition", "dropout")


class Parts(NamedTuple):
    """Views of theta, behind any leading axes. Coefficients are on standardised covariates."""

    log_response: np.ndarray  # (states, categories of all items)
    initial: np.ndarray  # (terms, 1, states), against state 1
    transition: np.ndarray  # (terms, from, to), against staying
    dropout: np.ndarray  # (terms, states, 1 + causes), against staying; empty without drop-out

    def coef(self, regression: int) -> np.ndarray:
        return self[1 + regression]


@dataclass(frozen=True, eq=False)
class Form:
    """The sizes and constraints of a model."""

    categories: tuple[int, ...]
    shapes: tuple[tuple[int, int, int], ...]  # of the three regressions
    roles: tuple[np.ndarray, ...]
    stepwise: bool  # whether the transition "terms" are steps

    @classmethod
    def of(cls, data: Sequences) -> "Form":
        parts = data.regressions
        stepwise = parts[TRANSITION].steps > 0
        return cls(data.categories, tuple(p.shape for p in parts), tuple(p.role for p in parts), stepwise)

    @property
    def states(self) -> int:
        return self.shapes[INITIAL][2]

    @property
    def allowed(self) -> np.ndarray:
        return self.roles[TRANSITION] != FORBIDDEN

    @cached_property
    def item_starts(self) -> np.ndarray:
        return np.cumsum([0, *self.categories])

    @cached_property
    def item_slices(self) -> list[slice]:
        return [slice(a, b) for a, b in zip(self.item_starts[:-1], self.item_starts[1:], strict=True)]

    @cached_property
    def category_codes(self) -> np.ndarray:
        return np.concatenate([np.arange(count) for count in self.categories])

    @cached_property
    def _bounds(self) -> list[int]:
        return np.cumsum([0, self.states * sum(self.categories), *map(np.prod, self.shapes)]).tolist()

    @property
    def size(self) -> int:
        return self._bounds[-1]

    @property
    def response_size(self) -> int:
        return self._bounds[1]

    @cached_property
    def free(self) -> np.ndarray:
        """(size,): which entries are coefficients that are estimated."""
        free = np.zeros(self.size, bool)
        for regression, role in enumerate(self.roles):
            self.split(free).coef(regression)[:] = role == FREE
        return free

    @cached_property
    def slope(self) -> np.ndarray:
        """(size,): which of those belong to a covariate."""
        slope = self.free.copy()
        for regression in range(3):
            self.split(slope).coef(regression)[
                : None if self.stepwise and regression == TRANSITION else 1
            ] = False
        return slope

    def split(self, theta: np.ndarray) -> Parts:
        shapes, bounds = [(self.states, sum(self.categories)), *self.shapes], self._bounds
        return Parts(
            *(theta[..., bounds[i] : bounds[i + 1]].reshape(*theta.shape[:-1], *shapes[i]) for i in range(4))
        )

    def normalise(self, weights: np.ndarray) -> np.ndarray:
        """Scale (..., categories of all items) so that each item sums to one."""
        return weights / np.repeat(
            np.add.reduceat(weights, self.item_starts[:-1], axis=-1), self.categories, axis=-1
        )

    def response(self, theta: np.ndarray) -> np.ndarray:
        return np.exp(self.split(theta).log_response)

    def severity(self, theta: np.ndarray) -> np.ndarray:
        """(..., states): the expected total grade."""
        return self.response(theta) @ self.category_codes

    def mean(self, thetas: np.ndarray) -> np.ndarray:
        """(draws, size) to (size,): mean response probabilities and mean coefficients."""
        theta = thetas.mean(axis=0)
        if len(thetas) > 1:
            self.split(theta).log_response[:] = np.log(self.response(thetas).mean(axis=0))
        return theta

    def permute(self, theta: np.ndarray, order: np.ndarray) -> np.ndarray:
        """The same model with the old state order[u] as state u."""
        result = np.empty_like(theta)
        old, new = self.split(theta), self.split(result)
        new.log_response[:] = old.log_response[..., order, :]
        new.initial[:] = old.initial[..., order] - old.initial[..., order[:1]]
        new.transition[:] = old.transition[..., order[:, None], order]
        if old.dropout.size:
            new.dropout[:] = old.dropout[..., order, :]
        return result

    def probabilities(self, theta: np.ndarray, regression: int, design: np.ndarray) -> np.ndarray:
        """(..., n, rows, columns) for the standardised design (n, terms)."""
        coef = self.split(theta).coef(regression)
        logits = (design @ coef.reshape(*coef.shape[:-2], -1)).reshape(
            *coef.shape[:-3], len(design), *coef.shape[-2:]
        )
        logits = np.where(self.roles[regression] == FORBIDDEN, -np.inf, logits)
        weights = np.exp(logits - logits.max(axis=-1, keepdims=True))
        return weights / weights.sum(axis=-1, keepdims=True)

    def penalty(self, priors: Priors) -> np.ndarray:
        """(2, size): Dirichlet concentrations or normal means, and normal precisions."""
        penalty = np.zeros((2, self.size))
        location, precision = self.split(penalty[0]), self.split(penalty[1])
        location.log_response[:] = priors.response
        location.transition[:], precision.transition[:] = priors.transition_mean, priors.transition_scale**-2
        location.dropout[:], precision.dropout[:] = priors.dropout_mean, priors.dropout_scale**-2
        penalty[:, self.slope] = [[0.0], [priors.slope_scale**-2]]
        penalty[:, self.response_size :] *= self.free[self.response_size :]
        precision.initial[0], precision.initial[1:] = priors.initial_scale**-2, priors.slope_scale**-2
        return penalty

    def log_prior(self, theta: np.ndarray, priors: Priors) -> np.ndarray:
        """Up to a constant, as a density of logits: the scale on which NUTS moves and MAP is the mode."""
        location, n = self.penalty(priors)[0], self.response_size
        quadratic = (theta - location)[..., n:] * self.log_prior_gradient(theta, priors)[..., n:]
        return theta[..., :n] @ location[:n] + 0.5 * quadratic.sum(axis=-1)

    def log_prior_gradient(self, theta: np.ndarray, priors: Priors) -> np.ndarray:
        location, precision = self.penalty(priors)
        deviation = theta - location
        initial = self.split(deviation).initial
        initial -= initial.mean(axis=-1, keepdims=True)
        gradient = -precision * deviation
        self.split(gradient).log_response[:] = priors.response
        return gradient

    def draw_prior(self, priors: Priors, draws: int, rng: np.random.Generator) -> np.ndarray:
        location, precision = self.penalty(priors)
        scale = np.where(precision > 0, precision, np.inf) ** -0.5
        thetas = location + scale * rng.standard_normal((draws, self.size))
        parts = self.split(thetas)
        weights = np.maximum(rng.gamma(priors.response, size=parts.log_response.shape), 1e-300)
        parts.log_response[:] = np.log(self.normalise(weights))
        parts.initial[:] -= parts.initial[..., :1]
        return thetas
