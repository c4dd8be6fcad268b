"""A Matérn whose ranges, and perhaps variance, are constant within each of some given regions."""

import equinox as eqx
import jax
import numpy as np
from numpyro.distributions import Distribution

from bigspatial_jax.covariance.base import AbstractCovariance
from bigspatial_jax.covariance.fields import RegionField
from bigspatial_jax.covariance.nonstationary import NonstationaryMatern
from bigspatial_jax.models.covariance_model import AbstractCovarianceModel, Draws, Labels
from bigspatial_jax.models.parameters import Values
from bigspatial_jax.models.priors import Scales
from bigspatial_jax.models.stationary import StationaryModel


class RegionalModel(AbstractCovarianceModel):
    """The parameters of `within`, with a leading axis of regions for those that `vary`.

    "range" varies the anisotropy too. A site's last entry is the number of its region.
    """

    within: StationaryModel
    regions: tuple[str, ...] = eqx.field(static=True)
    vary: tuple[str, ...] = eqx.field(static=True)
    dimension: int = eqx.field(static=True)

    def _varies(self, name: str) -> bool:
        if name in ("smoothness", "nugget", "knots", "n_knots"):
            return False
        return ("variance" if name == "variance" else "range") in self.vary

    def default_priors(self, scales: Scales) -> dict[str, Distribution]:
        return {
            name: prior.expand((len(self.regions),)) if self._varies(name) else prior
            for name, prior in self.within.default_priors(scales).items()
        }

    def guesses(self, scales: Scales) -> list[dict[str, np.ndarray]]:
        return self.within.guesses(scales)

    def build(self, values: Values) -> AbstractCovariance:
        axes = {name: 0 if self._varies(name) else None for name in values}
        variances, kernels = jax.vmap(
            lambda own: (own["variance"], self.within.kernel(own, self.dimension)), (axes,)
        )(values)
        smoothness = self.within.smoothness_at(values)
        return NonstationaryMatern(RegionField(variances), RegionField(kernels), smoothness)

    def describe(self) -> str:
        return f"{self.within.describe()}, {' and '.join(self.vary)} by {len(self.regions)} regions"

    def report(self, draws: Draws) -> Draws:
        return self.within.report(draws)

    def labels(self, name: str) -> Labels:
        return ((self.regions,) if self._varies(name) else ()) + self.within.labels(name)
