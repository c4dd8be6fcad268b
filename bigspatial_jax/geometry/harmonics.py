"""Real spherical harmonics, as covariates of a global trend."""

import numpy as np
from jaxtyping import Float
from scipy.special import sph_legendre_p_all

# Sites at a time, which bounds SciPy's table of every degree and order.
_BATCH = 20_000


def harmonic_orders(degree: int) -> list[tuple[int, int]]:
    """(n, m) for degrees 1 to `degree`; the constant is left to the intercept."""
    return [(n, m) for n in range(1, degree + 1) for m in range(-n, n + 1)]


def spherical_harmonics(
    points: Float[np.ndarray, "n 3"], degree: int
) -> Float[np.ndarray, "n terms"]:
    """P_n^|m|(sin latitude) times cos(m longitude), or for m < 0, sin(|m| longitude).

    Each has a mean square of one over the sphere, and no Condon-Shortley sign.
    """
    n, m = np.array(harmonic_orders(degree)).T
    weight = np.sqrt(np.where(m == 0, 4, 8) * np.pi) * (-1.0) ** m
    found = np.empty((len(points), len(n)))
    for start in range(0, len(points), _BATCH):
        x, y, z = points[start : start + _BATCH].T
        legendre = sph_legendre_p_all(degree, degree, np.arctan2(np.hypot(x, y), z))[0]
        turns = np.arange(degree + 1)[:, None] * np.arctan2(y, x)
        waves = np.r_[np.cos(turns), np.sin(turns[:0:-1])]
        found[start : start + _BATCH] = weight * (legendre[n, np.abs(m)] * waves[m]).T
    return found
