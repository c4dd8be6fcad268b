"""A quadratic stand-in for the likelihood of any region, from which moves on a tree are proposed.

Each small cell of sites adds hᵀθ − ½ θᵀHθ, where θ is the parameters of its region, followed by
those that all regions share. A poor guide makes moves less likely to be accepted, but never wrong.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bigspatial_jax.models.treed.tree import Tree
from bigspatial_jax.runtime.transforms import AnyArray

# Along each axis of a box, the places at which a cut is assessed.
BINS = 32
# A cut comes from the guide's posterior, from that flattened to a span of 6 nats, or anywhere.
_SHARP, _FLATTENED, _ANYWHERE, _SPAN = 0.4, 0.4, 0.2, 6.0


class Partition(eqx.Module):
    """A tree, the unconstrained parameters of each region number, and the shared ones."""

    tree: Tree
    own: Float[Array, "regions k"]
    shared: Float[Array, " s"]


class Normal(NamedTuple):
    """N(mean, precision⁻¹), where precision = rootᵀ root and scale = root⁻¹."""

    mean: Float[Array, "... k"]
    precision: Float[Array, "... k k"]
    root: Float[Array, "... k k"]
    scale: Float[Array, "... k k"]

    def take(self, index: Array) -> "Normal":
        """One of a batch."""
        return jax.tree.map(lambda leaf: leaf[index], self)

    def standardize(self, value: Array) -> Array:
        """root (value − mean)."""
        return times(self.root, value - self.mean)

    def place(self, standard: Array) -> Array:
        """The inverse of `standardize`."""
        return self.mean + times(self.scale, standard)

    def log_root(self) -> Array:
        """log |root|."""
        return jnp.log(jnp.diagonal(self.root, axis1=-2, axis2=-1)).sum(axis=-1)

    def log_density(self, value: Array) -> Array:
        """The normalised density."""
        squares = self.standardize(value) ** 2 + np.log(2 * np.pi)
        return self.log_root() - 0.5 * squares.sum(axis=-1)

    def solve(self, vector: Array) -> Array:
        """precision⁻¹ vector."""
        return times(self.scale, times(self.scale.mT, vector))


def times(matrix: Float[Array, "... a b"], vector: Float[Array, "... b"]) -> Float[Array, "... a"]:
    """Matrix by vector, for batches of sizes that are too small for a library call."""
    return jnp.sum(matrix * vector[..., None, :], axis=-1)


def normal(linear: Float[Array, "... k"], precision: Float[Array, "... k k"]) -> Normal:
    """The density that is proportional to exp(linearᵀθ − ½ θᵀ precision θ)."""
    k = precision.shape[-1]
    rows = jnp.arange(k)[:, None]

    # Elimination on [precision | I] leaves [Lᵀ | L⁻¹], for the whole batch at once.
    def eliminate(j: Array, both: Array) -> Array:
        row = both[..., j, None, :]
        pivot = jnp.sqrt(row[..., j, None])
        rest = both - (rows > j) * both[..., j, None] * row / pivot**2
        return jnp.where(rows == j, row / pivot, rest)

    both = jnp.concatenate([precision, jnp.broadcast_to(jnp.eye(k), precision.shape)], axis=-1)
    both = jax.lax.fori_loop(0, k, eliminate, both) if k else both
    found = Normal(linear, precision, jnp.triu(both[..., :k]), both[..., k:].mT)
    return found._replace(mean=found.solve(linear))


class Cells(eqx.Module):
    """All of a guide that stays the same: its cells, the tree's limits, and a Gaussian prior."""

    centres: Float[AnyArray, "cells axes"]
    sizes: Float[AnyArray, " cells"]
    low: Float[AnyArray, " axes"]
    high: Float[AnyArray, " axes"]
    may_split: Bool[AnyArray, " axes"]
    min_sites: int = eqx.field(static=True)
    prior_mean: Float[AnyArray, " parameters"]
    prior_precision: Float[AnyArray, " parameters"]


