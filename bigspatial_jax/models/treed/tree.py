"""A binary tree of axis-parallel splits in arrays of fixed size, and fields that it defines."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bigspatial_jax.covariance.base import AbstractCovariance, Local, Site, Value
from bigspatial_jax.covariance.fields import AbstractField
from bigspatial_jax.runtime.transforms import AnyArray

Corners = Float[Array, "nodes axes"]


class Tree(eqx.Module):
    """Node 1 is the root, and nodes 2j and 2j + 1 lie at or below, and above, the `cut` of node j.

    `axis` is −1 unless a node splits. `region` is −1 unless it is a leaf; a leaf keeps its number
    wherever a move takes it. Node 0 is never used, and so stands for an absent one.
    """

    axis: Int[AnyArray, " nodes"]
    cut: Float[AnyArray, " nodes"]
    region: Int[AnyArray, " nodes"]

    @classmethod
    def stump(cls, max_depth: int) -> Self:
        """One region, with room for `max_depth` levels of splits."""
        nodes = np.arange(2 ** (max_depth + 1))
        return cls(np.full(len(nodes), -1), np.zeros(len(nodes)), np.where(nodes == 1, 0, -1))

    @property
    def max_depth(self) -> int:
        return self.axis.shape[-1].bit_length() - 2

    @property
    def leaves(self) -> Int[Array, ""]:
        """The number of regions."""
        return jnp.sum(self.region >= 0)

    @property
    def depths(self) -> Int[np.ndarray, " nodes"]:
        """Each node's number of ancestors."""
        return np.log2(np.maximum(np.arange(self.axis.shape[-1]), 1)).astype(int)

    def locate(self, point: Float[AnyArray, " axes"]) -> Int[Array, ""]:
        """The region of a point."""
        axes, cuts, node = jnp.asarray(self.axis), jnp.asarray(self.cut), jnp.asarray(1)
        for _ in range(self.max_depth):
            axis = axes[node]
            along = sum((axis == k) * entry for k, entry in enumerate(point))
            node = jnp.where(axis < 0, node, 2 * node + (along > cuts[node]))
        return jnp.asarray(self.region)[node]

    def boxes(self, low: AnyArray, high: AnyArray) -> tuple[Corners, Corners]:
        """The lower and the upper corner of each node, given those of the root."""
        # All the ancestors at once, since a step for each level is slow to compile.
        path = np.arange(len(self.axis)) >> np.arange(self.max_depth + 1)[:, None]
        upper, parents = (path & 1 == 1)[..., None], path // 2
        split = jnp.asarray(self.axis)[parents, None] == np.arange(len(low))
        cut = jnp.asarray(self.cut)[parents, None]
        return (
            jnp.where(split & upper, cut, low).max(axis=0),
            jnp.where(split & ~upper, cut, high).min(axis=0),
        )

    def used(self, size: int) -> Bool[Array, " size"]:
        """Which of the first `size` region numbers belong to a leaf."""
        return jnp.any(self.region[:, None] == jnp.arange(size), axis=0)


class Chart(eqx.Module):
    """The coordinates in which a tree splits, and the box that the training sites fill.

    They are the site's own, or with a `central_longitude`, degrees east within 180° of it and
    degrees north.
    """

    low: Float[AnyArray, " axes"]
    high: Float[AnyArray, " axes"]
    central_longitude: float | None = eqx.field(static=True)

    def __call__(self, site: Site) -> Float[Array, " axes"]:
        if self.central_longitude is None:
            return site[: len(self.low)]
        x, y, z = site[:3]
        west = self.central_longitude - 180
        # Rounded, so that all the sites of a grid line fall on the same side of a cut along it.
        east = jnp.round(jnp.degrees(jnp.arctan2(y, x)) - west, 9) % 360
        return jnp.stack([west + east, jnp.round(jnp.degrees(jnp.arctan2(z, jnp.hypot(x, y))), 9)])


class TreeField(AbstractField):
    """`values[r]` in region r of a tree."""

    values: Float[Array, "regions ..."]
    tree: Tree
    chart: Chart

    def __call__(self, site: Site) -> Array:
        return jnp.asarray(self.values)[self.tree.locate(self.chart(site))]


class Separated(AbstractCovariance):
    """`base` between sites with the same value of `region`, and zero between any others."""

    base: AbstractCovariance
    region: AbstractField

    def localize(self, site: Site) -> Local:
        return self.base.localize(site), self.region(site)

    def pair(self, a: Local, b: Local) -> Value:
        # Arithmetic on whole numbers, because a choice would stop XLA from vectorising.
        return self.base.pair(a[0], b[0]) * jnp.maximum(1 - jnp.abs(a[1] - b[1]), 0.0)


def charted(chart: Chart, sites: Float[np.ndarray, "n e"]) -> Float[np.ndarray, "n axes"]:
    """Sites in the coordinates of a tree."""
    return np.asarray(jax.vmap(chart.__call__)(jnp.asarray(sites)))
