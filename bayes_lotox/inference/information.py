"""Standard errors from the observed information, by differences of the exact gradient."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayes_lotox.kernels.sweep import expected_counts, log_likelihood_and_gradient
from bayes_lotox.model.design import Design
from bayes_lotox.model.priors import Priors
from bayes_lotox.runner import serial_blas

_STEP = 1e-4
_BOUNDARY_COUNT = 0.02  # a probability with fewer expected observations is held fixed at zero
_LEAST_INFORMATION = 1e-4  # a standard error of 100 on a standardised logit is no standard error
_LEAKAGE = 1e-3  # the share of a quantity's gradient that may lie in directions without information


@dataclass(frozen=True, eq=False)
class Information:
    boundary: np.ndarray  # (size,): parameters held fixed
    shifted: np.ndarray  # (2, directions, size): theta moved up and down in each free direction
    root: np.ndarray  # (directions, rank): root @ root.T is the covariance
    null: np.ndarray  # (directions, directions - rank)

    def jacobian(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """(n, directions)."""
        return (function(self.shifted[0]) - function(self.shifted[1])).T / (2 * _STEP)

    def errors(self, function: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Delta-method standard errors of function(thetas) -> (draws, n), and which are not identified."""
        jacobian = self.jacobian(function)
        size = np.abs(jacobian).max(axis=1, initial=1e-305)  # squares in extreme units would overflow
        jacobian /= size[:, None]
        with serial_blas():
            leaked, spread = (np.linalg.norm(jacobian @ part, axis=1) for part in (self.null, self.root))
        singular = leaked > _LEAKAGE * np.linalg.norm(jacobian, axis=1)
        return np.where(singular, np.nan, size * spread), singular


def observed_information(design: Design, theta: np.ndarray, priors: Priors | None) -> Information:
    form, n = design.form, design.form.response_size
    boundary = (expected_counts(theta, design.packed) < _BOUNDARY_COUNT) & (priors is None)
    boundary[n:] &= design.estimated[n:]
    free = form.free & ~boundary
    response, free_response = form.response(theta), form.split(free).log_response
    free_response[:] = ~form.split(boundary).log_response
    for item in form.item_slices:  # log ratios against each item's likeliest category
        free_response[np.arange(form.states), item.start + response[:, item].argmax(axis=1)] = False
    directions = np.flatnonzero(free)

    shifted = np.tile(theta, (2, len(directions), 1))
    shifted[:, np.arange(len(directions)), directions] += [[_STEP], [-_STEP]]
    with np.errstate(divide="ignore"):
        form.split(shifted).log_response[:] = np.log(form.normalise(form.response(shifted)))
    points = shifted.reshape(-1, form.size)
    gradient = log_likelihood_and_gradient(points, design.packed)[1]
    if priors is not None:
        gradient += form.log_prior_gradient(points, priors)
    counts = form.split(gradient).log_response
    totals = np.repeat(np.add.reduceat(counts, form.item_starts[:-1], axis=-1), form.categories, axis=-1)
    counts -= totals * form.response(points)
    up, down = gradient[:, directions].reshape(2, len(directions), len(directions))
    hessian = (up - down) / (2 * _STEP)

    with serial_blas():
        values, vectors = np.linalg.eigh(-(hessian + hessian.T) / 2)
    known = values > max(_LEAST_INFORMATION, 1e-9 * values.max(initial=0))
    return Information(boundary, shifted, vectors[:, known] / np.sqrt(values[known]), vectors[:, ~known])
