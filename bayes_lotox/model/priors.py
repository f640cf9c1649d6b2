"""The priors, which treat all states alike so that relabelling is valid."""

import math
from dataclasses import dataclass, fields

from bayes_lotox.errors import LotoxError


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Weakly informative priors. Intercepts are at the covariates' means; slopes are per standard deviation.

    Response probabilities are Dirichlet(`response`), initial logits zero-sum normal, and the logits of
    moving or leaving, against staying, normal.
    """

    response: float = 0.5
    initial_scale: float = 2.0
    transition_mean: float = -3.0
    transition_scale: float = 2.0
    slope_scale: float = 1.0
    dropout_mean: float = -3.0
    dropout_scale: float = 2.0

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            least, most = (-30, 30) if field.name.endswith("mean") else (0.001, 1000)
            if not isinstance(value, int | float) or not math.isfinite(value) or not least <= value <= most:
                raise LotoxError(
                    f"The prior's {field.name} must be a number from {least} to {most}, not {value!r}."
                )
