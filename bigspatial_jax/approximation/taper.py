"""The residual multiplied by Kanter's taper (Katzfuss 2013, section 2.3), factorised densely."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.spatial import KDTree

from bigspatial_jax import linalg
from bigspatial_jax.approximation.gram import Gram, Sites
from bigspatial_jax.approximation.process import SplitProcess
from bigspatial_jax.covariance.stationary import kanter


class TaperedPairs(eqx.Module):
    """For each site, itself and the earlier sites within `length`. Padding has no weight."""

    partners: Int[Array, "n width"]
    weights: Float[Array, "n width"]
    length: float = eqx.field(static=True)

    def __init__(self, points: Float[np.ndarray, "n d"], length: float) -> None:
        found = KDTree(points).query_ball_point(points, length)
        earlier = [[j for j in near if j < i] for i, near in enumerate(found)]
        # Rounded up, so that similar data sets share one compilation.
        partners = np.full((len(points), 8 * (1 + max(map(len, earlier)) // 8)), -1)
        for i, near in enumerate(earlier):
            partners[i, : len(near) + 1] = i, *near
        apart = np.linalg.norm(points[:, None] - points[partners], axis=-1)
        # The matrix is these entries plus their transpose, which doubles the diagonal.
        share = (partners >= 0) * np.r_[0.5, np.ones(partners.shape[1] - 1)]
        self.partners = jnp.asarray(np.maximum(partners, 0))
        self.weights = share * kanter(jnp.asarray(apart / length))
        self.length = length

    def gram(self, process: SplitProcess, sites: Sites) -> Gram:
        """The Gram matrix of [knot basis | values]. Only the non-zero entries are evaluated."""
        n, basis = len(self.partners), process.basis(sites.local)
        others = jax.tree.map(lambda leaf: leaf[self.partners], sites.local)
        parent = jax.vmap(jax.vmap(process.covariance.pair, (None, 0)))(sites.local, others)
        residual = parent - jnp.sum(basis[:, None] * basis[self.partners], axis=-1)
        entries = (self.weights * residual).at[:, 0].add(0.5 * sites.noise)
        half = jnp.zeros((n, n)).at[np.arange(n)[:, None], self.partners].add(entries)
        factor = linalg.cholesky(half + half.T)
        whitened = linalg.solve_lower(factor, jnp.concatenate([basis, sites.values], axis=1))
        return Gram(whitened.T @ whitened, linalg.log_determinant(factor))
