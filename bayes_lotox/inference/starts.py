"""Where EM starts: from the margins, at random, and near an optimum that it has found."""

import itertools

import numpy as np

from bayes_lotox.kernels.layout import Sequences
from bayes_lotox.model.parameters import Form

_RARE_LOGIT = -3.5


def margins(data: Sequences) -> np.ndarray:
    """(categories of all items,): smoothed counts."""
    columns = zip(data.codes.T, data.categories, strict=True)
    return np.concatenate([np.bincount(codes[codes >= 0], minlength=count) + 0.5 for codes, count in columns])


def _with_responses(form: Form, weights: np.ndarray, moving: np.ndarray | float) -> np.ndarray:
    theta = np.zeros(form.size)
    parts = form.split(theta)
    response = form.normalise(weights + 1e-6)
    # In order of severity, since constraints speak of states by that order.
    parts.log_response[:] = np.log(response[np.argsort(response @ form.category_codes)])
    parts.transition[: None if form.stepwise else 1] = moving
    parts.dropout[:1] = -3.0
    theta[form.response_size :] *= form.free[form.response_size :]
    return theta


def deterministic(form: Form, counts: np.ndarray) -> np.ndarray:
    """The margins tilted toward higher grades from state to state, with a chain that tends to stay."""
    tilt = np.linspace(-1.5, 1.5, form.states) if form.states > 1 else np.zeros(1)
    position = form.category_codes / np.repeat(np.maximum(np.array(form.categories) - 1, 1), form.categories)
    return _with_responses(form, counts * np.exp(2 * tilt[:, None] * position), -np.log(3.0 * form.states))


def random(form: Form, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Responses anywhere from uniform on the simplex to scattered about the margins."""
    weights = counts ** rng.random() * rng.exponential(size=(form.states, len(counts)))
    return _with_responses(form, weights, rng.normal(-rng.uniform(0, 3), 0.5, (form.states, form.states)))


def softened(form: Form, optimum: np.ndarray) -> np.ndarray:
    """The optimum moved off the boundary, which EM is slow to leave when the data has changed."""
    theta = np.clip(optimum, np.where(form.slope, -2, -5), np.where(form.slope, 2, 5))
    form.split(theta).log_response[:] = np.log(form.normalise(form.response(optimum) + 0.005))
    return theta


def near(form: Form, optimum: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A start that keeps most of an optimum and shakes one part of it.

    Neighbouring optima differ in which probabilities are zero, or in which state is split in two. EM on its
    own never crosses between them.
    """
    theta, k = optimum.copy(), form.states
    parts, response = form.split(theta), form.response(optimum)
    coef, intercept = theta[form.response_size :], (form.free & ~form.slope)[form.response_size :]
    parts.initial[0] -= parts.initial[0].max()
    np.clip(coef, -4, 2, out=coef)
    coef[~intercept] = np.clip(coef[~intercept], -4, 1)
    noise = rng.uniform(0.1, 0.7)
    if rng.random() < 0.5 and k > 1:
        lost, kept = rng.choice(k, 2, replace=False)
        response[lost] = response[kept]
        response[[lost, kept]] *= np.exp(rng.normal(0, 0.7, (2, response.shape[1])))
        parts.initial[..., lost] = parts.initial[..., kept]
        parts.transition[:, lost], noise = parts.transition[:, kept], noise / 3
        parts.transition[:, :, lost] = parts.transition[:, :, kept]
        between = rng.uniform(-3, 0)
        for v, u in ((lost, kept), (kept, lost)):
            parts.transition[: None if form.stepwise else 1, v, u] = between
    parts.log_response[:] = np.log(
        form.normalise((response + 0.01) * np.exp(rng.normal(0, noise, response.shape)))
    )
    parts.initial[:] -= parts.initial[..., :1]
    coef[:] = (coef + intercept * rng.normal(0, 2 * noise, len(coef))) * form.free[form.response_size :]
    return theta


def steep(form: Form, optimum: np.ndarray) -> list[np.ndarray]:
    """Starts that give a rare move to the subjects at one end of a covariate, the rarest moves first.

    A move that only a few subjects make often has such an optimum, far from the one with a gentle slope.
    """
    found = []
    for positions in form.split(np.arange(form.size))[1:]:
        for intercept, *slopes in (
            positions.reshape(len(positions), -1).T if form.slope[positions].any() else ()
        ):
            if form.free[intercept] and optimum[intercept] < _RARE_LOGIT:
                for slope, sign in itertools.product(slopes, (1, -1)):
                    theta = optimum.copy()
                    theta[slopes], theta[[intercept, slope]] = 0.0, (-20.0, 8.0 * sign)
                    found.append((optimum[intercept], theta))
    return [theta for _, theta in sorted(found, key=lambda pair: pair[0])]
