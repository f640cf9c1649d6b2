"""The coordinates in which the priors are independent, and the sparse map from them to theta.

A Dirichlet is a product of Betas by stick-breaking, and a zero-sum normal is a set of independent normals
on an orthonormal basis. With these, every model has the same two flat random variables.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import helmert

from bayes_lotox.model.parameters import Form
from bayes_lotox.model.priors import Priors


@dataclass(frozen=True, eq=False)
class Coordinates:
    form: Form
    sticks: np.ndarray  # (sticks,): the place in theta of the category that each one breaks off
    alpha: np.ndarray  # (sticks,): the Beta priors
    beta: np.ndarray
    mean: np.ndarray  # (logits,): the normal priors
    scale: np.ndarray
    to_theta: sparse.coo_array  # (size, 2 sticks + logits), applied to [log z, log(1 - z), logits]

    @classmethod
    def of(cls, form: Form, priors: Priors) -> "Coordinates":
        positions = form.split(np.arange(form.size))
        simplexes = [row[item] for row in positions.log_response for item in form.item_slices]
        sticks = np.concatenate([simplex[:-1] for simplex in simplexes])
        later = np.concatenate([np.arange(len(simplex) - 1, 0, -1) for simplex in simplexes])
        logits = np.flatnonzero(form.free)
        entries: list[tuple] = [(place, s, 1.0) for s, place in enumerate(sticks)]
        entries += [
            (place + i + 1, len(sticks) + s, 1.0) for s, place in enumerate(sticks) for i in range(later[s])
        ]
        basis, column = _against_first(form.states), 2 * len(sticks)
        for term in positions.initial[:, 0, 1:]:
            entries += [(term[u], column + m, basis[u, m]) for u, m in np.ndindex(basis.shape)]
            column += len(term)
        entries += [(place, column + i, 1.0) for i, place in enumerate(logits[column - 2 * len(sticks) :])]
        rows, columns, weights = np.array(entries, dtype=float).reshape(-1, 3).T
        shape = (form.size, 2 * len(sticks) + len(logits))
        to_theta = sparse.coo_array((weights, (rows.astype(np.int64), columns.astype(np.int64))), shape=shape)
        location, precision = form.penalty(priors)
        alpha = np.full(len(sticks), float(priors.response))
        return cls(form, sticks, alpha, alpha * later, location[logits], precision[logits] ** -0.5, to_theta)

    def theta(self, points: np.ndarray) -> np.ndarray:
        """From unconstrained points (draws, sticks + logits), with the sticks as log odds."""
        odds, logits = np.split(points, [len(self.sticks)], axis=1)
        values = np.hstack([-np.logaddexp(0, -odds), -np.logaddexp(0, odds), logits])
        return np.ascontiguousarray((self.to_theta.tocsr() @ values.T).T)

    def point(self, theta: np.ndarray) -> np.ndarray:
        """The unconstrained point of one theta."""
        response = np.maximum(self.form.response(theta), 1e-300)
        tails = np.hstack(
            [response[:, item][:, ::-1].cumsum(axis=1)[:, ::-1] for item in self.form.item_slices]
        )
        odds = np.log(response.ravel()[self.sticks] / tails.ravel()[self.sticks + 1])
        rotated = theta.copy()
        initial = self.form.split(rotated).initial[:, 0, 1:]
        initial[:] = np.linalg.solve(_against_first(self.form.states), initial.T).T
        return np.concatenate([odds, rotated[self.form.free]])


def _against_first(states: int) -> np.ndarray:
    """From coordinates on a zero-sum basis to logits against state 1."""
    basis = helmert(states).T
    return basis[1:] - basis[0]
