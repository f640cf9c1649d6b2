"""The kernel's mathematics in plain NumPy, one subject at a time. The tests hold the kernel to it."""

import numpy as np
from scipy.special import softmax

from bayes_lotox.kernels.layout import FORBIDDEN, Sequences


def forward_backward(theta: np.ndarray, data: Sequences) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each subject's log-likelihood, the smoothed probabilities (rows, states), and the gradient in theta."""
    k, gradient = data.states, np.zeros_like(theta)
    shapes = [(k, sum(data.categories)), *(part.shape for part in data.regressions)]
    bounds = np.cumsum([np.prod(shape) for shape in shapes])[:-1]
    (log_response, *coefs), (response_score, *scores) = (
        [piece.reshape(shape) for piece, shape in zip(np.split(vector, bounds), shapes, strict=True)]
        for vector in (theta, gradient)
    )

    def covariates(number: int, row: int, t: int) -> np.ndarray:
        part = data.regressions[number]
        return np.eye(part.steps)[t - 1] if part.steps else part.values[part.index[row]]

    def probabilities(number: int, row: int, t: int) -> np.ndarray:
        logits = np.tensordot(covariates(number, row, t), coefs[number], 1)
        return softmax(np.where(data.regressions[number].role == FORBIDDEN, -np.inf, logits), axis=1)

    def add_score(number: int, row: int, t: int, counts: np.ndarray) -> None:
        """Fisher's identity: the score is the expected score of the complete data."""
        residual = counts - counts.sum(axis=1, keepdims=True) * probabilities(number, row, t)
        scores[number] += np.multiply.outer(covariates(number, row, t), residual)

    item_starts = np.cumsum([0, *data.categories[:-1]])
    observed = [(item_starts + codes)[codes >= 0] for codes in data.codes]
    log_likelihood, smoothed = np.zeros(len(data.offsets) - 1), np.zeros((len(data.codes), k))
    for subject in range(len(log_likelihood)):
        rows = range(data.offsets[subject], data.offsets[subject + 1])
        alpha, evidence = np.zeros((2, len(rows), k))
        for t, row in enumerate(rows):
            log_emission = log_response[:, observed[row]].sum(axis=1)
            evidence[t] = np.exp(log_emission - log_emission.max())
            if data.outcome[row] >= 0:
                evidence[t] *= probabilities(2, row, t)[:, data.outcome[row]]
            alpha[t] = (
                alpha[t - 1] @ probabilities(1, row, t) if t else probabilities(0, row, t)
            ) * evidence[t]
            scale = alpha[t].sum()
            alpha[t], evidence[t] = alpha[t] / scale, evidence[t] / scale
            log_likelihood[subject] += np.log(scale) + log_emission.max()
        beta = np.ones(k)
        for t, row in reversed(list(enumerate(rows))):
            smoothed[row] = alpha[t] * beta
            response_score[:, observed[row]] += smoothed[row][:, None]
            if data.outcome[row] >= 0:
                add_score(2, row, t, np.outer(smoothed[row], np.eye(shapes[3][2])[data.outcome[row]]))
            if t:
                onward = probabilities(1, row, t) * evidence[t] * beta
                add_score(1, row, t, alpha[t - 1][:, None] * onward)
                beta = onward.sum(axis=1)
            else:
                add_score(0, row, t, smoothed[row][None])
    return log_likelihood, smoothed, gradient
