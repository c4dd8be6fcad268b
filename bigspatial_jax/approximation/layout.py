"""Which sites form each block and condition it: the part of a plan that lives on the host."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bigspatial_jax.approximation.tuning import Tuning
from bigspatial_jax.geometry.blocks import ordered_blocks
from bigspatial_jax.geometry.neighbors import earlier_neighbors, filled_up, first_new
from bigspatial_jax.geometry.ordering import spatial_order


class Layout(NamedTuple):
    """Rows of site numbers, in the order of conditioning; −1 pads."""

    blocks: Int[np.ndarray, "blocks block_size"]
    neighbors: Int[np.ndarray, "blocks neighbors"]

    @property
    def systems(self) -> Int[np.ndarray, "blocks system"]:
        """Each block's neighbours, then its own sites."""
        return np.concatenate([self.neighbors, self.blocks], axis=1)


def lay_out(points: Float[np.ndarray, "n d"], block_size: int, neighbors: int) -> Layout:
    """Block the points and find each block's neighbours."""
    n = len(points)
    block_size = min(block_size, n)
    neighbors = min(neighbors, (n - 1) // block_size * block_size)
    if neighbors == 0 and block_size in (1, n):
        blocks = np.arange(n).reshape(-1, block_size)
    else:
        # Coarser sites lie between those of a multiscale block, so it needs at least as many
        # neighbours as it has sites. With fewer, they are better spent along a solid block's edge.
        blocks = ordered_blocks(points, block_size, multiscale=neighbors >= block_size)
    found = earlier_neighbors(points, blocks, neighbors)
    return Layout(blocks.astype(np.int32), found.astype(np.int32))


def with_views(layout: Layout, views: Sequence[Float[np.ndarray, "n _"]]) -> Layout:
    """With equal shares of the neighbours from the nearest among each further set of points."""
    count = layout.neighbors.shape[1]
    if not views or not (quota := count // (1 + len(views))):
        return layout
    chosen = layout.neighbors[:, : count - quota * len(views)]
    for points in views:
        chosen = np.c_[
            chosen, first_new(earlier_neighbors(points, layout.blocks, 2 * quota), chosen, quota)
        ]
    return Layout(layout.blocks, filled_up(chosen, layout.neighbors).astype(np.int32))


def chunked(
    layout: Layout, points: Float[np.ndarray, "n d"], tuning: Tuning
) -> Int[np.ndarray, "chunks system lanes"]:
    """The systems in equal chunks, a whole number of them a device."""
    # The pass is a sum, so any order will do; nearby blocks share sites that are in the cache.
    systems = layout.systems[spatial_order(points[layout.blocks[:, 0]])]
    padding = -len(systems) % (tuning.lanes * tuning.devices)
    systems = np.pad(systems, ((0, padding), (0, 0)), constant_values=-1)
    return systems.reshape(-1, tuning.lanes, systems.shape[1]).transpose(0, 2, 1)
