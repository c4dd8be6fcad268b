"""Checking an array of coordinates."""

import numpy as np
import numpy.typing as npt
from jaxtyping import Float

from bigspatial_jax.base.errors import InputError


def as_sites(coords: npt.ArrayLike, dimension: int | None = None) -> Float[np.ndarray, "n d"]:
    """Check coordinates of shape (n, d), or (n,) on the line."""
    sites = np.asarray(coords, dtype=float)
    sites = sites[:, None] if sites.ndim == 1 else sites
    if sites.ndim != 2 or sites.size == 0 or dimension not in (None, sites.shape[1]):
        raise InputError(f"Coordinates must have shape (n, {dimension or 'd'}), not {sites.shape}.")
    if not np.isfinite(sites).all():
        row = np.flatnonzero(~np.isfinite(sites).all(axis=1))[0]
        raise InputError(f"The coordinates at index {row} are missing or infinite.")
    return sites


def distinct(points: Float[np.ndarray, "n d"]) -> tuple[Float[np.ndarray, "m d"], np.ndarray]:
    """As `np.unique` of rows with its inverse, in a fraction of the time."""
    order = np.lexsort(points.T[::-1])
    ordered, opens = points[order], np.ones(len(points), dtype=bool)
    opens[1:] = np.any(ordered[1:] != ordered[:-1], axis=1)
    inverse = np.empty(len(points), dtype=int)
    inverse[order] = np.cumsum(opens) - 1
    return ordered[opens], inverse
