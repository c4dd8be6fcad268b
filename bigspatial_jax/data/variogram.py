"""The nugget, by extrapolating the variogram to the origin (Kang, Cressie and Shi 2009)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.geometry.sites import as_sites

_LAGS, _PAIRS_A_SITE, _FEWEST_PAIRS = 4, 4, 30
_MOST_ANCHORS = 50_000


def variogram_nugget(coords: ArrayLike, residuals: ArrayLike) -> float:
    """The intercept of a line through the variogram's shortest lags; never below zero.

    `residuals` should have no trend. Each site is paired with its nearest few, and the pairs are
    put in four bins by distance. The line is fitted to Cressie and Hawkins's robust estimates with
    Cressie's weights. A smooth field bends the variogram upwards. If the intercept is negative,
    the line is therefore in the power of the lag, from 1 to 2, that fits best.
    """
    sites, values = as_sites(coords), np.asarray(residuals, dtype=float)
    if values.shape != (len(sites),) or not np.isfinite(values).all():
        raise InputError(f"The residuals must be {len(sites)} finite numbers, one a site.")
    if len(sites) < _FEWEST_PAIRS:
        raise InputError(f"A variogram needs at least {_FEWEST_PAIRS} rows, not {len(sites)}.")
    anchors = np.arange(0, len(sites), -(-len(sites) // _MOST_ANCHORS))
    # Enough partners to reach a second lag on a lattice.
    partners = KDTree(sites).query(sites[anchors], k=1 + _PAIRS_A_SITE * sites.shape[1])[1]
    pairs = np.column_stack([np.repeat(anchors, partners.shape[1]), partners.ravel()])
    first, second = np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1), axis=0).T
    apart = np.linalg.norm(sites[first] - sites[second], axis=1)
    roots = np.abs(values[first] - values[second]) ** 0.5

    # The margin keeps a lattice's equal distances, which differ by rounding, in one bin.
    edges = np.quantile(apart, np.arange(1, _LAGS) / _LAGS) * (1 + 1e-6)
    bins = np.unique(np.searchsorted(edges, apart), return_inverse=True)[1]
    counts = np.bincount(bins)
    lags = np.bincount(bins, apart) / counts
    gamma = 0.5 * (np.bincount(bins, roots) / counts) ** 4 / (0.457 + 0.494 / counts)
    if len(lags) == 1 or not gamma.all():
        return float(gamma.min())
    weights, fits = np.sqrt(counts) / gamma, []
    for power in np.linspace(1, 2, 11):
        line = np.polyfit((lags / lags[-1]) ** power, gamma, 1, w=weights)
        misfit = weights * (np.polyval(line, (lags / lags[-1]) ** power) - gamma)
        fits.append((misfit @ misfit, float(line[1])))
    return fits[0][1] if fits[0][1] > 0 else max(0.0, min(fits)[1])
