"""The approximations that a user names. Each is a setting of the same blocked algorithm."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from bigspatial_jax.approximation.layout import lay_out
from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.base.errors import InputError, require_count
from bigspatial_jax.covariance.base import require_positive
from bigspatial_jax.geometry.knots import kmeans_knots
from bigspatial_jax.geometry.sites import as_sites
from bigspatial_jax.runtime import capacity, warn_of_float32

# Matrices of a system's size that are alive at once in a gradient.
_MATRICES, _BASES = 10, 4


@dataclass(frozen=True, eq=False)
class FSA:
    """The blocked full-scale approximation.

    Σ ≈ (predictive process on `knots`) + (residual and nugget, in blocks of `block_size` sites,
    each block conditioned on `neighbors` earlier sites). `knots` is a count, placed by k-means,
    or an array (m, d).
    """

    knots: int | ArrayLike = 0
    block_size: int = 8
    neighbors: int = 24

    def __post_init__(self) -> None:
        require_count("block_size", self.block_size, 1)
        require_count("neighbors", self.neighbors, 0)

    def prepare(self, coords: ArrayLike, metric: ArrayLike | None = None) -> Plan:
        """Lay out sites (n, d). With a `metric` (k, d), nearness is that of `coords @ metric.T`."""
        return _prepare(coords, metric, self.knots, self.block_size, self.neighbors)


@dataclass(frozen=True, eq=False)
class PredictiveProcess:
    """The process kriged from `knots`; `modified` adds back the variance lost at each site."""

    knots: int | ArrayLike
    modified: bool = False

    def prepare(self, coords: ArrayLike, metric: ArrayLike | None = None) -> Plan:
        """Lay out sites (n, d); see `FSA.prepare`."""
        if np.ndim(self.knots) == 0:
            require_count("A predictive process's knots", self.knots, 1)
        return _prepare(coords, metric, self.knots, 1, 0, residual=self.modified)


@dataclass(frozen=True)
class Exact:
    """No approximation: one block of all the sites."""

    def prepare(self, coords: ArrayLike, metric: ArrayLike | None = None) -> Plan:
        """Lay out sites (n, d); see `FSA.prepare`."""
        return _prepare(coords, metric, 0, len(as_sites(coords)), 0)


@dataclass(frozen=True, eq=False)
class Tapered:
    """The predictive process on `knots`, plus its residual times Kanter's taper of `length`.

    Its factorisation fills in, so in the plane its cost grows as the square of the sites.
    """

    knots: int | ArrayLike
    length: float

    def prepare(self, coords: ArrayLike, metric: ArrayLike | None = None) -> Plan:
        """Lay out sites (n, d). The taper is round, in as many coordinates as `metric` has rows."""
        require_positive("The taper's length", self.length)
        n, dimension = as_sites(coords).shape
        if (dimension if metric is None else np.shape(metric)[0]) > 3:
            raise InputError("Kanter's taper is valid in at most three dimensions.")
        return _prepare(coords, metric, self.knots, n, 0, taper=float(self.length))


Approximation = FSA | PredictiveProcess | Exact | Tapered


def default_fsa(n: int, often: bool = False, smooth: bool = False) -> FSA:
    """Large blocks for LAPACK while compile time matters; then small ones, lane-wise.

    It matters less when the likelihood is computed very `often`. A `smooth` field needs the large
    blocks to be as accurate as a rough one is with the small.
    """
    return FSA(0, 32, 64) if (n <= 20_000 or smooth) and not often else FSA(0, 8, 24)


def automatic(n: int, often: bool = False, smooth: bool = False) -> Approximation:
    """The approximation for n sites when the user names none."""
    return Exact() if n <= 400 else default_fsa(n, often, smooth)


# A latent field has no noise to see through, so fewer neighbours do as well.
LATENT_FSA = FSA(0, 1, 15)


def automatic_latent(n: int, wide: bool = False) -> Approximation:
    """`automatic` for a field that is sampled, and not integrated out.

    It is `wide` if a site needs neighbours of several kinds.
    """
    return Exact() if n <= 100 else FSA(0, 1, 27) if wide else LATENT_FSA


def _prepare(
    coords: ArrayLike,
    metric: ArrayLike | None,
    knots: int | ArrayLike,
    block_size: int,
    neighbors: int,
    residual: bool = True,
    taper: float | None = None,
) -> Plan:
    warn_of_float32("is too coarse for most covariance matrices", 3)
    sites = as_sites(coords)
    n, dimension = sites.shape
    metric = np.eye(dimension) if metric is None else as_sites(metric, dimension)
    if taper is None:
        require_memory(min(n, block_size + neighbors), "sites in one block")
        capacity.require_blocks(sites=n, block_size=block_size, neighbors=neighbors)
    if neighbors:
        # With neighbours, the knots' basis is kept for every site.
        require_memory(_count(knots), "knots", n * _BASES / _MATRICES)
    layout = lay_out(sites @ metric.T, block_size, neighbors)
    return Plan(sites, _place(knots, sites), metric, layout, residual, taper=taper)


def _count(knots: Any) -> int:
    return len(knots) if np.ndim(knots) else int(knots) if isinstance(knots, Integral) else 0


def _place(knots: int | ArrayLike, sites: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "m d"]:
    if np.ndim(knots) == 0:
        require_count("knots", knots, 0)
        count = int(np.asarray(knots))
        require_memory(min(count, len(sites)), "knots")
        return kmeans_knots(sites, count) if count else sites[:0]
    return as_sites(knots, sites.shape[1]) if np.size(knots) else sites[:0]


def require_memory(size: int, what: str, rows: float | None = None) -> None:
    """Refuse at once a dense matrix, square by default, that the machine cannot work with."""
    capacity.require_room(
        f"{size:,} {what}",
        _MATRICES * 8 * size * (rows or size),
        "Use the blocked approximation (approx auto) instead.",
        on_device=True,
    )
