"""Pooling the rows that share a site. It is exact, and keeps repeats from using up neighbours."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bigspatial_jax.approximation.gram import Gram


class Repeats(eqx.Module):
    """Each site's `first` row; the `sites` with several; their `rows`, and which each is in."""

    first: Int[Array, " n"]
    sites: Int[Array, " repeated"]
    rows: Int[Array, " rows"]
    group: Int[Array, " rows"]

    def __init__(self, site_of: Int[np.ndarray, " all_rows"]) -> None:
        _, first, counts = np.unique(site_of, return_index=True, return_counts=True)
        rows = np.flatnonzero(counts[site_of] > 1)
        sites, group = np.unique(site_of[rows], return_inverse=True)
        self.first, self.sites, self.rows, self.group = map(
            jnp.asarray, (first, sites, rows, group)
        )

    def _means(self, noise: Float[Array, " rows"], values: Array) -> tuple[Array, Array, Gram]:
        count = len(self.sites)
        pooled = 1 / jax.ops.segment_sum(1 / noise, self.group, count)
        means = pooled[:, None] * jax.ops.segment_sum(values / noise[:, None], self.group, count)
        scatter = (values - means[self.group]) / jnp.sqrt(noise)[:, None]
        within = Gram(scatter.T @ scatter, jnp.log(noise).sum() - jnp.log(pooled).sum())
        return pooled, means, within

    def spread(self, by_row: Array, repeated: Array) -> Array:
        """A value for each site: that of its row, or if it has several, the one in `repeated`."""
        return by_row[self.first].at[self.sites].set(repeated)

    def pool(self, noise: Float[Array, " all_rows"], values: Array) -> tuple[Array, Array, Gram]:
        """Each site's noise and values, and the Gram matrix of the rows about those values."""
        pooled, means, within = self._means(noise[self.rows], values[self.rows])
        return self.spread(noise, pooled), self.spread(values, means), within
