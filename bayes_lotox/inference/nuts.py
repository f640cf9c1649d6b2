"""Sampling the posterior with nutpie, from near the best optimum."""

import logging
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from bayes_lotox.errors import LotoxError
from bayes_lotox.inference.coordinates import Coordinates
from bayes_lotox.inference.diagnostics import diagnose
from bayes_lotox.inference.em import model_doubts
from bayes_lotox.inference.fit import Fit
from bayes_lotox.inference.relabel import match, severity_order
from bayes_lotox.inference.search import checked_starts, search
from bayes_lotox.kernels.sweep import log_likelihood_and_gradient
from bayes_lotox.model.design import Design
from bayes_lotox.model.priors import Priors
from bayes_lotox.runner import Runner, resolve_seed, whole_number

logger = logging.getLogger("bayes_lotox")

_JITTER = 0.3  # of each chain's start about the mode, in logits
_STATISTICS = ("diverging", "energy", "n_steps", "step_size", "depth", "maxdepth_reached", "logp")


@dataclass(frozen=True, kw_only=True)
class Sampler:
    draws: int = 1000
    tune: int = 1000
    chains: int = 4
    target_accept: float = 0.9
    starts: int | None = None  # of the search for the mode

    def __post_init__(self) -> None:
        whole_number("draws", self.draws, 4, 10**6)
        whole_number("tune", self.tune, 1, 10**6)
        whole_number("chains", self.chains, 1, 1000)
        checked_starts(self.starts)
        if not 0 < self.target_accept < 1:
            raise LotoxError(f"target_accept must lie between 0 and 1, not {self.target_accept!r}.")


def with_priors(design: Design) -> Design:
    """The design with the default priors, unless it has its own."""
    return design if design.model.priors else replace(design, model=replace(design.model, priors=Priors()))


def sample(design: Design, seed: int | None, settings: Sampler, runner: Runner) -> Fit:
    design.check_estimable()
    design, seed = with_priors(design), resolve_seed(seed)
    mode = search(
        design.sequences,
        design.model.priors,
        seed,
        starts=settings.starts,
        runner=runner,
        packed=design.packed,
    )
    thetas, statistics = run_chains(design, mode.theta, seed, settings, runner)
    return from_draws(
        design,
        thetas,
        statistics,
        {"seed": seed, "search": mode.report(), "sampler": asdict(settings)},
        mode.theta,
    )


def run_chains(
    design: Design, mode: np.ndarray, seed: int, settings: Sampler, runner: Runner
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Draws (chains, draws, size) in whatever labels the chains took, and the sampler's statistics."""
    import nutpie

    from bayes_lotox.inference.density import for_nutpie
    from bayes_lotox.inference.pymc_model import model_inputs

    coordinates = Coordinates.of(design.form, design.model.priors or Priors())
    centre = coordinates.point(mode)
    compiled = for_nutpie(
        model_inputs(design, coordinates),
        lambda chain_seed: centre + np.random.default_rng(chain_seed).uniform(-_JITTER, _JITTER, len(centre)),
    )
    if runner.progress:
        logger.info("Sampling %d chains of %d + %d draws ...", settings.chains, settings.tune, settings.draws)
    sampler = nutpie.sample(
        compiled,
        draws=settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        cores=min(runner.threads, settings.chains),
        seed=seed,
        target_accept=settings.target_accept,
        save_warmup=False,
        progress_bar=runner.shows_progress,
        blocking=False,  # a blocking call would turn Ctrl-C into a shorter trace
    )
    try:
        trace = sampler.wait()
    except BaseException:
        sampler.cancel()
        raise
    points = trace.posterior["point"].to_numpy()
    thetas = coordinates.theta(points.reshape(-1, len(centre))).reshape(*points.shape[:2], -1)
    return thetas, statistics_of(trace)


def statistics_of(trace: Any) -> dict[str, np.ndarray]:
    found = trace["sample_stats"].data_vars if "sample_stats" in trace else {}
    return {name: found[name].to_numpy() for name in _STATISTICS if name in found}


def from_draws(
    design: Design,
    chains: np.ndarray,
    statistics: dict[str, np.ndarray],
    run: dict[str, Any],
    mode: np.ndarray | None,
) -> Fit:
    """Relabel to `mode` and order by severity (None keeps the labels), and only then diagnose."""
    form, thetas = design.form, chains.reshape(-1, chains.shape[-1])
    if mode is not None:
        thetas = match(form, thetas, mode)
        thetas = form.permute(thetas, severity_order(form, form.mean(thetas)))
    chains = thetas.reshape(chains.shape)
    log_likelihood = log_likelihood_and_gradient(thetas, design.packed)[0].reshape(chains.shape[:2])
    diagnostics, doubts = diagnose(design, chains, log_likelihood, statistics)
    doubts += model_doubts(design, form.mean(thetas))
    return Fit(
        design,
        chains,
        "nuts",
        None,
        statistics,
        run=run | {"diagnostics": diagnostics},
        warnings=tuple(doubts),
    )
