"""A Matérn whose parameters vary smoothly, shrunk towards a stationary one (Katzfuss 2013)."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from bigspatial_jax.covariance.base import AbstractCovariance
from bigspatial_jax.covariance.basis import BasisField, GaussianBasis, Link
from bigspatial_jax.covariance.ellipses import AxesKernel, StretchedKernel
from bigspatial_jax.covariance.fields import AbstractField, ConstantField
from bigspatial_jax.covariance.nonstationary import NonstationaryMatern
from bigspatial_jax.data.observations import Scales
from bigspatial_jax.models.stationary.model import StationaryModel
from bigspatial_jax.models.stationary.stretch import AxesStretch
from bigspatial_jax.models.varying.options import TYPICAL_SPREAD
from bigspatial_jax.posterior.covariance_model import (
    AbstractWrapper,
    Labels,
    LevelSizes,
    Shrunk,
    level_numbers,
)
from bigspatial_jax.posterior.draws import Draws
from bigspatial_jax.posterior.parameters import Values


class VaryingModel(AbstractWrapper):
    """The parameters of `within` are baselines, about which those in `vary` change.

    The basis has named `levels` of the given sizes. A field's weights are NAME_weights, which
    are standard normal, times NAME_spread, which has an entry for each level. The fields in
    `coarse` leave out the level called "fine". `axes` span the plane of a varying anisotropy, and
    are None on the globe.
    """

    within: StationaryModel
    basis: GaussianBasis
    axes: Float[np.ndarray, "2 d"] | None
    vary: tuple[str, ...] = eqx.field(static=True)
    coarse: tuple[str, ...] = eqx.field(static=True)
    levels: LevelSizes = eqx.field(static=True)
    covariate_names: tuple[str, ...] = eqx.field(static=True)
    links: tuple[tuple[str, Link], ...] = eqx.field(static=True)

    def _levels(self, name: str) -> dict[str, int]:
        left_out = "fine" if name in self.coarse else None
        return {level: size for level, size in self.levels if level != left_out}

    def _level_of(self, name: str) -> np.ndarray:
        return level_numbers(self._levels(name).items())

    def default_priors(self, scales: Scales) -> dict[str, Distribution]:
        chosen = self.within.default_priors(scales)
        for name in self.vary:
            size = len(self._level_of(name))
            shape = (2, size) if name == "anisotropy" else (size,)
            chosen[f"{name}_weights"] = dist.Normal(np.zeros(shape), 1.0)
            typical = np.full(len(self._levels(name)), TYPICAL_SPREAD[name])
            # With a heavier tail, a few outliers can make the nugget swing by many powers of ten.
            chosen[f"{name}_spread"] = dist.Gamma(np.full_like(typical, 2.0), 1 / typical)
        return chosen

    def shrunk(self) -> list[Shrunk]:
        return [
            Shrunk(f"{name}_weights", f"{name}_spread", self._level_of(name)) for name in self.vary
        ]

    def guesses(self, scales: Scales) -> list[dict[str, np.ndarray]]:
        spreads = {f"{name}_spread": np.asarray(TYPICAL_SPREAD[name]) for name in self.vary}
        return [guess | spreads for guess in self.within.guesses(scales)]

    def _weights(self, values: Values, name: str) -> Array:
        own = values[f"{name}_weights"] * values[f"{name}_spread"][self._level_of(name)]
        used = np.concatenate([np.full(n, level in self._levels(name)) for level, n in self.levels])
        return jnp.zeros((*own.shape[:-1], len(used))).at[..., np.flatnonzero(used)].set(own)

    def _field(self, values: Values, name: str, baseline: Array | float) -> AbstractField:
        if name not in self.vary:
            return ConstantField(baseline)
        link = dict(self.links)[name]
        # An angle is in degrees; without bounds, its weights are in radians.
        unit = 180 / np.pi if (name, link) == ("angle", "identity") else 1.0
        return BasisField(baseline, unit * self._weights(values, name), self.basis, link)

    def _kernel(self, values: Values) -> AbstractField:
        stretch = self.within.stretch
        if isinstance(stretch, AxesStretch):
            one, two, angle = (
                self._field(values, name, values[name]) for name in ("range_1", "range_2", "angle")
            )
            return AxesKernel(one, two, angle, stretch.axes)
        return StretchedKernel(
            self._field(values, "range", 1.0),
            self.within.kernel(values, self.basis.centres.shape[1]),
            self._field(values, "anisotropy", 0.0) if "anisotropy" in self.vary else None,
            self.axes,
        )

    def build(self, values: Values) -> AbstractCovariance:
        smoothness = self.within.smoothness_at(values)
        return NonstationaryMatern(
            self._field(values, "variance", values["variance"]),
            self._kernel(values),
            self._field(values, "smoothness", jnp.asarray(smoothness))
            if "smoothness" in self.vary
            else smoothness,
        )

    def nugget(self, values: Values) -> AbstractField:
        return self._field(values, "nugget", values["nugget"])

    def describe(self) -> str:
        through = [f"{len(self.basis.centres)} basis functions"] * bool(len(self.basis.centres))
        through += self.covariate_names
        return f"{self.within.describe()}, varying {'/'.join(self.vary)} by {', '.join(through)}"

    def report(self, draws: Draws) -> Draws:
        shown = {name: value for name, value in draws.items() if not name.endswith("_weights")}
        for name in self.vary if self.covariate_names else ():
            spread = draws[f"{name}_spread"][..., -1:]
            slopes = draws[f"{name}_weights"][..., -len(self.covariate_names) :]
            shown[f"{name}_slope"] = slopes * (spread if slopes.ndim == 3 else spread[..., None])
        return self.within.report(shown)

    def labels(self, name: str) -> Labels:
        if name.endswith("_spread"):
            return (tuple(self._levels(name.removesuffix("_spread"))),)
        if name == "anisotropy_slope":
            return (("axis", "diagonal"), self.covariate_names)
        return (self.covariate_names,) if name.endswith("_slope") else self.within.labels(name)

    def metric(self, values: Values) -> Float[np.ndarray, "k d"] | None:
        metric = self.within.metric(values)
        return None if metric is None else np.pad(metric, ((0, 0), (0, self.basis.covariates)))
