"""Giving states the same numbers in every draw, within what the constraints allow."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import linear_sum_assignment

from bayes_lotox.model.parameters import Form


def _symmetries(allowed: np.ndarray) -> list[np.ndarray]:
    """Masks [new, old] such that the permutations inside any of them are all that keep the constraints.

    States that can be swapped freely form a class; what remains is to list the ways to map classes.
    """
    k = len(allowed)

    def swappable(a: int, b: int) -> bool:
        order = np.arange(k)
        order[[a, b]] = b, a
        return np.array_equal(allowed[np.ix_(order, order)], allowed)

    leader = np.array([next(a for a in range(b + 1) if swappable(a, b)) for b in range(k)])
    classes = [np.flatnonzero(leader == a) for a in np.unique(leader)]

    def complete(images: list[int]) -> Iterator[np.ndarray]:
        if len(images) == len(classes):
            mask = np.zeros((k, k), bool)
            for members, image in zip(classes, images, strict=True):
                mask[np.ix_(members, classes[image])] = True
            yield mask
            return
        new = np.concatenate(classes[: len(images) + 1])
        for image in (image for image in range(len(classes)) if image not in images):
            old = np.concatenate([classes[i] for i in [*images, image]])
            if np.array_equal(allowed[np.ix_(old, old)], allowed[np.ix_(new, new)]):
                yield from complete([*images, image])

    return list(complete([]))


def best_orders(costs: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """For each cost matrix [new, old], the cheapest order of old states that keeps the constraints."""
    masks, positions = _symmetries(allowed), np.arange(len(allowed))
    orders = np.empty(costs.shape[:2], int)
    for d, cost in enumerate(costs):
        candidates = [linear_sum_assignment(np.where(mask, cost, np.inf))[1] for mask in masks]
        orders[d] = min(candidates, key=lambda order: cost[positions, order].sum())
    return orders


def severity_order(form: Form, theta: np.ndarray) -> np.ndarray:
    """The order from least to most toxic, or the nearest that the constraints allow."""
    rank = np.argsort(np.argsort(form.severity(theta), kind="stable"))
    return best_orders((np.arange(form.states)[:, None] - rank)[None] ** 2.0, form.allowed)[0]


def match(form: Form, thetas: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Permute each draw (draws, size) to the reference, by Hellinger distance of response probabilities."""
    overlap = np.sqrt(form.response(reference)) @ np.sqrt(form.response(thetas)).transpose(0, 2, 1)
    orders, which = np.unique(best_orders(-overlap, form.allowed), axis=0, return_inverse=True)
    matched = np.empty_like(thetas)
    for number, order in enumerate(orders):
        matched[which == number] = form.permute(thetas[which == number], order)
    return matched
