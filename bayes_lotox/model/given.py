"""Parameters in the user's units and in the shape of summary.json, to and from theta."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_lotox.data.panel import MISSING, Panel
from bayes_lotox.errors import LotoxError
from bayes_lotox.kernels.layout import FORBIDDEN, REFERENCE
from bayes_lotox.model.design import Design
from bayes_lotox.model.parameters import DROPOUT, INITIAL, REGRESSIONS


def regressions_of(design: Design) -> list[tuple[int, str]]:
    """The regressions that the model has, by number and name."""
    return [
        (number, name) for number, name in enumerate(REGRESSIONS) if number != DROPOUT or design.model.dropout
    ]


def natural(design: Design, theta: np.ndarray) -> np.ndarray:
    """Theta with probabilities in place of their logs, and coefficients in the user's units."""
    values = design.change_units(theta, to_user=True)
    values[..., : design.form.response_size] = np.exp(theta[..., : design.form.response_size])
    return values


def nest(design: Design, values: np.ndarray) -> dict[str, Any]:
    """Lay a vector shaped like theta out as nested lists, with None for NaN and for forbidden moves."""

    def listed(array: np.ndarray) -> Any:
        return np.where(np.isfinite(array), array, None).tolist()  # type: ignore[call-overload]

    form, parts = design.form, design.form.split(values)
    items = zip(design.panel.items, form.item_slices, strict=True)
    nested = {"response": {item: listed(parts.log_response[:, where]) for item, where in items}}
    for number, name in regressions_of(design):
        coef = np.where(form.roles[number] == FORBIDDEN, np.nan, parts.coef(number))
        coef = coef[:, 0] if number == INITIAL else coef
        nested[f"{name}_coef"] = dict(zip(design.terms(number), listed(coef), strict=True))
    return nested


def category_labels(parameters: Mapping[str, Any]) -> dict[str, tuple[str, ...]]:
    """The stated labels of each item, or 0, 1, ..."""
    try:
        stated = parameters.get("categories", {})
        return {
            item: tuple(map(str, stated.get(item) or range(len(table[0]))))
            for item, table in parameters["response"].items()
        }
    except (AttributeError, LookupError, TypeError) as error:
        raise LotoxError(
            'The parameters need "response": for each item, a table of states × categories.'
        ) from error


def with_categories(panel: Panel, parameters: Mapping[str, Any]) -> Panel:
    """The panel with all categories that the parameters have, also those that do not occur in it."""
    wanted, categories, codes = category_labels(parameters), dict(panel.categories), panel.codes.copy()
    for j, (item, labels) in enumerate(panel.categories.items()):
        if item not in wanted:
            raise LotoxError(f"The parameters have no response probabilities for the item {item!r}.")
        if set(labels) <= set(wanted[item]):
            codes[:, j] = np.array([*map(wanted[item].index, labels), MISSING])[codes[:, j]]
            categories[item] = wanted[item]
        elif len(labels) != len(wanted[item]) or item in parameters.get("categories", {}):
            raise LotoxError(
                f"The item {item!r} has the categories {labels}, but the parameters have {wanted[item]}. "
                'State their labels under "categories".'
            )
    return replace(panel, codes=codes, categories=categories)


def to_theta(design: Design, parameters: Mapping[str, Any]) -> np.ndarray:
    """Terms are taken by name where the names are the formula's, and otherwise in order."""

    def array(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
        try:
            result = np.array(value, dtype=float)
        except (TypeError, ValueError):
            result = np.empty(0)
        if result.shape != shape:
            raise LotoxError(f"The parameters' {name} must be numbers of shape {shape}.")
        return result

    form, theta = design.form, np.zeros(design.form.size)
    parts = form.split(theta)
    for item, where in zip(design.panel.items, form.item_slices, strict=True):
        table = array(
            f"response for {item!r}", parameters["response"][item], parts.log_response[:, where].shape
        )
        if not (table >= 0).all() or not np.allclose(table.sum(axis=1), 1, atol=0.02):
            raise LotoxError(
                f"Each state's response probabilities for {item!r} must be at least 0 and sum to 1."
            )
        with np.errstate(divide="ignore"):
            parts.log_response[:, where] = np.log(table / table.sum(axis=1, keepdims=True))
    for number, name in regressions_of(design):
        stated, terms, role = parameters.get(f"{name}_coef", {}), design.terms(number), form.roles[number]
        values = [stated[term] for term in terms] if set(stated) == set(terms) else list(stated.values())
        shape = (len(terms), *role.shape[number == INITIAL :])
        coef = array(f"{name}_coef, for the terms {terms},", values, shape).reshape(form.shapes[number])
        coef = np.where(role == FORBIDDEN, 0, coef - coef[:, role == REFERENCE][..., None])
        if not np.isfinite(coef).all():
            raise LotoxError(
                f"The parameters' {name}_coef must be finite. Fix a move at zero with `forbidden`."
            )
        parts.coef(number)[:] = coef
    return design.change_units(theta, to_user=False)
