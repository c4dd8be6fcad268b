"""The residual multiplied by Kanter's taper (Katzfuss 2013, section 2.3).

Along the widest axis, the sites fall into slabs that reach only their next neighbours. The tapered
matrix is then block tridiagonal, and is factorised exactly, slab by slab.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.spatial import KDTree

from bigspatial_jax.approximation.gram import Gram, Sites
from bigspatial_jax.approximation.process import SplitProcess
from bigspatial_jax.base.errors import InputError
from bigspatial_jax.covariance.stationary import kanter
from bigspatial_jax.runtime import linalg, total_memory
from bigspatial_jax.runtime.transforms import varying_alike

# Sizes are rounded up to a multiple of this, so that similar data sets share one compilation.
_ROUNDING = 8
# With more sites, a new one's residual is kriged from those around it, and not from all.
MOST_KRIGED = 5000
_MOST_PAIRS = 20_000_000
# Arrays of the band's size that are alive at once in a gradient.
_BANDS = 5


class TaperedPairs(eqx.Module):
    """The sites in `order`, each with itself and its earlier `partners` within `length`."""

    order: Int[Array, " n"]
    partners: Int[Array, "n width"]
    weights: Float[Array, "n width"]
    length: float = eqx.field(static=True)
    slab: int = eqx.field(static=True)

    def __init__(self, points: Float[np.ndarray, "n d"], length: float) -> None:
        order = np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")
        points, rows = points[order], np.arange(len(points))[:, None]
        tree = KDTree(points)
        crowded = InputError(
            f"A taper of {length:g} joins too many sites; shorten it, or use blocks."
        )
        if (
            len(rows) * tree.query_ball_point(points, length, return_length=True).max()
            > _MOST_PAIRS
        ):
            raise crowded
        found = tree.query_ball_point(points, length)
        earlier = [[j for j in near if j < i] for i, near in enumerate(found)]
        partners = np.tile(rows, _ROUNDING * (1 + max(map(len, earlier)) // _ROUNDING))
        for i, near in enumerate(earlier):
            partners[i, 1 : len(near) + 1] = near
        apart = np.linalg.norm(points[:, None] - points[partners], axis=-1)
        # Padding has no weight. The diagonal has half, since the transpose is added to it.
        share = np.where(np.arange(partners.shape[1]) == 0, 0.5, partners != rows)
        self.order, self.partners = jnp.asarray(order), jnp.asarray(partners)
        self.weights, self.length = kanter(jnp.asarray(apart / length)) * share, length
        self.slab = _ROUNDING * max(2, 1 + int(np.max(rows - partners)) // _ROUNDING)
        if _BANDS * 8 * len(rows) * 2 * self.slab > total_memory():
            raise crowded

    def gram(self, process: SplitProcess, sites: Sites) -> Gram:
        """The Gram matrix of [knot basis | values]. Only the non-zero entries are evaluated."""
        sites = jax.tree.map(lambda leaf: leaf[self.order], sites)
        basis = process.basis(sites.local)
        values = jnp.concatenate([basis, sites.values], axis=1)
        return self.whitened_gram(self.entries(process, sites, basis), values)

    def entries(self, process: SplitProcess, sites: Sites, basis: Array) -> Float[Array, "n width"]:
        """Of residual and noise, weighted, for `sites` that are in `order`."""
        others = jax.tree.map(lambda leaf: leaf[self.partners], sites.local)
        parent = jax.vmap(jax.vmap(process.covariance.pair, (None, 0)))(sites.local, others)
        residual = parent - jnp.sum(basis[:, None] * basis[self.partners], axis=-1)
        return (self.weights * residual).at[:, 0].add(0.5 * sites.noise)

    def whitened_gram(self, entries: Array, values: Float[Array, "n columns"]) -> Gram:
        """That of some `values`, in `order`, under the matrix with these `entries`."""
        # Each row has the columns of the slab before its own, then those of its own.
        n, slab = len(entries), self.slab
        rows = np.arange(n + -n % slab)
        band = jnp.zeros((len(rows), 2 * slab)).at[rows[n:], slab + rows[n:] % slab].set(0.5)
        first = (rows[:n, None] // slab - 1) * slab
        band = band.at[rows[:n, None], self.partners - first].add(entries)
        values = jnp.pad(values, ((0, -n % slab), (0, 0)))
        slabs = tuple(each.reshape(-1, slab, each.shape[1]) for each in (band, values))
        start = (jnp.eye(slab), jnp.zeros_like(slabs[1][0]))
        whitened, log_determinants = jax.lax.scan(_eliminate, *varying_alike((start, slabs)))[1]
        whitened = whitened.reshape(values.shape)
        return Gram(whitened.T @ whitened, log_determinants.sum())


def _eliminate(before: tuple[Array, Array], slab: tuple[Array, ...]) -> tuple[tuple, tuple]:
    """A slab's Cholesky factor and whitened values, given those of the slab before."""
    (link, own), values = jnp.split(slab[0], 2, axis=1), slab[1]
    gain = linalg.solve_lower(before[0], link.T, False)
    factor = linalg.cholesky(own + own.T - gain.T @ gain)
    whitened = linalg.solve_lower(factor, values - gain.T @ before[1], False)
    return (factor, whitened), (whitened, linalg.log_determinant(factor))
