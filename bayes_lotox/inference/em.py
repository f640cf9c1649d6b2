"""Maximum likelihood and MAP fits, and the reasons to doubt one."""

from dataclasses import replace

import numpy as np

from bayes_lotox.inference.fit import Fit, Method
from bayes_lotox.inference.labels import names_at
from bayes_lotox.inference.search import Search, checked_starts, in_order, search
from bayes_lotox.kernels.sweep import expected_counts
from bayes_lotox.model.design import Design
from bayes_lotox.runner import Runner, resolve_seed

_SEPARATED_SLOPE = 6.0  # an odds ratio of 400 for one standard deviation
_LEAST_SHARE = 0.005
_MOST_FOR_INFORMATION = 2000  # parameters; beyond, the information is computed only when asked for


def estimate(design: Design, seed: int | None, starts: int | None, runner: Runner) -> Fit:
    design.check_estimable()
    seed = resolve_seed(seed)
    starts = checked_starts(starts)
    found = search(
        design.sequences, design.model.priors, seed, starts=starts, runner=runner, packed=design.packed
    )
    return from_search(design, found, seed)


def from_search(design: Design, found: Search, seed: int) -> Fit:
    method: Method = "em" if design.model.priors is None else "map"
    fit = Fit(design, found.theta[None, None], method, run={"seed": seed, "search": found.report()})
    doubts = search_doubts(found) + model_doubts(design, found.theta)
    separated = design.form.slope & (np.abs(found.theta) > _SEPARATED_SLOPE)
    if separated.any():
        for coef in design.form.split(separated)[1:]:  # the intercept runs off with its slope
            coef[:] = coef.any(axis=0)
        doubts.append(
            f"A covariate separates the outcomes almost perfectly, so these estimates run toward infinity: "
            f"{names_at(design, separated)}. Do not read them as effects; fit with priors, or drop the term."
        )
    if design.parameters <= _MOST_FOR_INFORMATION:
        singular = fit._information.errors(lambda thetas: thetas[:, design.form.response_size :])[1]
        responses = fit._information.errors(lambda thetas: np.exp(thetas[:, : design.form.response_size]))[1]
        unknown = (
            np.concatenate([responses, singular & design.estimated[design.form.response_size :]]) & ~separated
        )
        if unknown.any():
            doubts.append(
                "The information matrix is singular: the data does not determine "
                f"{names_at(design, unknown)}. "
                "Use fewer states or terms, or fit with priors."
            )
    doubted = replace(fit, warnings=tuple(doubts))
    doubted.__dict__.update({name: value for name, value in fit.__dict__.items() if name == "_information"})
    return doubted


def search_doubts(found: Search) -> list[str]:
    doubts = []
    if not found.converged:
        doubts.append(
            "EM did not converge: the likelihood is nearly flat. Use fewer states or terms, or priors."
        )
    if found.starts > 1 and found.reached + found.restarts_reached <= 1:
        doubts.append(
            f"Only one of {found.starts + found.restarts} starts reached the best optimum, so a better one "
            "may exist. Raise `starts`, or use fewer states."
        )
    if found.out_of_order_gain > 2:
        doubts.append(
            f"The constraints would fit better (log-likelihood +{found.out_of_order_gain:.1f}) on other "
            "states than those named. States are numbered from least to most toxic: check the constraints."
        )
    return doubts


def model_doubts(design: Design, theta: np.ndarray) -> list[str]:
    """Signs that the model asks more than the data can give, whatever the method."""
    form, panel, doubts = design.form, design.panel, []
    grades = int((panel.codes >= 0).sum())
    if design.parameters > grades / 2:
        doubts.append(
            f"{design.parameters} parameters rest on only {grades} grades. Use fewer states or terms."
        )
    if form.states == 1:
        return doubts
    if panel.n_subjects == 1:
        doubts.append("With one subject, the initial probabilities and BIC mean nothing.")
    if panel.lengths.max() == 1:
        doubts.append(
            "No subject has a second occasion: this is a latent class model, and transitions mean nothing."
        )
    share = form.split(expected_counts(theta, design.packed)).log_response.sum(axis=1) / max(grades, 1)
    for u in np.flatnonzero(share < _LEAST_SHARE):
        doubts.append(f"State {u + 1} is nearly empty ({share[u]:.2%} of the grades). Use fewer states.")
    response = form.response(theta)
    for v, u in np.argwhere(np.triu(np.abs(response[:, None] - response).max(axis=2) < 0.05, 1)):
        doubts.append(
            f"States {v + 1} and {u + 1} have nearly the same response probabilities. Use fewer states."
        )
    if not in_order(form, theta):
        doubts.append(
            "Under these constraints the states are not in order of toxicity. Check the constraints."
        )
    return doubts
