"""The earlier sites on which each block is conditioned."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from bigspatial_jax.geometry.spacing import search_tree
from bigspatial_jax.runtime.devices import in_threads

# Candidate (site, neighbour) pairs held in memory at once.
_BATCH = 200_000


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

    def settle(search: Callable, tree: KDTree, depth: int, batch: np.ndarray) -> np.ndarray:
        ranks, settled = search(tree, coords[members[batch]], before[batch], count, depth)
        found[batch, : ranks.shape[1]] = np.where(ranks >= 0, order[ranks], -1)
        return batch[~settled]

    start = int(np.searchsorted(before, 1))
    while start < n_blocks:
        # In a tree of little more than the earlier sites, most of what a query finds is usable.
        stop = min(n_blocks, start + max(1, start // 3))
        tree = search_tree(coords[order[: before[stop - 1]]])
        pending = start + search_tree(coords[members[start:stop, 0]]).indices
        # One search from a block's centre settles nearly all; the rest search from each site.
        attempts = [(_around_centres, 2 * count + 3 * size)] * (size > 1)
        depth = (count if size == 1 else count // 2) * 3 // 2 + 2
        attempts += [(_nearest, depth << doublings) for doublings in range(tree.n.bit_length() + 1)]
        for search, depth in attempts:
            if not len(pending):
                break
            attempt = partial(settle, search, tree, min(depth, tree.n))
            batches = np.array_split(
                pending, min(len(pending), len(pending) * size * depth // _BATCH + 1)
            )
            pending = np.concatenate(in_threads(attempt, batches))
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
    return filled_up(own, nearest)


def filled_up(chosen: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """Rows as long as those of `nearest`: what is `chosen`, and then the first of the rest."""
    count = nearest.shape[1]
    both = np.c_[chosen, first_new(nearest, chosen, count)]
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
    distance, rank = tree.query(members, k=np.arange(1, depth + 1))
    horizon = distance[:, :, -1].min(axis=1)
    distance, rank = distance.reshape(len(members), -1), rank.reshape(len(members), -1)
    distance[rank >= limit[:, None]] = np.inf
    if members.shape[1] > 1:
        by_site = np.lexsort((distance, rank))
        distance, rank = (np.take_along_axis(a, by_site, axis=1) for a in (distance, rank))
        distance[:, 1:][rank[:, 1:] == rank[:, :-1]] = np.inf
    return _closest(distance, rank, count, np.where(depth == tree.n, np.inf, horizon))


def _around_centres(
    tree: KDTree, members: np.ndarray, limit: np.ndarray, count: int, depth: int
) -> tuple[np.ndarray, np.ndarray]:
    """As `_nearest`, among the `depth` points that are nearest to each block's centre."""
    centres = (members.min(axis=1) + members.max(axis=1)) / 2
    reach, rank = tree.query(centres, k=np.arange(1, depth + 1))
    own, others = (each - centres[:, None] for each in (members, tree.data[rank]))
    lengths = np.sum(own**2, axis=2)
    squares = np.min(lengths[..., None] - 2 * own @ others.mT, axis=1) + reach**2
    distance = np.where(rank < limit[:, None], np.sqrt(np.maximum(squares, 0.0)), np.inf)
    horizon = reach[:, -1] - np.sqrt(lengths.max(axis=1))
    return _closest(distance, rank, count, np.where(depth == tree.n, np.inf, horizon))


def _closest(
    distance: np.ndarray, rank: np.ndarray, count: int, horizon: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Any point that is not listed lies beyond its row's `horizon`."""
    nearest = np.argsort(distance, axis=1, kind="stable")[:, :count]
    distance, rank = (np.take_along_axis(a, nearest, axis=1) for a in (distance, rank))
    settled = np.isinf(horizon) | ((distance.shape[1] == count) & (distance[:, -1] <= horizon))
    return np.where(np.isfinite(distance), rank, -1), settled
