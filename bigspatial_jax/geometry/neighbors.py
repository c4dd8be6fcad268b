"""The earlier sites on which each block is conditioned."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

# Candidate (site, neighbour) pairs held in memory at once.
_BATCH = 2_000_000


def earlier_neighbors(
    coords: Float[np.ndarray, "n d"],
    blocks: Int[np.ndarray, "blocks size"],
    count: int,
    among: Bool[np.ndarray, " n"] | None = None,
) -> Int[np.ndarray, "blocks count"]:
    """For each block, the `count` sites of earlier blocks that are nearest to any of its sites.

    Rows run from near to far, and −1 pads those of the first blocks. They may be sought `among`
    some sites only.
    """
    n_blocks, size = blocks.shape
    found = np.full((n_blocks, count), -1)
    if count == 0:
        return found
    usable = (blocks >= 0) if among is None else (blocks >= 0) & among[blocks]
    order, before = blocks[usable], np.r_[0, np.cumsum(usable.sum(axis=1))]
    members = np.where(blocks >= 0, blocks, blocks[:, :1])
    start = int(np.searchsorted(before, 1))
    while start < n_blocks:
        # In a tree of little more than the earlier sites, most of what a query finds is usable.
        stop = min(n_blocks, start + max(1, start // 3))
        tree = KDTree(coords[order[: before[stop - 1]]])
        pending = np.arange(start, stop)
        depth = (count if size == 1 else count // 2) * 3 // 2 + 2
        while len(pending):
            depth = min(depth, tree.n)
            unsettled = []
            for batch in np.array_split(pending, -(-len(pending) * size * depth // _BATCH)):
                ranks, settled = _nearest(tree, coords[members[batch]], before[batch], count, depth)
                found[batch, : ranks.shape[1]] = np.where(ranks >= 0, order[ranks], -1)
                unsettled.append(batch[~settled])
            pending, depth = np.concatenate(unsettled), 2 * depth
        start = stop
    return found


def balanced_neighbors(
    coords: Float[np.ndarray, "n d"],
    blocks: Int[np.ndarray, "blocks size"],
    nearest: Int[np.ndarray, "blocks count"],
    kinds: Int[np.ndarray, " n"],
) -> Int[np.ndarray, "blocks count"]:
    """Half of the neighbours shared equally among the kinds of site, and then the `nearest`."""
    count, labels = nearest.shape[1], np.unique(kinds)
    quota = count // (2 * len(labels))
    own = np.hstack([earlier_neighbors(coords, blocks, quota, kinds == kind) for kind in labels])
    both = np.c_[own, first_new(nearest, own, count)]
    return np.take_along_axis(both, np.argsort(both < 0, axis=1, kind="stable")[:, :count], axis=1)


def first_new(candidates: np.ndarray, chosen: np.ndarray, count: int) -> np.ndarray:
    """In each row, the first `count` candidates that are not chosen already; −1 pads."""
    offset = (max(candidates.max(), chosen.max(initial=0)) + 2) * np.arange(len(chosen))[:, None]
    # Offset, the sorted rows make one sorted list.
    listed, sought = np.append(np.sort(chosen) + offset, np.iinfo(int).max), candidates + offset
    taken = listed[np.searchsorted(listed, sought)] == sought
    first = np.argsort(taken, axis=1, kind="stable")[:, :count]
    return np.take_along_axis(np.where(taken, -1, candidates), first, axis=1)


def _nearest(
    tree: KDTree,
    members: Float[np.ndarray, "blocks size d"],
    limit: Int[np.ndarray, " blocks"],
    count: int,
    depth: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest tree points below each block's `limit`, and whether `depth` surely found them."""
    distance, rank = tree.query(members, k=np.arange(1, depth + 1), workers=-1)
    horizon = distance[:, :, -1].min(axis=1)
    distance, rank = distance.reshape(len(members), -1), rank.reshape(len(members), -1)
    distance[rank >= limit[:, None]] = np.inf
    if members.shape[1] > 1:
        by_site = np.lexsort((distance, rank))
        distance, rank = (np.take_along_axis(a, by_site, axis=1) for a in (distance, rank))
        distance[:, 1:][rank[:, 1:] == rank[:, :-1]] = np.inf
    nearest = np.argsort(distance, axis=1, kind="stable")[:, :count]
    distance, rank = (np.take_along_axis(a, nearest, axis=1) for a in (distance, rank))
    settled = (depth == tree.n) | ((distance.shape[1] == count) & (distance[:, -1] <= horizon))
    return np.where(np.isfinite(distance), rank, -1), settled
