"""Fitting again as an earlier fit was made: on other data, under another model, or on resampled subjects."""

import json
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayes_lotox.errors import LotoxError, suggestion
from bayes_lotox.inference import nuts
from bayes_lotox.inference.em import estimate
from bayes_lotox.inference.fit import Fit
from bayes_lotox.inference.relabel import match
from bayes_lotox.inference.search import search
from bayes_lotox.inference.starts import softened
from bayes_lotox.kernels.layout import Sequences
from bayes_lotox.model.design import Design, take
from bayes_lotox.model.parameters import Form
from bayes_lotox.model.priors import Priors
from bayes_lotox.model.simulation import schedule, simulate
from bayes_lotox.runner import SERIAL, Arrays, Runner, resolve_seed, whole_number

_BATCH = 25  # bootstrap replicates in a task
_REPLICATE_STARTS = 2  # beside the start at the estimate


def sampler_of(fit: Fit) -> nuts.Sampler | None:
    """The settings that repeat a posterior; None stands for EM."""
    return nuts.Sampler(**fit.run.get("sampler", {})) if fit.method == "nuts" else None


def refit(design: Design, sampler: nuts.Sampler | None, seed: int) -> Fit:
    return (
        estimate(design, seed, None, SERIAL)
        if sampler is None
        else nuts.sample(design, seed, sampler, SERIAL)
    )


def task_key(design: Design, *settings: Any) -> str:
    """A cache key from the model, the data and whatever else decides a task's result."""
    return design.key() + json.dumps(
        settings, default=lambda v: v.tolist() if hasattr(v, "tolist") else repr(v)
    )


def _replicates(
    data: Sequences, theta: np.ndarray, priors: Priors | None, parametric: bool, seed: int, numbers: range
) -> Arrays:
    form, subjects, found = Form.of(data), len(data.offsets) - 1, []
    for number in numbers:
        rng = np.random.default_rng([seed, number])
        sample = (
            simulate(theta, data, rng)[0] if parametric else take(data, rng.integers(subjects, size=subjects))
        )
        given = [softened(form, theta)]
        found.append(
            search(sample, priors, [seed, number, 1], starts=_REPLICATE_STARTS, given=given, explore=False)
        )
    return {
        "theta": match(form, np.array([optimum.theta for optimum in found]), theta),
        "converged": np.array([optimum.converged for optimum in found]),
    }


def bootstrap[F: Fit](fit: F, replicates: int, kind: str, seed: int | None, runner: Runner) -> F:
    if fit.method not in ("em", "map"):
        raise LotoxError(
            "The bootstrap starts from an EM or MAP fit: call it on the result of model.fit(panel)."
        )
    if kind not in (kinds := ("subjects", "parametric")):
        raise LotoxError(f"The bootstrap's kind cannot be {kind!r}. {suggestion(kind, kinds)}")
    replicates, seed, design = (
        whole_number("replicates", replicates, 2, 10**6),
        resolve_seed(seed),
        fit._design,
    )
    data = schedule(design) if kind == "parametric" else design.sequences
    batches = [range(first, min(first + _BATCH, replicates)) for first in range(0, replicates, _BATCH)]
    task = partial(_replicates, data, fit._centre, design.model.priors, kind == "parametric", seed)
    key = task_key(design, "bootstrap", kind, seed, fit._centre)
    done = runner.keep_all(task, batches, [f"{key}{batch}" for batch in batches], "Bootstrap")
    unconverged = int(sum((~batch["converged"]).sum() for batch in done))
    doubts = fit.warnings
    if unconverged > 0.02 * replicates:
        doubts += (
            f"EM did not converge in {unconverged} of {replicates} bootstrap replicates. Use fewer terms.",
        )
    if replicates < 200:
        doubts += (f"With {replicates} bootstrap replicates the ends of the bands are imprecise. Use 1000.",)
    run = fit.run | {
        "bootstrap": {"kind": kind, "replicates": replicates, "seed": seed, "unconverged": unconverged}
    }
    chains = np.concatenate([batch["theta"] for batch in done])[None]
    return replace(fit, _chains=chains, _estimate=fit._centre, method="bootstrap", run=run, warnings=doubts)
