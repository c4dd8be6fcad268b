"""Where a fit's options put the functions of a basis."""

import numpy as np
from jaxtyping import Float

from bigspatial_jax.errors import InputError
from bigspatial_jax.geometry.bases import bump_widths, level_sizes
from bigspatial_jax.geometry.knots import place_knots, place_knots_on_sphere
from bigspatial_jax.geometry.sites import as_sites
from bigspatial_jax.models.covariance_model import LevelSizes
from bigspatial_jax.models.observations import Observations
from bigspatial_jax.workflow.design import Design
from bigspatial_jax.workflow.options import Options

Levels = dict[str, tuple[Float[np.ndarray, "k d"], Float[np.ndarray, " k"]]]

# For an approximation whose curvature takes two gradients a parameter.
_FEW_BUMPS = 12
_NAMES = ((), ("space",), ("coarse", "fine"), ("coarse", "middle", "fine"))
# In widths of a Gaussian at the same spacing: how far each kind must reach to overlap as much.
_REACH = {"gaussian": 1.0, "exponential": 1.0, "bisquare": 2.0}


def place_bumps(
    options: Options, design: Design, data: Observations, default: int | None = None
) -> Levels:
    """The centres and widths at each level. A basis that the user shapes has one level.

    A `default` number of them replaces the one that follows from the number of sites.
    """
    if np.ndim(options.basis):
        levels = [np.unique(design.embed(as_sites(options.basis, len(options.coords))), axis=0)]
    else:
        places = np.unique(data.rows.positions, axis=0)
        if (options.basis or 0) > len(places):
            raise InputError(f"basis is {options.basis}, but there are only {len(places)} sites.")
        place = place_knots_on_sphere if options.lonlat else place_knots
        sizes = _sizes(options, len(places))
        if default is not None and options.basis is None:
            sizes = [min(default, len(places))]
        levels = [place(places, size, "kmeans") for size in sizes]
    diameter, reach = data.scales().diameter, _REACH[options.basis_kind or "gaussian"]

    def widths(centres: np.ndarray) -> np.ndarray:
        return np.ones(len(centres)) * (
            options.basis_width or reach * bump_widths(centres, diameter)
        )

    return {n: (each, widths(each)) for n, each in zip(_NAMES[len(levels)], levels, strict=True)}


def joined(
    bumps: Levels, dimension: int
) -> tuple[Float[np.ndarray, "k d"], Float[np.ndarray, " k"], LevelSizes]:
    """The centres and widths of all the levels, which may be none; and the levels' sizes."""
    centres = np.concatenate([np.zeros((0, dimension)), *(each for each, _ in bumps.values())])
    widths = np.concatenate([[], *(each for _, each in bumps.values())])
    return centres, widths, tuple((name, len(level[0])) for name, level in bumps.items())


def _sizes(options: Options, n: int) -> list[int]:
    sizes = level_sizes(n, options.basis)
    if options.basis is None and not options.near_parent and sizes[-1] > _FEW_BUMPS:
        return [_FEW_BUMPS]
    if options.model == "spectral":
        # An extra dimension acts through its slope, so it needs more functions than a parameter.
        total = options.basis or min(n, int(np.clip(n // 30, 12, 100)))
        if options.basis_kind != "bisquare" or options.basis_width:
            return [total]
        coarser = [size for size in (round(total / 13), round(3 * total / 13)) if size >= 3]
        return [*coarser, total - sum(coarser)]
    return sizes[-1:] if options.basis_width else sizes
