"""The search for the best optimum: many starts, then rounds of starts near the best found."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bayes_lotox.inference import starts as start_points
from bayes_lotox.inference.relabel import severity_order
from bayes_lotox.kernels.em import Optimum, climb, load_em
from bayes_lotox.kernels.layout import Packed, Sequences, pack
from bayes_lotox.model.design import take
from bayes_lotox.model.parameters import Form
from bayes_lotox.model.priors import Priors
from bayes_lotox.runner import SERIAL, Runner

SAME_OPTIMUM = 0.01  # in log-likelihood
_TOLERANCE, _PASSES = 1e-8, 600
_FINAL_TOLERANCE, _FINAL_PASSES = 1e-11, 3000
_FINALISTS = 3
_MOST_ROUNDS = 12
_BATCH = 4  # starts in a task
_SCOUTING_SUBJECTS = 10_000  # in larger panels the starts run on a sample this large


@dataclass(frozen=True)
class Search:
    theta: np.ndarray  # states in order of severity
    objective: float
    converged: bool
    starts: int
    reached: int  # starts that ended at the best optimum
    restarts: int  # further starts near optima
    restarts_reached: int
    out_of_order_gain: float  # of the best optimum whose constraints do not sit on the intended states

    def report(self) -> dict[str, Any]:
        return {
            name: getattr(self, name)
            for name in ("starts", "reached", "restarts", "restarts_reached", "converged")
        }


def default_starts(states: int) -> int:
    return 1 + 20 * (states - 1)


def _climb_batch(
    data: Packed, penalty: np.ndarray | None, tolerance: float, passes: int, batch: Any
) -> list[Optimum]:
    return [climb(start, data, penalty, tolerance, passes) for start in batch]


def _distinct(optima: list[Optimum], count: int) -> list[Optimum]:
    chosen: list[Optimum] = []
    for optimum in sorted(optima, key=lambda optimum: -optimum.objective):
        if len(chosen) < count and (not chosen or chosen[-1].objective - optimum.objective > SAME_OPTIMUM):
            chosen.append(optimum)
    return chosen


def search(
    data: Sequences,
    priors: Priors | None,
    seed: int | Sequence[int],
    *,
    starts: int | None = None,
    given: Sequence[np.ndarray] = (),
    explore: bool = True,
    runner: Runner = SERIAL,
    packed: Packed | None = None,
) -> Search:
    """Maximise the likelihood, or the posterior with `priors`, from the `given` points and `starts` others."""
    form, rng = Form.of(data), np.random.default_rng(seed)
    penalty = None if priors is None else form.penalty(priors)
    starts = default_starts(form.states) if starts is None else starts
    packed = scouting = packed or pack(data)
    if packed.subjects > 2 * _SCOUTING_SUBJECTS:
        scouting = pack(take(data, np.sort(rng.choice(packed.subjects, _SCOUTING_SUBJECTS, replace=False))))
    load_em()

    def run(points: list[np.ndarray], label: str) -> list[Optimum]:
        batches = [points[i : i + _BATCH] for i in range(0, len(points), _BATCH)]
        task = partial(_climb_batch, scouting, penalty, _TOLERANCE, _PASSES)
        return [optimum for batch in runner.map(task, batches, label) for optimum in batch]

    def eligible(optima: list[Optimum]) -> list[Optimum]:
        if form.allowed.all():
            return optima
        return [optimum for optimum in optima if in_order(form, optimum.theta)] or optima

    counts = start_points.margins(data)
    points = [*given, *([start_points.deterministic(form, counts)] if starts else [])]
    first = run(points + [start_points.random(form, counts, rng) for _ in range(starts - 1)], "EM starts")
    further: list[Optimum] = []
    fruitless = 0
    for _ in range(_MOST_ROUNDS if explore and starts > 1 else 0):
        leaders = _distinct(eligible(first + further), _FINALISTS)
        best = leaders[0].objective
        # Patience grows where the best optimum is rarely found, which is the mark of a rough likelihood.
        if fruitless >= (2 if sum(best - o.objective < SAME_OPTIMUM for o in first) > len(first) / 10 else 3):
            break
        parents = [leaders[0], *leaders]
        further += run(
            [start_points.near(form, parents[i % len(parents)].theta, rng) for i in range(starts)], "Restarts"
        )
        improved = max(optimum.objective for optimum in eligible(first + further)) > best + SAME_OPTIMUM
        fruitless = 0 if improved else fruitless + 1

    leaders = _distinct(eligible(first + further), _FINALISTS)
    finalists = [
        [o.theta] for o in leaders if o.objective > leaders[0].objective - (1 if scouting is packed else 20)
    ]
    finish = partial(_climb_batch, packed, penalty, _FINAL_TOLERANCE, _FINAL_PASSES)
    # A sample can lead away from a given point, which must never end up better than the answer.
    tasks = finalists + ([] if scouting is packed else [[point] for point in given])
    finished = [batch[0] for batch in runner.map(finish, tasks, "Finishing")]
    winner = max(eligible(finished), key=lambda optimum: optimum.objective)
    # Starts stop short of the finish, each at a level of its own: all levels that lead to the winner count.
    pairs = zip(leaders, finished[: len(finalists)], strict=False)
    levels = [
        leader.objective for leader, end in pairs if abs(winner.objective - end.objective) < SAME_OPTIMUM
    ]
    winner = replace(winner, theta=form.permute(winner.theta, severity_order(form, winner.theta)))

    def reached(optima: list[Optimum]) -> int:
        return sum(
            any(abs(optimum.objective - level) <= SAME_OPTIMUM for level in levels) for optimum in optima
        )

    gain = max(optimum.objective for optimum in first + further) - leaders[0].objective
    return Search(
        winner.theta,
        winner.objective,
        winner.converged,
        len(first),
        reached(first),
        len(further),
        reached(further),
        gain,
    )


def in_order(form: Form, theta: np.ndarray) -> bool:
    """Whether the states can be numbered by severity with the constraints where the user put them."""
    order = np.argsort(form.severity(theta))
    return np.array_equal(form.allowed[np.ix_(order, order)], form.allowed)