class Guide(eqx.Module):
    """Each cell's [H | h] in `terms`."""

    cells: Cells
    terms: Float[Array, "cells parameters parameters_and_one"]

    def boxes(self, tree: Tree) -> tuple[Array, Array]:
        """The corners of each node."""
        return tree.boxes(self.cells.low, self.cells.high)

    def _sums(self, partition: Partition) -> Array:
        regions = jax.vmap(partition.tree.locate)(self.cells.centres)
        return jax.ops.segment_sum(self.terms, regions, len(partition.own))

    def _posterior(self, sums: Array, shared: Array) -> Normal:
        k, cells = sums.shape[-2] - len(shared), self.cells
        linear = sums[..., :k, -1] - times(sums[..., :k, k:-1], shared)
        linear += (cells.prior_precision * cells.prior_mean)[:k]
        return normal(linear, sums[..., :k, :k] + jnp.diag(cells.prior_precision[:k]))

    def regions(self, partition: Partition) -> Normal:
        """The posterior of each region's parameters, given the tree and the shared ones."""
        return self._posterior(self._sums(partition), partition.shared)

    def stationary(self) -> Normal:
        """The posterior of all the parameters, if there were one region."""
        return self._posterior(self.terms.sum(axis=0), jnp.zeros(0))

    def common(self, partition: Partition) -> Normal:
        """A spread for one step that all regions take together with the shared parameters."""
        size, k = self.terms.shape[1], partition.own.shape[1]
        copies = jnp.where(jnp.arange(size) < k, partition.tree.leaves, 1)
        prior = jnp.diag(copies * self.cells.prior_precision)
        return normal(jnp.zeros(size), self.terms.sum(axis=0)[:, :-1] + prior)

    def log_likelihood(self, partition: Partition) -> Float[Array, ""]:
        """Up to a constant."""
        sums, own = self._sums(partition), partition.own
        theta = jnp.c_[own, jnp.tile(partition.shared, (len(own), 1))]
        return jnp.sum(theta * (sums[..., -1] - 0.5 * times(sums[..., :-1], theta)))

    def rules(self, partition: Partition, node: Int[Array, ""]) -> Float[Array, "axes bins"]:
        """The chance of proposing each axis and each of `BINS` equal stretches of a node's box.

        It depends on the box and the shared parameters alone.
        """
        cells = self.cells
        low, high = (corner[node] for corner in self.boxes(partition.tree))
        along = (cells.centres - low) / jnp.where(high > low, high - low, 1.0)
        inside = jnp.all((along >= 0) & (along <= 1), axis=1)
        # Bin b is assessed at its middle.
        bins = jnp.where(inside[:, None], jnp.round(along * BINS).astype(int), -1)

        def sides(values: AnyArray) -> Array:
            binned = [jax.ops.segment_sum(values, each, BINS + 1) for each in bins.T]
            total = jnp.cumsum(jnp.stack(binned), axis=1)
            return jnp.stack([total[:, :-1], total[:, -1:] - total[:, :-1]])

        halves = self._posterior(sides(self.terms), partition.shared)
        evidence = -halves.log_density(jnp.zeros_like(halves.mean)).sum(axis=0)
        allowed = jnp.broadcast_to(cells.may_split[:, None], evidence.shape)
        anywhere = allowed / allowed.sum()
        usable = allowed & (sides(cells.sizes).min(axis=0) >= cells.min_sites)
        span = evidence.max(where=usable, initial=-np.inf) - evidence.min(
            where=usable, initial=np.inf
        )
        sharp, flattened = (
            jax.nn.softmax(evidence / heat, axis=(0, 1), where=usable)
            for heat in (1.0, jnp.maximum(1.0, span / _SPAN))
        )
        chance = _SHARP * sharp + _FLATTENED * flattened + _ANYWHERE * anywhere
        return jnp.where(usable.any() & jnp.isfinite(chance).all(), chance, anywhere)
