"""Simulating states, grades and drop-out from parameters."""

from dataclasses import replace

import numpy as np

from bayes_lotox.data.panel import MISSING
from bayes_lotox.kernels.layout import Sequences
from bayes_lotox.model import covariates
from bayes_lotox.model.design import Design, design_rows, take
from bayes_lotox.model.parameters import DROPOUT, INITIAL, TRANSITION, Form


def choose(probabilities: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    cumulative = probabilities.cumsum(axis=1)
    return (rng.random(len(cumulative))[:, None] * cumulative[:, -1:] >= cumulative[:, :-1]).sum(axis=1)


def _lengths_had_they_stayed(lengths: np.ndarray, left: np.ndarray) -> np.ndarray:
    """Each leaver takes the planned length of a random subject who was followed for longer."""
    planned, rng = lengths.copy(), np.random.default_rng(0)
    for length in np.unique(lengths[left])[::-1]:
        leavers, longer = left & (lengths == length), planned[lengths > length]
        if len(longer):
            planned[leavers] = rng.choice(longer, leavers.sum())
    return planned


def schedule(design: Design) -> Sequences:
    """What was planned, to be simulated: a code of 0 where a grade is due, STAYED where one may leave.

    Missed grades stay missed. Those who left go on with their last covariates until they are censored.
    """
    panel, data = design.panel, design.sequences
    left = design.left
    if not left.any():
        return replace(data, codes=np.minimum(data.codes, 0))
    planned = design.on(covariates.extend(panel, _lengths_had_they_stayed(panel.lengths, left)))
    subject, occasion = planned.panel.row_subject, planned.panel.row_occasion
    after_leaving = left[subject] & (occasion > covariates.last_graded(panel)[subject])
    codes = np.where(after_leaving[:, None], np.int8(0), np.minimum(planned.panel.codes, 0))
    at_risk = covariates.may_leave(design.model.dropout, planned.panel)
    at_risk[planned.panel.offsets[1:] - 1] = False
    return replace(planned.sequences, codes=codes, outcome=at_risk.astype(np.int8) - 1)


def simulate(theta: np.ndarray, planned: Sequences, rng: np.random.Generator) -> tuple[Sequences, np.ndarray]:
    """Simulated data on a schedule, each subject cut where they leave, and the true state of each row."""
    form = Form.of(planned)
    starts, lengths = planned.offsets[:-1], np.diff(planned.offsets)
    state, outcome = np.zeros(len(planned.codes), int), planned.outcome.copy()

    def draw(regression: int, rows: np.ndarray, occasion: int, origin: np.ndarray | int) -> np.ndarray:
        values, index = design_rows(planned.regressions[regression], rows, occasion)
        return choose(form.probabilities(theta, regression, values)[index, origin], rng)

    followed = np.zeros(len(state), bool)
    for t in range(lengths.max()):
        subjects = np.flatnonzero(lengths > t)
        if not len(subjects):
            break
        rows = starts[subjects] + t
        followed[rows] = True
        state[rows] = draw(TRANSITION, rows, t, state[rows - 1]) if t else draw(INITIAL, rows, t, 0)
        if len(at_risk := rows[outcome[rows] == covariates.STAYED]):
            outcome[at_risk] = draw(DROPOUT, at_risk, t, state[at_risk])
            lengths[subjects[outcome[rows] > 0]] = t + 1
    response = form.response(theta)
    grades = np.column_stack([choose(response[:, item][state], rng) for item in form.item_slices])
    complete = replace(
        planned, codes=np.where(planned.codes < 0, MISSING, grades).astype(np.int8), outcome=outcome
    )
    return take(complete, np.arange(len(starts)), lengths), state[followed]
