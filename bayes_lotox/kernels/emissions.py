"""From response probabilities to each pattern's emissions, and from its state weights back to counts.

The tables `emission` and `weight` are doubles (quads, patterns, QUAD): a pattern's states lie together in
fours, the last four padded.
"""

from typing import Any

from bayes_lotox.kernels.compiling import inner
from bayes_lotox.kernels.lane_math import exp
from bayes_lotox.kernels.lane_memory import QUAD, gather_quads, load_integers, scatter_add_quads
from bayes_lotox.kernels.lanes import lane_sum, maximum, splat, where
from bayes_lotox.kernels.layout import Layout


@inner
def fill_emissions(data: Layout, log_response: Any, emission: Any, shift: Any, work: Any) -> None:
    """Into a table of zeros. Each pattern is scaled by exp(-shift), so that many items cannot underflow."""
    categories, last = data.item_start[data.items], data.states - 1
    for block in range(data.pattern_blocks):
        largest = splat(-1e300)
        for u in range(0, data.quads * QUAD, QUAD):
            a = b = c = d = splat(0.0)
            for j in range(data.items):
                code, first = load_integers(data.patterns, block * data.items + j), data.item_start[j]
                for i in range(first, data.item_start[j + 1]):
                    hit = code == i - first
                    a = where(hit, a + log_response[u * categories + i], a)
                    b = where(hit, b + log_response[min(u + 1, last) * categories + i], b)
                    c = where(hit, c + log_response[min(u + 2, last) * categories + i], c)
                    d = where(hit, d + log_response[min(u + 3, last) * categories + i], d)
            work[u], work[u + 1], work[u + 2], work[u + 3] = a, b, c, d
            largest = maximum(maximum(largest, maximum(a, b)), maximum(c, d))
        shift[block] = largest
        for u in range(data.states):
            work[u] = exp(work[u] - largest)
        for quad in range(data.quads):
            table = emission + (quad * data.pattern_blocks + block) * QUAD
            scatter_add_quads(table, data.each_lane, work + quad * QUAD)


@inner
def count_responses(data: Layout, weight: Any, counts: Any) -> None:
    """Expected counts (states, categories), which are the gradient in the log response probabilities."""
    categories, blocks, last = data.item_start[data.items], data.pattern_blocks, data.states - 1
    for block in range(data.quads * blocks):  # in place, from fours to lanes
        gather_quads(weight + block * QUAD, data.each_lane, weight + block * QUAD)
    for u in range(0, data.quads * QUAD, QUAD):
        for j in range(data.items):
            first = data.item_start[j]
            for i in range(first, data.item_start[j + 1]):
                a = b = c = d = splat(0.0)
                for block in range(blocks):
                    hit = load_integers(data.patterns, block * data.items + j) == i - first
                    at = weight + (u * blocks + block * QUAD)
                    a, b = where(hit, a + at[0], a), where(hit, b + at[1], b)
                    c, d = where(hit, c + at[2], c), where(hit, d + at[3], d)
                # From the last state down, so that a real state overwrites the padding.
                counts[min(u + 3, last) * categories + i] = lane_sum(d)
                counts[min(u + 2, last) * categories + i] = lane_sum(c)
                counts[min(u + 1, last) * categories + i] = lane_sum(b)
                counts[u * categories + i] = lane_sum(a)
