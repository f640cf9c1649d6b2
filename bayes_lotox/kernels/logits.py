"""Multinomial logits over the tiles of one chunk: probabilities, gradient and information.

`probability` and `count` are lanes (tiles, rows, columns).
"""

from typing import Any

from bayes_lotox.kernels.compiling import inner
from bayes_lotox.kernels.lane_math import exp
from bayes_lotox.kernels.lane_memory import after
from bayes_lotox.kernels.lanes import lane_sum, maximum, splat
from bayes_lotox.kernels.layout import FORBIDDEN, FREE, Tiles


@inner
def fill_softmax(part: Tiles, chunk: int, theta: Any, probability: Any, count: Any) -> None:
    """Compute the probabilities, and clear the counts."""
    first, cells = part.chunk_tile[chunk], part.rows * part.columns
    for tile in range(part.chunk_tile[chunk + 1] - first):
        design = part.design + (first + tile) * part.width
        coef = after(theta, part.coef_at + part.tile_group[first + tile] * part.width * cells)
        for row in range(part.rows):
            at = row * part.columns
            result = probability + (tile * cells + at)
            largest = splat(-1e300)
            for m in range(part.columns):
                logit = splat(-1e300 if part.role[at + m] == FORBIDDEN else coef[at + m])
                for q in range(1, part.width):
                    logit += design[q] * coef[q * cells + at + m]
                result[m] = logit
                largest = maximum(largest, logit)
            total = splat(0.0)
            for m in range(part.columns):
                result[m] = exp(result[m] - largest)
                total += result[m]
            inverse = 1.0 / total
            for m in range(part.columns):
                result[m] *= inverse
                count[tile * cells + at + m] = splat(0.0)


@inner
def add_scores(
    part: Tiles,
    chunk: int,
    probability: Any,
    count: Any,
    work: Any,
    gradient: Any,
    totals: Any,
    information: Any,
    with_information: bool,
) -> None:
    """Add to the gradient, to each cell's total count and, if asked, to the complete-data information.

    The information is (groups, rows, columns × width, columns × width), lower triangle of free columns.
    """
    first, cells = part.chunk_tile[chunk], part.rows * part.columns
    tiles = part.chunk_tile[chunk + 1] - first
    span = 1 if part.groups > 1 else tiles  # tiles in a run that shares coefficients
    row_count, curvature = work, work + span
    side = part.columns * part.width
    start = 0
    while start < tiles:
        group = part.tile_group[first + start]
        design = part.design + (first + start) * part.width
        for row in range(part.rows):
            at = row * part.columns
            p, n = probability + (start * cells + at), count + (start * cells + at)
            coef_at = part.coef_at + group * part.width * cells + at
            block = after(information, part.information_at + (group * part.rows + row) * side * side)
            for i in range(span):
                total = splat(0.0)
                for m in range(part.columns):
                    total += n[i * cells + m]
                row_count[i] = total
            for m in range(part.columns):
                for q in range(part.width):
                    score, total = splat(0.0), splat(0.0)
                    for i in range(span):
                        score += design[i * part.width + q] * (
                            n[i * cells + m] - row_count[i] * p[i * cells + m]
                        )
                        total += n[i * cells + m]
                    gradient[coef_at + q * cells + m] += lane_sum(score)
                    totals[coef_at + q * cells + m] += lane_sum(total)
                if not with_information or part.role[at + m] != FREE:
                    continue
                for other in range(m + 1):
                    if part.role[at + other] != FREE:
                        continue
                    same = 1.0 if other == m else 0.0
                    for i in range(span):
                        curvature[i] = row_count[i] * p[i * cells + m] * (same - p[i * cells + other])
                    for q in range(part.width):
                        for s in range(q + 1):
                            total = splat(0.0)
                            for i in range(span):
                                total += (
                                    curvature[i] * design[i * part.width + q] * design[i * part.width + s]
                                )
                            value = lane_sum(total)
                            block[(m * part.width + q) * side + other * part.width + s] += value
                            if s != q:
                                block[(m * part.width + s) * side + other * part.width + q] += value
        start += span
