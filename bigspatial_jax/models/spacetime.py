"""Parameters of fields that change with time: continuously, or from one step to the next."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.linalg import block_diag
from jaxtyping import Float
from numpyro.distributions import Distribution

from bigspatial_jax.covariance.anisotropy import Transformed
from bigspatial_jax.covariance.base import AbstractCovariance
from bigspatial_jax.covariance.spacetime import Gneiting, Separable
from bigspatial_jax.covariance.stationary import Matern
from bigspatial_jax.models import priors
from bigspatial_jax.models.covariance_model import AbstractCovarianceModel, Labels
from bigspatial_jax.models.draws import Draws
from bigspatial_jax.models.parameters import Values
from bigspatial_jax.models.priors import Scales
from bigspatial_jax.models.stationary import StationaryModel


class _AbstractInTime(AbstractCovarianceModel):
    within: eqx.AbstractVar[AbstractCovarianceModel]

    def report(self, draws: Draws) -> Draws:
        return self.within.report(draws)

    def labels(self, name: str) -> Labels:
        return self.within.labels(name)


class SpaceTimeModel(_AbstractInTime):
    """`within` in a space of this `dimension`, times an exponential in time; or else `gneiting`.

    `span` is the time that the data cover.
    """

    within: StationaryModel
    gneiting: bool = eqx.field(static=True)
    dimension: int = eqx.field(static=True)
    span: float = eqx.field(static=True)

    def default_priors(self, scales: Scales) -> dict[str, Distribution]:
        chosen = {"time_range": priors.time_range_prior(self.span)}
        chosen |= {"interaction": dist.Uniform(0.0, 1.0)} if self.gneiting else {}
        return self.within.default_priors(scales) | chosen

    def guesses(self, scales: Scales) -> list[dict[str, np.ndarray]]:
        return [
            guess | {"time_range": np.asarray(fraction * self.span)}
            for fraction in (0.02, 0.3)
            for guess in self.within.guesses(scales)
        ]

    def build(self, values: Values) -> AbstractCovariance:
        if not self.gneiting:
            return Separable(self.within.build(values), Matern(1.0, values["time_range"]))
        own = values["time_range"], values["interaction"], self.within.smoothness_at(values)
        transform = block_diag(self.within.in_ranges(values, self.dimension), jnp.ones((1, 1)))
        return Transformed(Gneiting(values["variance"], 1.0, *own), transform)

    def describe(self) -> str:
        return f"{self.within.describe()}, {'Gneiting' if self.gneiting else 'separable'} in time"

    def metric(self, values: Values) -> Float[np.ndarray, "k d"]:
        in_space = self.within.in_ranges(values, self.dimension)
        return np.asarray(block_diag(in_space, 1 / values["time_range"]))


class EvolvingModel(_AbstractInTime):
    """The dynamic model's parameters: the field's at one time, and how it and a level persist."""

    within: AbstractCovarianceModel

    def default_priors(self, scales: Scales) -> dict[str, Distribution]:
        return self.within.default_priors(scales) | {
            "persistence": dist.Uniform(-1.0, 1.0),
            "level_persistence": dist.Uniform(-1.0, 1.0),
            "level_variance": priors.nugget_prior(scales),
        }

    def guesses(self, scales: Scales) -> list[dict[str, np.ndarray]]:
        own = {"persistence": 0.5, "level_persistence": 0.5, "level_variance": scales.variance / 3}
        return [
            guess | {name: np.asarray(value) for name, value in own.items()}
            for guess in self.within.guesses(scales)
        ]

    def build(self, values: Values) -> AbstractCovariance:
        """The covariance in space alone."""
        return self.within.build(values)

    def describe(self) -> str:
        return f"{self.within.describe()}, dynamic"
