"""The varying model that a set of options asks for: what varies, and through which basis."""

from collections.abc import Mapping

import numpy as np
from numpyro.distributions import Distribution

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.covariance.basis import GaussianBasis, Link
from bigspatial_jax.covariance.bessel import VARYING_SMOOTHNESS
from bigspatial_jax.data.design import Design
from bigspatial_jax.data.observations import Observations
from bigspatial_jax.models.base import Model
from bigspatial_jax.models.bumps import joined, place_bumps
from bigspatial_jax.models.stationary.model import BY_AXES, StationaryModel
from bigspatial_jax.models.stationary.stretch import AxesStretch, VolumeStretch
from bigspatial_jax.models.varying.covariance import VaryingModel
from bigspatial_jax.models.varying.options import TYPICAL_SPREAD
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import priors
from bigspatial_jax.posterior.covariance_model import AbstractCovarianceModel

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
    directed = within.stretch is not None and not isinstance(within.stretch, VolumeStretch)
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
