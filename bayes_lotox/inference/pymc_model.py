"""The PyMC model: the one definition of the posterior."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import special

from bayes_lotox.errors import LotoxError
from bayes_lotox.inference.coordinates import Coordinates
from bayes_lotox.inference.labels import variables
from bayes_lotox.inference.op import forward_algorithm
from bayes_lotox.model.design import Design
from bayes_lotox.model.parameters import REGRESSIONS
from bayes_lotox.model.priors import Priors

STICKS, LOGITS = "response_stick", "standard_logit"

type Dims = tuple[str | None, str | None]  # of the sticks and of the logits


def model_inputs(design: Design, coordinates: Coordinates) -> dict[str, np.ndarray]:
    """Everything that differs between models and data sets, as flat arrays."""
    inputs = {
        "packed_integers": design.packed.integers,
        "packed_floats": design.packed.floats,
        "stick_alpha": coordinates.alpha,
        "stick_beta": coordinates.beta,
        "logit_mean": coordinates.mean,
        "logit_scale": coordinates.scale,
        "map_rows": coordinates.to_theta.row.astype(np.int64),
        "map_columns": coordinates.to_theta.col.astype(np.int64),
        "map_weights": coordinates.to_theta.data,
        "theta_origin": np.zeros(design.form.size),
    }
    return {name: np.ascontiguousarray(value) for name, value in inputs.items()}


def declare_priors(inputs: dict[str, Any], dims: Dims = (None, None)) -> Any:
    """Add the priors to the current model, and return theta."""
    stick = pm.Beta(STICKS, inputs["stick_alpha"], inputs["stick_beta"], dims=dims[0])
    logit = pm.Normal(LOGITS, inputs["logit_mean"], inputs["logit_scale"], dims=dims[1])
    values = pt.concatenate([pt.log(stick), pt.log1p(-stick), logit])
    terms = inputs["map_weights"] * values[inputs["map_columns"]]
    return inputs["theta_origin"][inputs["map_rows"]].inc(terms)


def declare_posterior(inputs: dict[str, Any], dims: Dims = (None, None)) -> Any:
    """Add the priors and the likelihood to the current model, and return theta."""
    theta = declare_priors(inputs, dims)
    log_likelihood, _ = forward_algorithm(theta, inputs["packed_integers"], inputs["packed_floats"])
    pm.Potential("likelihood", log_likelihood)
    return theta


def build(design: Design) -> pm.Model:
    """The posterior, with probabilities and coefficients in the user's units as named deterministics."""
    coordinates = Coordinates.of(design.form, design.model.priors or Priors())
    shown = variables(design)
    coords: dict[str, Any] = {"stick": range(len(coordinates.sticks)), "logit": range(len(coordinates.mean))}
    for variable in shown.values():
        coords |= variable.coords
    with pm.Model(coords=coords) as model:
        inputs = {
            name: pytensor.shared(value, name=name)
            for name, value in model_inputs(design, coordinates).items()
        }
        theta = declare_posterior(inputs, ("stick", "logit"))
        for name, (positions, axes) in shown.items():
            values = theta[positions.ravel()].reshape(positions.shape)
            if name == "response":
                values = pt.exp(values)
            elif (coding := design.codings[REGRESSIONS.index(name.removesuffix("_coef"))]).spec is not None:
                values = (coding.to_user_units()[:, :, None] * values[None]).sum(axis=1)
            pm.Deterministic(name, values, dims=tuple(axes))
    return model


def initial_values(design: Design, theta: np.ndarray) -> dict[str, np.ndarray]:
    coordinates = Coordinates.of(design.form, design.model.priors or Priors())
    odds, logits = np.split(coordinates.point(theta), [len(coordinates.sticks)])
    return {STICKS: special.expit(odds), LOGITS: logits}


def thetas_of(design: Design, idata: Any) -> np.ndarray:
    """(chains, draws, size) from the draws that any sampler made of `build`'s model."""
    coordinates = Coordinates.of(design.form, design.model.priors or Priors())
    found = idata["posterior"].data_vars if "posterior" in idata else {}
    sizes = [found[name].shape[-1] if name in found else None for name in (STICKS, LOGITS)]
    if sizes != [len(coordinates.sticks), len(coordinates.mean)]:
        raise LotoxError(f"The draws need {STICKS} and {LOGITS} from to_pymc of this same model and panel.")
    sticks = np.clip(found[STICKS].to_numpy(), 1e-300, 1 - 1e-16)
    points = np.concatenate([special.logit(sticks), found[LOGITS].to_numpy()], axis=-1)
    return coordinates.theta(points.reshape(-1, points.shape[-1])).reshape(*points.shape[:2], -1)
