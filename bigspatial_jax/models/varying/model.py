"""A Matérn whose parameters vary smoothly, shrunk towards a stationary one (Katzfuss 2013)."""

from collections.abc import Collection, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.covariance.base import AbstractCovariance
from bigspatial_jax.covariance.basis import BasisField, GaussianBasis, Link
from bigspatial_jax.covariance.bessel import VARYING_SMOOTHNESS
from bigspatial_jax.covariance.ellipses import AxesKernel, StretchedKernel
from bigspatial_jax.covariance.fields import AbstractField, ConstantField
from bigspatial_jax.covariance.nonstationary import NonstationaryMatern
from bigspatial_jax.data import Design, Observations, Scales
from bigspatial_jax.models.base import Model
from bigspatial_jax.models.bumps import joined, place_bumps
from bigspatial_jax.models.stationary.model import BY_AXES, StationaryModel
from bigspatial_jax.models.stationary.stretch import AxesStretch, VolumeStretch
from bigspatial_jax.models.stationary.unlike import UnlikeStretch
from bigspatial_jax.models.varying.options import TYPICAL_SPREAD
from bigspatial_jax.models.varying.tabulated import with_table
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Draws, Values, priors
from bigspatial_jax.posterior.covariance_model import (
    AbstractCovarianceModel,
    AbstractWrapper,
    Labels,
    LevelSizes,
    Shrunk,
    level_numbers,
)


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

    def smooth(self) -> bool:
        return "smoothness" in self.vary or self.within.smooth()

    def probed(self) -> Collection[str]:
        return {"range" if name in BY_AXES[:2] else name for name in self.vary}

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
        shape = self.within.kernel(values, self.basis.centres.shape[1])
        ellipse = self._field(values, "anisotropy", 0.0) if "anisotropy" in self.vary else None
        return StretchedKernel(self._field(values, "range", 1.0), shape, ellipse, self.axes)

    def build(self, values: Values) -> AbstractCovariance:
        smoothness: Any = self.within.smoothness_at(values)
        if "smoothness" in self.vary:
            smoothness = self._field(values, "smoothness", jnp.asarray(smoothness))
        variance = self._field(values, "variance", values["variance"])
        return NonstationaryMatern(variance, self._kernel(values), smoothness)

    def nugget(self, values: Values) -> AbstractField:
        return self._field(values, "nugget", values["nugget"])

    def tabulated(self, sites: Float[Array, "n e"]) -> tuple[AbstractCovarianceModel, Array]:
        return with_table(self, self.basis, sites)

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


_MANY_BUMPS = 64


def varying_model(
    within: StationaryModel, options: Options, design: Design, data: Observations
) -> AbstractCovarianceModel:
    """The stationary model `within`, made to vary. Several responses vary by their loadings."""
    if design.responses:
        return within
    vary = _what_varies(within, options)
    bumps = place_bumps(options, design, data)
    names = design.varying_names
    centres, widths, levels = joined(bumps, data.rows.positions.shape[1])
    levels += (("covariates", len(names)),) * bool(names)
    if not levels:
        raise InputError("With no basis and no vary_with, nothing varies; use model stationary.")
    basis = GaussianBasis(centres, widths, len(names))
    given = within.default_priors(data.scales()) | options.priors
    links = tuple((name, _link(name, given, options)) for name in vary)
    axes = getattr(within.stretch, "axes", None)
    # Nearby sites mostly show variance and range as one roughness, which the variance can carry.
    costly = not options.vary and dict(levels).get("fine", 0) > _MANY_BUMPS
    coarse = tuple(name for name in vary if costly and name not in ("variance", "nugget"))
    return VaryingModel(within, basis, axes, vary, coarse, levels, names, links)


def _what_varies(within: StationaryModel, options: Options) -> tuple[str, ...]:
    directed = within.stretch is not None and not isinstance(
        within.stretch, VolumeStretch | UnlikeStretch
    )
    vary = set(options.vary or ["variance", "range", "nugget", *["anisotropy"] * directed])
    by_axes = isinstance(within.stretch, AxesStretch)
    for name in sorted(vary & {"anisotropy", *BY_AXES}):
        if not directed:
            raise InputError(
                f"{name} can vary only in an anisotropic model on the plane or the sphere."
            )
        if name in BY_AXES and not by_axes:
            raise InputError(f"On the whole globe there is no one {name}; vary anisotropy instead.")
    if by_axes:
        vary |= set(BY_AXES if "anisotropy" in vary else BY_AXES[:2] if "range" in vary else ())
        vary -= {"anisotropy", "range"}
    if not options.vary:
        # A known value is known everywhere, unless the user says that it varies.
        vary -= {*options.fix, *["anisotropy"] * bool({"angle", "log_stretch"} & {*options.fix})}
        if not vary:
            raise InputError("All that would vary is fixed. Name what varies with vary.")
    if "nugget" in vary and not np.any(options.fix.get("nugget", 1.0)):
        raise InputError("A nugget that is fixed at 0 cannot vary.")
    return tuple(name for name in TYPICAL_SPREAD if name in vary)


def _link(name: str, given: Mapping[str, object], options: Options) -> Link:
    """A bounded parameter keeps everywhere to the bounds of its prior."""
    if name not in ("angle", "smoothness"):
        return "identity" if name == "anisotropy" else "log"
    if not isinstance(given.get(name), Distribution | None):
        raise InputError(f"The prior of {name} must be a numpyro distribution.")
    if name == "angle":
        bounds = priors.bounds(given[name])
        return bounds if name not in options.fix and np.isfinite(bounds).all() else "identity"
    low, high = priors.bounds(given.get(name, priors.smoothness_prior()))
    if low < VARYING_SMOOTHNESS[0] or high > VARYING_SMOOTHNESS[1]:
        raise InputError(
            f"A smoothness that varies needs a prior within {VARYING_SMOOTHNESS}, such as "
            f"Uniform(0.05, 2)."
        )
    if not low < (options.matern_smoothness() or 1e-9 + low) < high:
        raise InputError(f"A smoothness that varies must be set between {low:g} and {high:g}.")
    return low, high


MODEL = Model(varying_model)
