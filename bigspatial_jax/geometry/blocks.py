"""Blocks of sites, as rows of their numbers that −1 pads."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from bigspatial_jax.geometry.ordering import maxmin_order
from bigspatial_jax.runtime.devices import in_threads

# The ratio of the sizes of successive levels.
_GROWTH = 4
# Larger sets of sites are halved without sorting, until each part fits in the cache.
_SORTED = 100_000


def compact_blocks(coords: Float[np.ndarray, "n d"], size: int) -> Int[np.ndarray, "blocks size"]:
    """Split sites into ⌈n / size⌉ boxes by halving the widest axis; −1 pads the last one."""
    parts = list(_halved(coords, np.arange(len(coords)), size))
    orders = in_threads(lambda part: part[_compact_order(coords[part], size)], parts)
    padding = np.full(-len(coords) % size, -1)
    return np.concatenate([*orders, padding]).reshape(-1, size)


def _halved(points: np.ndarray, numbers: np.ndarray, size: int) -> Iterator[np.ndarray]:
    if len(points) <= max(_SORTED, size):
        yield numbers
        return
    cut = size * (-(-len(points) // size) // 2)
    order = np.argpartition(max(points.T, key=np.ptp), cut)
    for half in np.split(order, [cut]):
        yield from _halved(points[half], numbers[half], size)


def _compact_order(coords: Float[np.ndarray, "n d"], size: int) -> Int[np.ndarray, " n"]:
    n = len(coords)
    order = np.arange(n)
    starts = np.array([0])
    while True:
        lengths = np.diff(starts, append=n)
        splits = lengths > size
        if not splits.any():
            break
        points = coords[order]
        widths = np.maximum.reduceat(points, starts) - np.minimum.reduceat(points, starts)
        box = np.repeat(np.arange(len(starts)), lengths)
        position = points[np.arange(n), widths.argmax(axis=1)[box]]
        order = order[np.lexsort((position, box))]
        # Cutting at a multiple of the size leaves only the very last block short.
        cuts = starts + size * (-(-lengths // size) // 2)
        starts = np.sort(np.concatenate([starts, cuts[splits]]))
    return order


def ordered_blocks(
    coords: Float[np.ndarray, "n d"], size: int, *, multiscale: bool
) -> Int[np.ndarray, "blocks size"]:
    """Blocks in max-min order of their centres; −1 pads the last one.

    With `multiscale` the sites are first cut into levels, coarse to fine, and each level is
    blocked by itself. Early blocks then span the domain and carry the long-range dependence, as
    the first sites of a max-min order do.
    """
    if size == 1:
        return maxmin_order(coords)[:, None]
    if not multiscale:
        return _by_centres(coords, compact_blocks(coords, size))
    # A thin last level would have wide, sparse blocks, so it joins the one before.
    starts = size * _GROWTH ** np.arange(int(np.log(len(coords)) / np.log(_GROWTH)) + 1)
    starts, levels = starts[2 * starts <= len(coords)], []
    for sites in np.split(maxmin_order(coords, int(starts.max(initial=1))), starts):
        blocks = _by_centres(coords[sites], compact_blocks(coords[sites], size))
        levels.append(np.where(blocks >= 0, sites[blocks], -1))
    return np.concatenate(levels)


def block_numbers(blocks: Int[np.ndarray, "blocks size"]) -> Int[np.ndarray, " n"]:
    """Each site's block, for blocks that hold every site once."""
    real = blocks >= 0
    found = np.empty(real.sum(), dtype=int)
    found[blocks[real]] = np.nonzero(real)[0]
    return found


def tiles(labels: Int[np.ndarray, " n"], width: int) -> Int[np.ndarray, "tiles width"]:
    """Blocks that each lie within one label, in the order of the labels."""
    order, counts = np.argsort(labels, kind="stable"), np.unique(labels, return_counts=True)[1]
    place = (np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)) % width
    tile = np.cumsum(place == 0) - 1
    members = np.full((tile[-1] + 1, width), -1)
    members[tile, place] = order
    return members


def _by_centres(
    coords: Float[np.ndarray, "n d"], blocks: Int[np.ndarray, "blocks size"]
) -> Int[np.ndarray, "blocks size"]:
    if len(blocks) > 2:
        blocks[:-1] = blocks[maxmin_order(coords[blocks[:-1]].mean(axis=1))]
    return blocks
