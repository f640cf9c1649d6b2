"""The one kernel: a pass over all subjects that serves EM, the gradient for NUTS and the profiles."""

import ctypes
import math
from typing import Any

import numpy as np
from numba import types

from bayes_lotox.kernels import curvature, logits
from bayes_lotox.kernels.compiling import c_function, inner, once, publish
from bayes_lotox.kernels.emissions import count_responses, fill_emissions
from bayes_lotox.kernels.lane_math import Scaled, logarithm, times
from bayes_lotox.kernels.lane_memory import QUAD, after, aligned, allocate, as_doubles, release
from bayes_lotox.kernels.lanes import LANES, doubles, integers, lane_sum, splat
from bayes_lotox.kernels.layout import Layout, Packed, unpack, unpack_tiles
from bayes_lotox.kernels.recursions import Chain, recurse_scaled, trace_back, write_rows
from bayes_lotox.kernels.scoring import score_chunk

# What a pass writes to `out`.
GRADIENT = 0  # (size,)
COUNTS = 1  # (2, size): the gradient, and each coefficient's expected count
EM_STEP = 2  # the same, but regressions with covariates get no counts: their information follows
MAP_STEP = 3  # the same, with the information of all regressions
POINTWISE = 4  # (subjects,) log-likelihoods
FILTERED = 5  # (rows, states)
SMOOTHED = 6  # (rows, states)
VITERBI = 7  # (rows,)
SAMPLED = 8  # (rows,), which holds uniform numbers on entry

_SIGNATURE = types.float64(types.int64, doubles, integers, doubles, doubles)
call_sweep = types.ExternalFunction("bayes_lotox_sweep", _SIGNATURE)  # valid after load_sweep()


@inner
def _write_subjects(data: Layout, block: int, values: Any, shift: Any, out: Any) -> None:
    for lane in range(LANES):
        length = data.lane_length[block * LANES + lane]
        for t in range(length):
            values[lane] += shift[data.step_pattern[(data.block_step[block] + t) * LANES + lane]]
        if length:
            out[data.lane_subject[block * LANES + lane]] = values[lane]


@inner
def _score(mode: int, data: Layout, chain: Chain, out: Any) -> Any:
    """The modes that sum over subjects."""
    tables, information = (chain.initial, chain.transition, chain.exit), after(out, 2 * data.size)
    exits, counting = chain.exit.part.columns, mode != GRADIENT
    for i in range(data.information_size if mode >= EM_STEP else 0):
        information[i] = 0.0
    likelihood = Scaled(splat(1.0), splat(0.0))
    for chunk in range(data.chunks):
        if exits:
            logits.fill_shifted_softmax(chain.exit, chunk)
        likelihood = times(likelihood, score_chunk(data, chain, chunk))
        if exits:
            logits.add_scores(chain.exit, chunk, data.states, exits, False, chain.work)
        for i in range(3 if counting else 0):
            if mode == COUNTS or (mode == EM_STEP and tables[i].part.width == 1):
                logits.add_totals(tables[i], chunk)
            else:
                curvature.add_information(tables[i], chunk, chain.work, information)
    count_responses(data, chain.weight, out, chain.work)
    for i in range(3):
        logits.write_scores(tables[i], out)
        if counting:
            logits.write_totals(tables[i], after(out, data.size))
    return logarithm(likelihood)


@inner
def _describe(mode: int, data: Layout, chain: Chain, shift: Any, out: Any) -> Any:
    """The modes that write something for each subject."""
    total = splat(0.0)
    for chunk in range(data.chunks):
        logits.fill_shifted_softmax(chain.initial, chunk)
        logits.fill_shifted_softmax(chain.transition, chunk)
        logits.fill_shifted_softmax(chain.exit, chunk)
        for block in range(data.chunk_block[chunk], data.chunk_block[chunk + 1]):
            chain.work[0] = logarithm(recurse_scaled(data, chain, block, mode == VITERBI, mode == SMOOTHED))
            total += chain.work[0]
            if mode == POINTWISE:
                _write_subjects(data, block, as_doubles(chain.work), as_doubles(shift), out)
            elif mode >= VITERBI:
                trace_back(data, chain, block, mode == VITERBI, out)
            else:
                before_exit = mode == FILTERED and chain.exit.part.columns > 0
                write_rows(data, block, chain.filtered if before_exit else chain.alpha, out)
    return total


