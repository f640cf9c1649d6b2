"""A fit's parameters as a start for another model of the same subjects."""

import numpy as np

from bayes_lotox.inference.fit import Fit
from bayes_lotox.model.design import Design
from bayes_lotox.model.parameters import DROPOUT, INITIAL, TRANSITION


def embed(parent: Fit, design: Design) -> np.ndarray:
    """If the parent is nested in the design's model, the result has the parent's likelihood.

    Further states are copies of the parent's last, which share its probability equally.
    """
    old, theta = parent._design.form.split(parent._centre), np.zeros(design.form.size)
    new = design.form.split(theta)
    source = np.minimum(np.arange(design.model.states), parent.states - 1)
    share = -np.log(np.bincount(source)[source])
    new.log_response[:] = old.log_response[source]
    for regression in (INITIAL, TRANSITION, DROPOUT)[: 3 if design.model.dropout else 2]:
        coef = _on_terms(parent._design, design, regression, old.coef(regression))
        if regression != INITIAL:
            coef = coef[:, source]
        if regression != DROPOUT:
            coef = coef[:, :, source]
            coef[: None if design.steps and regression == TRANSITION else 1] += share
            coef -= coef[:, :, :1] if regression == INITIAL else np.einsum("qvv->qv", coef)[:, :, None]
        new.coef(regression)[:] = coef
    return theta


def _on_terms(old: Design, new: Design, regression: int, coef: np.ndarray) -> np.ndarray:
    """Coefficients on the new terms that give the same logits, or for a poorer model the nearest."""
    before, after = old.sequences.regressions[regression], new.sequences.regressions[regression]
    if before.steps:
        coef = (
            coef
            if after.steps
            else np.log(np.exp(coef - np.logaddexp.reduce(coef, 2, keepdims=True)).mean(0))[None]
        )
    if after.steps:
        return coef.copy() if before.steps else np.repeat(coef[:1], after.steps, axis=0)
    rows = np.flatnonzero(after.index >= 0)
    if not len(rows):
        return coef.copy()
    change = np.linalg.lstsq(after.values[after.index[rows]], before.values[before.index[rows]])[0]
    return np.einsum("pq,qrm->prm", change, coef)
