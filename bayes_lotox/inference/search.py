"""The search for the best optimum: many starts, then rounds of starts near the best found."""

from collections.abc import Callable, Sequence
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
from bayes_lotox.runner import SERIAL, Runner, whole_number

SAME_OPTIMUM = 0.01  # in log-likelihood
_TOLERANCE, _SPRINT_PASSES, _PASSES = 1e-8, 70, 500  # all starts sprint; the best fifth carry on
_FINAL_TOLERANCE, _FINAL_PASSES = 1e-11, 2000
_FINALISTS = 3
_MOST_ROUNDS = 5
_WORTH_A_ROUND = 0.1  # a smaller gain in log-likelihood is no progress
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

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> "Search":
        return cls(
            arrays["theta"], **{name: value.item() for name, value in arrays.items() if name != "theta"}
        )

    def report(self) -> dict[str, Any]:
        return {
            name: getattr(self, name)
            for name in ("starts", "reached", "restarts", "restarts_reached", "converged")
        }


def checked_starts(starts: int | None) -> int | None:
    return None if starts is None else whole_number("starts", starts, 1, 100_000)


def default_starts(states: int) -> int:
    return 1 + 20 * (states - 1)


type Start = np.ndarray | Callable[[np.random.Generator], np.ndarray]


def _climb_batch(
    data: Packed, penalty: np.ndarray | None, tolerance: float, passes: int, batch: tuple[int, list[Start]]
) -> list[Optimum]:
    rng = np.random.default_rng(batch[0])
    return [
        climb(start(rng) if callable(start) else start, data, penalty, tolerance, passes)
        for start in batch[1]
    ]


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
    """Maximise the likelihood, or the posterior with `priors`, from `given` and `starts` other points."""
    form, rng = Form.of(data), np.random.default_rng(seed)
    penalty = None if priors is None else form.penalty(priors)
    starts = default_starts(form.states) if starts is None else starts
    packed = scouting = packed or pack(data)
    if packed.subjects > 2 * _SCOUTING_SUBJECTS:
        scouting = pack(take(data, np.sort(rng.choice(packed.subjects, _SCOUTING_SUBJECTS, replace=False))))
    load_em()

    def climb_all(
        points: list[Start], on: Packed, tolerance: float, passes: int, size: int, label: str
    ) -> list[Optimum]:
        batches = [(int(rng.integers(2**63)), points[i : i + size]) for i in range(0, len(points), size)]
        task = partial(_climb_batch, on, penalty, tolerance, passes)
        return [optimum for batch in runner.map(task, batches, label) for optimum in batch]

    def race(points: list[Start], label: str) -> list[Optimum]:
        optima = climb_all(points, scouting, _TOLERANCE, _SPRINT_PASSES, _BATCH, label)
        ranked = sorted(range(len(optima)), key=lambda i: -optima[i].objective)
        carried = [i for i in ranked[: max(len(optima) // 5, _FINALISTS)] if not optima[i].converged]
        onward = climb_all([optima[i].theta for i in carried], scouting, _TOLERANCE, _PASSES, 1, label)
        for i, optimum in zip(carried, onward, strict=True):
            optima[i] = optimum
        return optima

    def eligible(optima: list[Optimum]) -> list[Optimum]:
        if form.allowed.all():
            return optima
        return [optimum for optimum in optima if in_order(form, optimum.theta)] or optima

    counts = start_points.margins(data)
    points: list[Start] = [*given, *([start_points.deterministic(form, counts)] if starts else [])]
    first = race(points + [partial(start_points.random, form, counts)] * (starts - 1), "EM starts")
    further: list[Optimum] = []
    fruitless = 0
    for _ in range(_MOST_ROUNDS if explore and starts > 1 else 0):
        leaders = _distinct(eligible(first + further), _FINALISTS)
        best, parents = leaders[0], [leaders[0], *leaders]
        # Patience grows where the best optimum is rarely found, which is the mark of a rough likelihood.
        rarely_found = sum(best.objective - o.objective < SAME_OPTIMUM for o in first) < len(first) / 10
        if fruitless > rarely_found:
            break
        points = [partial(start_points.near, form, parents[i % len(parents)].theta) for i in range(starts)]
        further += race(points, "Restarts")
        if priors is None and not fruitless:  # priors rule steep slopes out
            points = [*start_points.steep(form, best.theta)[:starts]]
            further += climb_all(points, scouting, _TOLERANCE, _PASSES // 2, 1, "Restarts")
        gain = max(optimum.objective for optimum in eligible(first + further)) - best.objective
        fruitless = 0 if gain > _WORTH_A_ROUND else fruitless + 1

    leaders = _distinct(eligible(first + further), _FINALISTS)
    reach = _WORTH_A_ROUND if scouting is packed else 20
    finalists: list[Start] = [o.theta for o in leaders if o.objective > leaders[0].objective - reach]
    # A sample can lead away from a given point, which must never end up better than the answer.
    points = [*finalists, *([] if scouting is packed else given)]
    finished = climb_all(points, packed, _FINAL_TOLERANCE, _FINAL_PASSES, 1, "Finishing")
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
