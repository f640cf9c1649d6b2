"""The forward, backward and trace-back recursions for one block of subjects."""

import math
from typing import Any, NamedTuple

import numpy as np

from bayes_lotox.kernels.compiling import inlined, inner
from bayes_lotox.kernels.lane_math import exponent, log_mantissa, mantissa
from bayes_lotox.kernels.lane_memory import (
    QUAD,
    after,
    as_doubles,
    gather_quads,
    load_integers,
    scatter_add_quads,
)
from bayes_lotox.kernels.lanes import LANES, maximum, splat, where
from bayes_lotox.kernels.layout import Layout

_TINY = 1e-305  # anything larger has a finite inverse


class Table(NamedTuple):
    """A regression's probabilities and expected counts in the current chunk."""

    probability: Any  # lanes (tiles, rows, columns)
    count: Any
    step_tile: Any
    columns: int


class Chain(NamedTuple):
    """What the recursions read and write."""

    initial: Table
    transition: Table
    exit: Table  # no columns without a drop-out model
    emission: Any  # see emissions.py
    weight: Any  # the same: state probabilities summed by pattern
    alpha: Any  # lanes (longest, states): filtered, then smoothed in place
    predicted: Any  # the same: before the occasion's responses
    filtered: Any  # the same: after its responses, before staying or leaving is known; only with drop-out


@inlined
def forward(data: Layout, chain: Chain, block: int, k: int, exits: int, best_path: bool) -> Any:
    """Fill alpha and return each lane's log-likelihood, less the emissions' shifts.

    With `best_path` the sum over previous states is a maximum, as Viterbi needs.
    """
    first = data.block_step[block]
    product, power, total = splat(1.0), splat(0.0), splat(1.0)
    for t in range(data.block_step[block + 1] - first):
        step = first + t
        alpha, previous = chain.alpha + t * k, chain.alpha + (t - 1) * k
        tau = chain.transition.probability + chain.transition.step_tile[step] * k * k
        for u in range(0, k, QUAD):  # may spill into the next occasion, which is not filled yet
            gather_quads(
                chain.emission + u * data.pattern_blocks, after(data.step_pattern, step * LANES), alpha + u
            )
        total = splat(0.0)
        for u in range(k):
            reach = splat(0.0)
            if t == 0:
                reach = chain.initial.probability[chain.initial.step_tile[step] * k + u]
            elif best_path:
                for v in range(k):
                    reach = maximum(reach, previous[v] * tau[v * k + u])
            else:
                for v in range(k):
                    reach += previous[v] * tau[v * k + u]
            chain.predicted[t * k + u] = reach
            reach *= alpha[u]
            if exits:
                chain.filtered[t * k + u] = reach
                outcome, factor = load_integers(data.step_outcome, step), splat(1.0)
                hazard = chain.exit.probability + (chain.exit.step_tile[step] * k + u) * exits
                for c in range(exits):
                    factor = where(outcome == c, hazard[c], factor)
                reach *= factor
            alpha[u] = reach
            total += reach
        inverse = where(total > _TINY, 1.0 / total, 0.0)
        for u in range(k):
            alpha[u] *= inverse
        # The scales are multiplied with their exponent kept apart: one log for a subject, not for a step.
        product *= total
        power += exponent(product)
        product = mantissa(product)
    return where(total > _TINY, log_mantissa(product) + power * math.log(2.0), -math.inf)


