"""From response probabilities to each pattern's emissions, and from its state weights back to counts."""

from typing import Any

from bayes_lotox.kernels.compiling import inner
from bayes_lotox.kernels.lanes import exp, lane_sum, load_integers, maximum, splat, where
from bayes_lotox.kernels.layout import Layout


@inner
def fill_emissions(data: Layout, log_response: Any, emission: Any, shift: Any) -> None:
    """emission (states, pattern_blocks) is scaled by exp(-shift), so that many items cannot underflow."""
    categories, blocks = data.item_start[data.items], data.pattern_blocks
    for block in range(blocks):
        largest = splat(-1e300)
        for u in range(data.states):
            total = splat(0.0)
            for j in range(data.items):
                code = load_integers(data.patterns, block * data.items + j)
                first = data.item_start[j]
                term = splat(0.0)
                for c in range(data.item_start[j + 1] - first):
                    term = where(code == c, log_response[u * categories + first + c], term)
                total += term
            emission[u * blocks + block] = total
            largest = maximum(largest, total)
        shift[block] = largest
        for u in range(data.states):
            emission[u * blocks + block] = exp(emission[u * blocks + block] - largest)


@inner
def count_responses(data: Layout, weight: Any, counts: Any) -> None:
    """Expected counts (states, categories), which are the gradient in the log response probabilities."""
    categories, blocks = data.item_start[data.items], data.pattern_blocks
    for u in range(data.states):
        for j in range(data.items):
            first = data.item_start[j]
            for c in range(data.item_start[j + 1] - first):
                total = splat(0.0)
                for block in range(blocks):
                    code = load_integers(data.patterns, block * data.items + j)
                    total += where(code == c, weight[u * blocks + block], 0.0)
                counts[u * categories + first + c] = lane_sum(total)