def _sweep(mode: int, theta: Any, ints: Any, floats: Any, out: Any) -> float:
    data = unpack(ints, floats)
    initial, transition = unpack_tiles(ints, floats, 0), unpack_tiles(ints, floats, 1)
    leaving = unpack_tiles(ints, floats, 2)
    patterns, history = data.quads * data.pattern_blocks, data.states * data.longest + QUAD
    transition_at = logits.table_size(initial)
    leaving_at = transition_at + logits.table_size(transition)
    tables_size = leaving_at + logits.table_size(leaving)
    work_size = curvature.work_size(initial) + curvature.work_size(transition) + curvature.work_size(leaving)
    work_size += 2 * data.states + QUAD + data.item_start[data.items] + leaving.columns
    size = tables_size + 2 * patterns + 3 * history + data.pattern_blocks + work_size
    memory = allocate(8 * LANES * (size + 1))
    start = aligned(memory)
    emission = start + tables_size
    alpha = emission + 2 * patterns
    shift = alpha + 3 * history
    chain = Chain(
        logits.open_table(initial, theta, start),
        logits.open_table(transition, theta, start + transition_at),
        logits.open_table(leaving, theta, start + leaving_at),
        emission,
        emission + patterns,
        alpha,
        alpha + history,
        alpha + 2 * history,
        shift + data.pattern_blocks,
    )

    fill_emissions(data, theta, emission, shift, chain.work)
    for i in range(patterns):
        chain.weight[i] = splat(0.0)
    for i in range(2 * data.states + QUAD):
        chain.work[i] = splat(0.0)  # the padding of the last quad is read
    total = _score(mode, data, chain, out) if mode <= MAP_STEP else _describe(mode, data, chain, shift, out)
    for i in range(data.pattern_blocks):
        total += data.pattern_count[i] * shift[i]
    release(memory)
    result = lane_sum(total)
    return result if result > -1e299 else -math.inf


@once
def load_sweep() -> Any:
    """The kernel as a function of addresses. After this, compiled code can use `call_sweep`."""
    compiled = c_function(_sweep, _SIGNATURE, "the forward-backward kernel")
    publish(call_sweep.symbol, compiled)
    function = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int64, *[ctypes.c_void_p] * 4)(compiled.address)
    function.owner = compiled  # type: ignore[attr-defined]
    return function


def sweep(mode: int, thetas: np.ndarray, data: Packed, out: np.ndarray) -> np.ndarray:
    """Fill out[d] for each draw thetas[d], and return the draws' log-likelihoods."""
    thetas = np.ascontiguousarray(thetas, dtype=float)
    if thetas.shape != (len(out), data.size):
        raise ValueError(f"expected parameters of shape {(len(out), data.size)}, not {thetas.shape}")
    kernel, ints, floats = load_sweep(), data.integers.ctypes.data, data.floats.ctypes.data
    theta_at, out_at, out_stride = thetas.ctypes.data, out.ctypes.data, out[:1].nbytes
    return np.array(
        [
            kernel(mode, theta_at + 8 * d * data.size, ints, floats, out_at + d * out_stride)
            for d in range(len(out))
        ]
    )


def log_likelihood_and_gradient(thetas: np.ndarray, data: Packed) -> tuple[np.ndarray, np.ndarray]:
    """(draws,) and (draws, size)."""
    out = np.empty((len(thetas), data.size))
    return sweep(GRADIENT, thetas, data, out), out


def expected_counts(theta: np.ndarray, data: Packed) -> np.ndarray:
    """(size,): the expected number of observations behind each response probability and coefficient."""
    out = np.empty((1, 2, data.size))
    sweep(COUNTS, theta[None], data, out)
    return np.concatenate([out[0, 0, : data.response_size], out[0, 1, data.response_size :]])


def pointwise(thetas: np.ndarray, data: Packed) -> np.ndarray:
    """(draws, subjects) log-likelihoods."""
    out = np.empty((len(thetas), data.subjects))
    sweep(POINTWISE, thetas, data, out)
    out[out < -1e299] = -np.inf
    return out


def state_probabilities(thetas: np.ndarray, data: Packed, *, filtered: bool = False) -> np.ndarray:
    """(draws, rows, states), given all of a subject's data or only the data so far; zeros if impossible."""
    out = np.empty((len(thetas), data.rows, data.states))
    sweep(FILTERED if filtered else SMOOTHED, thetas, data, out)
    return out


def viterbi(theta: np.ndarray, data: Packed) -> np.ndarray:
    """(rows,): each subject's likeliest path, with states from 0."""
    out = np.zeros((1, data.rows))
    sweep(VITERBI, theta[None], data, out)
    return out[0].astype(np.int8)


def sample_paths(thetas: np.ndarray, data: Packed, rng: np.random.Generator) -> np.ndarray:
    """(draws, rows): for each draw, one path for each subject given that subject's data."""
    out = rng.random((len(thetas), data.rows))
    sweep(SAMPLED, thetas, data, out)
    return out.astype(np.int8)
