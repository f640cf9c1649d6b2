"""The one kernel: a pass over all subjects that serves EM, the gradient for NUTS and the profiles."""

import ctypes
import math
from typing import Any

import numpy as np
from numba import types

from bayes_lotox.kernels.compiling import c_function, inner, once, publish
from bayes_lotox.kernels.emissions import count_responses, fill_emissions
from bayes_lotox.kernels.lane_memory import QUAD, after, aligned, allocate, as_doubles, load_integers, release
from bayes_lotox.kernels.lanes import LANES, doubles, integers, lane_sum, splat, where
from bayes_lotox.kernels.layout import Layout, Packed, Tiles, unpack, unpack_tiles
from bayes_lotox.kernels.logits import add_scores, fill_softmax
from bayes_lotox.kernels.recursions import Chain, Table, recurse, trace_back, write_rows

# What a pass writes to `out`.
GRADIENT = 0  # (2, size): the gradient, and each coefficient's expected count
EM_STEP = 1  # the same, then the information of regressions with covariates
MAP_STEP = 2  # the same, then the information of all regressions
POINTWISE = 3  # (subjects,) log-likelihoods
FILTERED = 4  # (rows, states)
SMOOTHED = 5  # (rows, states)
VITERBI = 6  # (rows,)
SAMPLED = 7  # (rows,), which holds uniform numbers on entry

_SIGNATURE = types.float64(types.int64, doubles, integers, doubles, doubles)
call_sweep = types.ExternalFunction("bayes_lotox_sweep", _SIGNATURE)  # valid after load_sweep()


@inner
def _table(part: Tiles, memory: Any) -> Table:
    return Table(memory, memory + part.most_tiles * part.rows * part.columns, part.step_tile, part.columns)


@inner
def _write_subjects(data: Layout, block: int, values: Any, shift: Any, out: Any) -> None:
    for lane in range(LANES):
        length = data.lane_length[block * LANES + lane]
        for t in range(length):
            values[lane] += shift[data.step_pattern[(data.block_step[block] + t) * LANES + lane]]
        if length:
            out[data.lane_subject[block * LANES + lane]] = values[lane]


def _sweep(mode: int, theta: Any, ints: Any, floats: Any, out: Any) -> float:
    data = unpack(ints, floats)
    k, patterns, history = (
        data.states,
        data.quads * QUAD * data.pattern_blocks,
        data.states * data.longest + QUAD,
    )
    parts = (
        unpack_tiles(ints, floats, np.int64(0)),
        unpack_tiles(ints, floats, np.int64(1)),
        unpack_tiles(ints, floats, np.int64(2)),
    )
    initial_size = 2 * parts[0].most_tiles * k
    transition_size = 2 * parts[1].most_tiles * k * k
    tables_size = initial_size + transition_size + 2 * parts[2].most_tiles * k * parts[2].columns
    work_size = 2 * (parts[0].most_tiles + parts[1].most_tiles + parts[2].most_tiles) + data.quads * QUAD
    memory = allocate(
        8 * LANES * (tables_size + 2 * patterns + 3 * history + data.pattern_blocks + work_size + 1)
    )
    start = aligned(memory)
    tables = (
        _table(parts[0], start),
        _table(parts[1], start + initial_size),
        _table(parts[2], start + (initial_size + transition_size)),
    )
    emission = start + tables_size
    alpha = emission + 2 * patterns
    chain = Chain(
        tables[0],
        tables[1],
        tables[2],
        emission,
        emission + patterns,
        alpha,
        alpha + history,
        alpha + 2 * history,
    )
    shift = alpha + 3 * history
    work = shift + data.pattern_blocks

    for i in range(2 * patterns + history):
        emission[i] = splat(0.0)  # and the weights, and alpha, whose padding is read
    fill_emissions(data, theta, emission, shift, work)
    total = splat(0.0)
    for i in range(data.pattern_blocks):
        total += data.pattern_count[i] * shift[i]
    scoring = mode <= MAP_STEP
    if scoring:
        for i in range(2 * data.size + (0 if mode == GRADIENT else data.information_size)):
            out[i] = 0.0

    for chunk in range(data.chunks):
        for i in range(3):
            fill_softmax(parts[i], chunk, theta, tables[i].probability, tables[i].count)
        for block in range(data.chunk_block[chunk], data.chunk_block[chunk + 1]):
            log_likelihood = recurse(data, chain, block, mode == VITERBI, scoring or mode == SMOOTHED)
            total += where(load_integers(data.lane_length, block) > 0, log_likelihood, 0.0)
            if mode == POINTWISE:
                work[0] = log_likelihood
                _write_subjects(data, block, as_doubles(work), as_doubles(shift), out)
            elif mode >= VITERBI:
                trace_back(data, chain, block, mode == VITERBI, out)
            elif mode >= FILTERED:
                write_rows(
                    data, block, chain.filtered if mode == FILTERED and parts[2].columns else chain.alpha, out
                )
        for i in range(3 if scoring else 0):
            informative = mode == MAP_STEP or (mode == EM_STEP and parts[i].width > 1)
            totals, information = after(out, data.size), after(out, 2 * data.size)
            add_scores(
                parts[i],
                chunk,
                tables[i].probability,
                tables[i].count,
                work,
                out,
                totals,
                information,
                informative,
            )
    if scoring:
        count_responses(data, chain.weight, out)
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
    out = np.empty((len(thetas), 2, data.size))
    return sweep(GRADIENT, thetas, data, out), out[:, 0]


def expected_counts(theta: np.ndarray, data: Packed) -> np.ndarray:
    """(size,): the expected number of observations behind each response probability and coefficient."""
    out = np.empty((1, 2, data.size))
    sweep(GRADIENT, theta[None], data, out)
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
