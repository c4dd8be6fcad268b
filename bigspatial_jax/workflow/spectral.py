"""The dimension-expansion model that a fit's options describe."""

import jax
import jax.numpy as jnp
import numpy as np

from bigspatial_jax.covariance.basis import (
    AbstractBasis,
    BisquareBasis,
    ExponentialBasis,
    GaussianBasis,
)
from bigspatial_jax.geometry.sphere import east_and_north
from bigspatial_jax.models.observations import Observations
from bigspatial_jax.models.spectral import SpectralModel
from bigspatial_jax.models.stationary import StationaryModel
from bigspatial_jax.workflow.bases import joined, place_bumps
from bigspatial_jax.workflow.design import Design
from bigspatial_jax.workflow.options import Options

_KINDS: dict[str, type[AbstractBasis]] = {
    "gaussian": GaussianBasis,
    "exponential": ExponentialBasis,
    "bisquare": BisquareBasis,
}
_PROBES = 256


def spectral_model(
    within: StationaryModel, options: Options, design: Design, data: Observations
) -> SpectralModel:
    """The stationary model `within`, in more dimensions."""
    bumps = place_bumps(options, design, data)
    centres, widths, levels = joined(bumps, data.rows.positions.shape[1])
    basis = _KINDS[options.basis_kind or "gaussian"](centres, widths)
    sites = np.random.default_rng(0).permutation(data.rows.positions)[:_PROBES]
    values, slopes = map(np.asarray, _with_slopes(basis, jnp.asarray(sites)))
    frames = np.tile(np.eye(sites.shape[1]), (len(sites), 1, 1))
    frames = east_and_north(sites) if options.lonlat else frames
    extra = options.extra_dimensions or 1
    return SpectralModel(within, basis, values, slopes @ frames.mT, frames, extra, levels)


@jax.jit
def _with_slopes(basis: AbstractBasis, sites: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(lambda site: (basis.bumps(site), jax.jacfwd(basis.bumps)(site)))(sites)
