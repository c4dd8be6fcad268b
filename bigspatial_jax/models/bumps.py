"""Where a fit's options put the functions of a basis."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from bigspatial_jax.base import Ability, InputError
from bigspatial_jax.data import Design, Observations
from bigspatial_jax.geometry.bases import bump_widths, level_sizes
from bigspatial_jax.geometry.knots import place_knots, place_knots_on_sphere
from bigspatial_jax.geometry.sites import as_sites
from bigspatial_jax.models.options import BasisOptions
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior.covariance_model import LevelSizes

Levels = dict[str, tuple[Float[np.ndarray, "k d"], Float[np.ndarray, " k"]]]

# For an approximation whose curvature takes two gradients a parameter.
_FEW_BUMPS = 12
_NAMES = ((), ("space",), ("coarse", "fine"), ("coarse", "middle", "fine"))


def place_bumps(
    options: Options,
    design: Design,
    data: Observations,
    default: int | None = None,
    sizes_for: Callable[[int], list[int]] | None = None,
    reach: float = 1.0,
) -> Levels:
    """The centres and widths at each level. A basis that the user shapes has one level.

    A `default` number of them replaces the one that follows from the number of sites.
    `sizes_for` so many sites gives the levels' sizes, and `reach` multiplies the widths.
    """
    own = options.of(BasisOptions)
    if np.ndim(own.basis):
        levels = [np.unique(design.embed(as_sites(own.basis, len(design.coords))), axis=0)]
    else:
        places = np.unique(data.rows.positions, axis=0)
        if (own.basis or 0) > len(places):
            raise InputError(f"basis is {own.basis}, but there are only {len(places)} sites.")
        place = place_knots_on_sphere if design.lonlat else place_knots
        sizes = level_sizes(len(places), own.basis)
        rough = options.lacking(Ability.NEAR_PARENT, Ability.RESIDUAL)
        if own.basis is None and rough and sizes[-1] > _FEW_BUMPS:
            sizes = [_FEW_BUMPS]
        elif sizes_for is not None:
            sizes = sizes_for(len(places))
        elif own.basis_width:
            sizes = sizes[-1:]
        if default is not None and own.basis is None:
            sizes = [min(default, len(places))]
        levels = [place(places, size, "kmeans") for size in sizes]
    diameter = data.scales().diameter

    def widths(centres: np.ndarray) -> np.ndarray:
        return np.ones(len(centres)) * (own.basis_width or reach * bump_widths(centres, diameter))

    return {n: (each, widths(each)) for n, each in zip(_NAMES[len(levels)], levels, strict=True)}


def joined(
    bumps: Levels, dimension: int
) -> tuple[Float[np.ndarray, "k d"], Float[np.ndarray, " k"], LevelSizes]:
    """The centres and widths of all the levels, which may be none; and the levels' sizes."""
    centres = np.concatenate([np.zeros((0, dimension)), *(each for each, _ in bumps.values())])
    widths = np.concatenate([[], *(each for _, each in bumps.values())])
    return centres, widths, tuple((name, len(level[0])) for name, level in bumps.items())