@inlined
def backward(data: Layout, chain: Chain, block: int, k: int, exits: int) -> None:
    """Turn alpha into smoothed probabilities, and add them to all expected counts.

    It works on ratios of smoothed to predicted probabilities, which cannot overflow as backward
    messages do for a state that is unreachable.
    """
    first = data.block_step[block]
    length = load_integers(data.lane_length, block)
    for t in range(data.block_step[block + 1] - first - 1, -1, -1):
        step = first + t
        live = where(length > t, 1.0, 0.0)
        smoothed, ratio = chain.alpha + t * k, chain.predicted + t * k
        for u in range(0, k, QUAD):
            scatter_add_quads(
                chain.weight + u * data.pattern_blocks, after(data.step_pattern, step * LANES), smoothed + u
            )
        for u in range(k):
            if exits:
                outcome = load_integers(data.step_outcome, step)
                count = chain.exit.count + (chain.exit.step_tile[step] * k + u) * exits
                for c in range(exits):
                    count[c] += where(outcome == c, smoothed[u], 0.0)
            if t == 0:
                chain.initial.count[chain.initial.step_tile[step] * k + u] += smoothed[u] * live
            else:
                ratio[u] = where(ratio[u] > _TINY, smoothed[u] / ratio[u], 0.0)
        if t > 0:
            at = chain.transition.step_tile[step] * k * k
            tau, count = chain.transition.probability + at, chain.transition.count + at
            previous = chain.alpha + (t - 1) * k
            for v in range(k):
                origin, total = previous[v] * live, splat(0.0)
                for u in range(k):
                    flow = tau[v * k + u] * ratio[u]
                    count[v * k + u] += origin * flow
                    total += flow
                previous[v] *= total


@inlined
def _both(data: Layout, chain: Chain, block: int, k: int, exits: int, best_path: bool, smooth: bool) -> Any:
    log_likelihood = forward(data, chain, block, k, exits, best_path)
    if smooth:
        backward(data, chain, block, k, exits)
    return log_likelihood


@inner
def recurse(data: Layout, chain: Chain, block: int, best_path: bool, smooth: bool) -> Any:
    """Forward, then backward if `smooth`. The commonest models get copies with their loops unrolled."""
    k, exits, none = data.states, chain.exit.columns, np.int64(0)
    if exits or best_path or not 3 <= k <= 4:
        return _both(data, chain, block, k, exits, best_path, smooth)
    if k == 3:
        return _both(data, chain, block, np.int64(3), none, best_path, smooth)
    return _both(data, chain, block, np.int64(4), none, best_path, smooth)


@inner
def trace_back(data: Layout, chain: Chain, block: int, best_path: bool, path: Any) -> None:
    """Choose states from the last occasion to the first: the best, or by the uniform numbers in `path`."""
    k, first = data.states, data.block_step[block]
    alpha, tau = as_doubles(chain.alpha), as_doubles(chain.transition.probability)
    for lane in range(LANES):
        length, row = data.lane_length[block * LANES + lane], data.lane_row[block * LANES + lane]
        state = 0
        for t in range(length - 1, -1, -1):
            weight, total = after(alpha, t * k * LANES + lane), 0.0
            for v in range(k):
                if t < length - 1:
                    tile = chain.transition.step_tile[first + t + 1]
                    weight[v * LANES] *= tau[((tile * k + v) * k + state) * LANES + lane]
                total += weight[v * LANES]
            state, remaining = 0, path[row + t] * total
            for v in range(k):
                if best_path:
                    state = v if weight[v * LANES] > weight[state * LANES] else state
                elif remaining >= 0.0 and weight[v * LANES] > 0.0:
                    state, remaining = v, remaining - weight[v * LANES]
            path[row + t] = state


@inner
def write_rows(data: Layout, block: int, source: Any, out: Any) -> None:
    """Copy a block's state probabilities, normalised, to out (rows, states) in the data's own order."""
    k, values = data.states, as_doubles(source)
    for lane in range(LANES):
        row = data.lane_row[block * LANES + lane]
        for t in range(data.lane_length[block * LANES + lane]):
            total = 0.0
            for u in range(k):
                total += values[(t * k + u) * LANES + lane]
            inverse = 1.0 / total if total > _TINY else 0.0
            for u in range(k):
                out[(row + t) * k + u] = values[(t * k + u) * LANES + lane] * inverse
