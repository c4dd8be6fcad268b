"""A Matérn whose parameters are constant within each of some regions."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from bigspatial_jax.covariance.fields import AbstractField, ConstantField, RegionField
from bigspatial_jax.covariance.nonstationary import LocalMatern, NonstationaryMatern
from bigspatial_jax.covariance.stationary import MaternCorrelation
from bigspatial_jax.data import Design, Observations, Scales
from bigspatial_jax.models.base import Model
from bigspatial_jax.models.regional.options import RegionOptions
from bigspatial_jax.models.stationary.model import StationaryModel
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import AbstractWrapper, Labels, Values, nugget_prior

_OF_THE_KERNEL = ("range_1", "range_2", "angle", "anisotropy", "log_stretch", "axis_range")


class RegionalModel(AbstractWrapper):
    """The parameters of `within`, with a leading axis of regions for those that `vary`.

    "range" varies the anisotropy too. A site's last entry is the number of its region.
    """

    within: StationaryModel
    regions: tuple[str, ...] = eqx.field(static=True)
    vary: tuple[str, ...] = eqx.field(static=True)
    dimension: int = eqx.field(static=True)

    def varies(self, name: str) -> bool:
        """Whether each region has its own value of a parameter."""
        return ("range" if name in _OF_THE_KERNEL else name) in self.vary

    def default_priors(self, scales: Scales) -> dict[str, Distribution]:
        single = self.within.default_priors(scales)
        single.setdefault("nugget", nugget_prior(scales))
        shape = (len(self.regions),)
        return {n: prior.expand(shape) if self.varies(n) else prior for n, prior in single.items()}

    def build(
        self, values: Values, lookup: Callable[[Array], AbstractField] = RegionField
    ) -> NonstationaryMatern:
        """`lookup` makes a field of a value for each region."""
        variance, kernel = map(lookup, self._by_region(values, self.within.kernel))
        return NonstationaryMatern(variance, kernel, self.within.smoothness_at(values))

    def interior(self, values: Values) -> LocalMatern:
        """The same covariance, for sites of one region only."""
        variance, transform = map(RegionField, self._by_region(values, self.within.in_ranges))
        correlation = MaternCorrelation(self.within.smoothness_at(values))
        return LocalMatern(variance, transform, correlation)

    def _by_region(
        self, values: Values, matrix: Callable[[Values, int], Array]
    ) -> tuple[Float[Array, " regions"], Float[Array, "regions d d"]]:
        def own(values: Values) -> tuple[Array, Array]:
            return values["variance"], matrix(values, self.dimension)

        axes = {name: 0 if self.varies(name) else None for name in values}
        return jax.vmap(own, (axes,), axis_size=len(self.regions))(values)

    def describe(self) -> str:
        return f"{self.within.describe()}, {' and '.join(self.vary)} by {len(self.regions)} regions"

    def by_site(self, name: str, value: Array) -> AbstractField:
        return RegionField(value, self.dimension) if self.varies(name) else ConstantField(value)

    def in_ranges(self, values: Values, dimension: int) -> Float[Array, "d d"]:
        """With the first region's anisotropy, and the geometric mean of the ranges."""
        typical = {name: v[0] if self.varies(name) else v for name, v in values.items()}
        for name in values.keys() & {"range", "range_1", "range_2"}:
            typical[name] = np.exp(np.log(values[name]).mean())
        return self.within.in_ranges(typical, dimension)

    def labels(self, name: str) -> Labels:
        return ((self.regions,) if self.varies(name) else ()) + self.within.labels(name)


def _regional(within: Any, options: Options, design: Design, data: Observations) -> RegionalModel:
    vary, labels = options.of(RegionOptions).vary, design.levels[str(design.regions)]
    return RegionalModel(
        within, labels, vary or ("variance", "range"), data.rows.positions.shape[1]
    )


MODEL = Model(_regional)
