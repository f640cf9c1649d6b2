"""Whether relabelled chains can be trusted, in numbers and in words."""

from typing import Any

import numpy as np

from bayes_lotox.inference.labels import names_at, variables
from bayes_lotox.model.design import Design
from bayes_lotox.model.given import natural

MAX_R_HAT, MIN_ESS = 1.01, 400
_MODE_DISTANCE = 3.0  # between two chains' means, in standard deviations within a chain


def diagnose(
    design: Design, chains: np.ndarray, log_likelihood: np.ndarray, statistics: dict[str, np.ndarray]
) -> tuple[dict[str, Any], list[str]]:
    from arviz_stats.base import array_stats

    positions = np.concatenate([variable.positions.ravel() for variable in variables(design).values()])
    values = natural(design, chains)[..., positions]
    with np.errstate(all="ignore"):
        r_hat = array_stats.rhat(values, chain_axis=0, draw_axis=1) if len(chains) > 1 else None
        ess = np.nan_to_num(array_stats.ess(values, chain_axis=0, draw_axis=1, method="bulk"))
    divergences = int(statistics["diverging"].sum()) if "diverging" in statistics else 0

    def worst(badness: np.ndarray) -> str:
        return names_at(design, np.arange(design.form.size) == positions[np.argmax(badness)])

    doubts = []
    if divergences:
        doubts.append(
            f"{divergences} of {log_likelihood.size} draws diverged, so the bands may be too narrow. "
            "Raise target_accept to 0.95 or 0.99; if they remain, use fewer states or tighter priors."
        )
    if _apart(log_likelihood[..., None]) or _apart(values):
        means = ", ".join(f"{mean:.1f}" for mean in log_likelihood.mean(axis=1))
        doubts.append(
            f"The chains sit in different modes even after relabelling (mean log-likelihoods {means}). "
            "Do not pool them: raise `starts` and `tune`, or use fewer states."
        )
    if r_hat is None:
        doubts.append("One chain cannot show whether sampling has converged. Run four.")
    elif not r_hat.max() <= MAX_R_HAT:
        doubts.append(
            f"R-hat is {r_hat.max():.3f} for {worst(r_hat)}, above {MAX_R_HAT}: the chains disagree. "
            "Raise `draws` and `tune`; if it stays high, use fewer states."
        )
    if ess.min() < MIN_ESS:
        doubts.append(
            f"The effective sample size is {ess.min():.0f} for {worst(-ess)}, under {MIN_ESS}: "
            "the ends of the bands are imprecise. Raise `draws`."
        )
    largest = float(r_hat.max()) if r_hat is not None and np.isfinite(r_hat.max()) else None
    return {"max_r_hat": largest, "min_ess_bulk": float(ess.min()), "divergences": divergences}, doubts


def _apart(values: np.ndarray) -> bool:
    within = np.sqrt(values.var(axis=1).mean(axis=0))
    return bool((np.ptp(values.mean(axis=1), axis=0) > _MODE_DISTANCE * within + 1e-9).any())
