"""Gaussian noise, on the response itself or on its logarithm or square root."""

from typing import Any, Self

import equinox as eqx
import numpy as np
import pandas as pd

from bigspatial_jax.base.abilities import Ability
from bigspatial_jax.families.base import AbstractLikelihood, Distributions
from bigspatial_jax.families.mixture import Mixture
from bigspatial_jax.families.options import FamilyOptions
from bigspatial_jax.families.rescaled import SCALES, Rescaled
from bigspatial_jax.io import columns

# The default prior's sd, in sds of the response for one sd of a covariate: as good as flat.
_WIDTH = 1000.0


class Gaussian(AbstractLikelihood):
    """Its noise is the nugget, so what is predicted as η is the measurement itself."""

    takes, offers = ("transform",), (Ability.GAUSSIAN,)

    transform: str | None = eqx.field(static=True, default=None)

    @classmethod
    def chosen(cls, options: FamilyOptions) -> Self:
        return cls(options.transform)

    def modelled(self, series: pd.Series, values: np.ndarray) -> np.ndarray:
        return transformed(series, values, self.transform)

    def shown(self, response: np.ndarray, size: Any) -> np.ndarray:
        return response if self.transform is None else SCALES[self.transform].back(response)

    def trend_prior(self, response: np.ndarray, size: Any) -> tuple[float, float, float]:
        return response.mean(), _WIDTH * response.std(), _WIDTH * response.std()

    def distributions(self, predictor: Mixture, size: Any, latent: bool) -> Distributions:
        yield slice(None), Rescaled(predictor, self.transform) if self.transform else predictor

    def expected(self, predictor: np.ndarray, nugget: np.ndarray) -> np.ndarray:
        if self.transform is None:
            return predictor
        return SCALES[self.transform].moments(predictor, nugget)[0]


def transformed(series: pd.Series, values: np.ndarray, transform: str | None) -> np.ndarray:
    """A column's values on the scale on which they are modelled."""
    if transform == "log":
        advice = (
            "Its logarithm cannot be taken; for values of zero, use transform sqrt. Or write a "
            "non-detect as its limit, as in <0.1; or, for true zeros, use family hurdle-lognormal."
        )
        columns.refuse_rows(series, values <= 0, "is not positive", advice)
    elif transform == "sqrt":
        columns.refuse_rows(series, values < 0, "is negative", "Its square root cannot be taken.")
    return values if transform is None else SCALES[transform].forward(values)
