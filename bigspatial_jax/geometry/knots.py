"""Where to put knots."""

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from bigspatial_jax.errors import InputError
from bigspatial_jax.geometry.ordering import maxmin_order


def space_filling_knots(coords: Float[np.ndarray, "n d"], count: int) -> Float[np.ndarray, "m d"]:
    """The first `count` distinct sites of the max-min order."""
    distinct = np.unique(coords, axis=0)
    if count > len(distinct):
        raise InputError(f"{count} knots were asked for, but there are only {len(distinct)} sites.")
    return distinct[maxmin_order(distinct)[:count]]


def kmeans_knots(coords: Float[np.ndarray, "n d"], count: int) -> Float[np.ndarray, "m d"]:
    """k-means centres of the sites, by Lloyd's iteration from the space-filling design."""
    if len(coords) > 100 * count:
        sample = coords[np.random.default_rng(0).choice(len(coords), 100 * count, replace=False)]
        coords = sample if len(np.unique(sample, axis=0)) >= count else coords
    knots = space_filling_knots(coords, count)
    for _ in range(20):
        nearest = KDTree(knots).query(coords, workers=-1)[1]
        sizes = np.bincount(nearest, minlength=count)[:, None]
        sums = np.stack([np.bincount(nearest, axis, minlength=count) for axis in coords.T], axis=1)
        knots = np.where(sizes > 0, sums / np.maximum(sizes, 1), knots)
    return knots
