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
