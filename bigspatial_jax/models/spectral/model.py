"""The dimension-expansion model that a fit's options describe."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from bigspatial_jax.covariance.basis import (
    AbstractBasis,
    BisquareBasis,
    ExponentialBasis,
    GaussianBasis,
)
from bigspatial_jax.data import Design, Observations
from bigspatial_jax.geometry.sphere import east_and_north
from bigspatial_jax.models.base import Model
from bigspatial_jax.models.bumps import joined, place_bumps
from bigspatial_jax.models.spectral.collapsed_priors import CollapsedModel
from bigspatial_jax.models.spectral.covariance import SpectralModel
from bigspatial_jax.models.spectral.options import SpectralOptions
from bigspatial_jax.models.spectral.scheme import SCHEME, formulas
from bigspatial_jax.models.stationary.model import StationaryModel
from bigspatial_jax.options.assembly import Options

_KINDS = {"gaussian": GaussianBasis, "exponential": ExponentialBasis, "bisquare": BisquareBasis}
# In widths of a Gaussian at the same spacing: how far each kind must reach to overlap as much.
_REACH = {"gaussian": 1.0, "exponential": 1.0, "bisquare": 2.0}
_PROBES = 256


def spectral_model(
    within: StationaryModel, options: Options, design: Design, data: Observations
) -> SpectralModel:
    """The stationary model `within`, in more dimensions."""
    own = options.of(SpectralOptions)
    kind = own.basis_kind or "gaussian"
    bumps = place_bumps(options, design, data, None, partial(_sizes, own), _REACH[kind])
    centres, widths, levels = joined(bumps, data.rows.positions.shape[1])
    basis = _KINDS[kind](centres, widths)  # type: ignore[abstract]
    sites = np.random.default_rng(0).permutation(data.rows.positions)[:_PROBES]
    values, slopes = map(np.asarray, _with_slopes(basis, jnp.asarray(sites)))
    frames = np.tile(np.eye(sites.shape[1]), (len(sites), 1, 1))
    frames = east_and_north(sites) if design.lonlat else frames
    extra = own.extra_dimensions or 1
    model = CollapsedModel if options.collapsed else SpectralModel
    return model(within, basis, values, slopes @ frames.mT, frames, extra, levels)


def _sizes(options: SpectralOptions, n: int) -> list[int]:
    """An extra dimension acts through its slope, so it needs more functions than a parameter."""
    total = options.basis or min(n, int(np.clip(n // 30, 12, 100)))
    if options.basis_kind != "bisquare" or options.basis_width:
        return [total]
    coarser = [size for size in (round(total / 13), round(3 * total / 13)) if size >= 3]
    return [*coarser, total - sum(coarser)]


@jax.jit
def _with_slopes(basis: AbstractBasis, sites: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(lambda site: (basis.bumps(site), jax.jacfwd(basis.bumps)(site)))(sites)


MODEL = Model(spectral_model, schemes=[SCHEME], formulas=formulas)
