"""Names for parameters, and the labelled arrays that PyMC and ArviZ show."""

from typing import NamedTuple

import numpy as np

from bayes_lotox.kernels.layout import FREE
from bayes_lotox.model.design import Design
from bayes_lotox.model.given import regressions_of
from bayes_lotox.model.parameters import INITIAL, TRANSITION


class Variable(NamedTuple):
    positions: np.ndarray  # in theta, with one axis for each dimension
    coords: dict[str, list]


def cell_names(design: Design, regression: int) -> list[str]:
    """The free cells of a regression, in the order of theta."""
    rows, columns = np.nonzero(design.form.roles[regression] == FREE)
    if regression == INITIAL:
        return [f"{u + 1} vs 1" for u in columns]
    if regression == TRANSITION:
        return [f"{v + 1} to {u + 1}" for v, u in zip(rows, columns, strict=True)]
    causes = list(design.model.dropout.causes) if design.model.dropout else []
    return [f"{causes[c - 1]} from {u + 1}" for u, c in zip(rows, columns, strict=True)]


def variables(design: Design) -> dict[str, Variable]:
    """What varies, without the structural zeros and ones on which diagnostics are undefined."""
    form = design.form
    positions = form.split(np.arange(form.size))
    varies = np.repeat(np.array(form.categories) > 1, form.categories)
    categories = [f"{item}={label}" for item, labels in design.panel.categories.items() for label in labels]
    coords: dict[str, list] = {
        "state": list(range(1, form.states + 1)),
        "category": np.array(categories)[varies].tolist(),
    }
    found = {"response": Variable(positions.log_response[:, varies], coords)}
    for number, name in regressions_of(design):
        if cells := cell_names(design, number):
            coords = {f"{name}_term": list(design.terms(number)), ("contrast", "move", "exit")[number]: cells}
            found[f"{name}_coef"] = Variable(positions.coef(number)[:, form.roles[number] == FREE], coords)
    return found


def names_at(design: Design, mask: np.ndarray, most: int = 6) -> str:
    """The parameters under a mask (size,), in words."""
    names = []
    for name, (positions, coords) in variables(design).items():
        rows, columns = coords.values()
        names += [f"{name}[{rows[i]}, {columns[j]}]" for i, j in np.argwhere(mask[positions])]
    return "; ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
