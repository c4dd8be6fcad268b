"""Orders of sites: coarse to fine for conditioning, and along space for the cache."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from bigspatial_jax.geometry.spacing import search_tree

# Each pick is at least this fraction as far from the earlier ones as the best pick would be.
SLACK = 0.8
# Above this many sites, coarse picks come from a random sample, with at least so many for each.
_SAMPLE, _A_PICK = 131_072, 6


def maxmin_order(
    coords: Float[np.ndarray, "n d"], count: int | None = None
) -> Int[np.ndarray, " n"]:
    """Order sites so that each is nearly as far as possible from all earlier ones.

    Every prefix of the order is then an even thinning of the data. The exact greedy order takes
    one step a site; here each round takes a whole set of well-separated far sites, and every
    pick is within `SLACK` of the greedy one among the sample. Repeats of a site come last. With
    a `count`, only so many are sure to be in order.
    """
    # A fixed shuffle breaks the ties of a lattice without a preferred direction.
    n, shuffle = len(coords), np.random.default_rng(0).permutation(len(coords))
    shuffled = coords[shuffle]
    first = np.argmin(np.sum((shuffled[:_SAMPLE] - coords.mean(axis=0)) ** 2, axis=1))
    rounds, picked, admitted = [np.array([first])], 1, 0
    remaining, points, distance = rounds[0][:0], coords[:0], np.zeros(0)
    while picked < (count or n):
        farthest = distance.max(initial=0.0)
        if admitted < n and (admitted < _A_PICK * picked or farthest == 0.0):
            wanted = n if n <= _SAMPLE else max(_SAMPLE // 8, 3 * admitted)
            new = np.arange(admitted, admitted := min(n, wanted))
            # Searches that follow each other through space stay in the cache.
            new = (new := new[new != first])[search_tree(shuffled[new]).indices]
            apart = search_tree(shuffled[np.concatenate(rounds)]).query(shuffled[new], workers=-1)
            remaining, distance = np.r_[remaining, new], np.r_[distance, apart[0]]
            points = shuffled[remaining]
            continue
        if farthest == 0.0:
            break
        radius = SLACK * farthest
        candidates = np.flatnonzero(distance >= radius)
        candidates = candidates[np.lexsort((remaining[candidates], -distance[candidates]))]
        picks = candidates[_separated(points[candidates], radius)]
        rounds.append(remaining[picks])
        keep, chosen = np.ones(len(remaining), dtype=bool), points[np.sort(picks)]
        keep[picks], picked = False, picked + len(picks)
        remaining, points, distance = remaining[keep], points[keep], distance[keep]
        if picked < (count or n):
            apart = search_tree(chosen).query(points, distance_upper_bound=farthest, workers=-1)
            distance = np.minimum(distance, apart[0])
    waiting = np.arange(admitted, n)
    return shuffle[np.concatenate([*rounds, np.sort(remaining), waiting[waiting != first]])]


def _separated(points: Float[np.ndarray, "n d"], radius: float) -> Int[np.ndarray, " k"]:
    """Pick points more than `radius` apart, preferring those listed first."""
    # One point a grid cell bounds the number of close pairs, however dense the data.
    cells = np.floor((points - points.min(axis=0)) / (0.5 * radius))
    by_cell = np.lexsort(cells.T)
    opens_cell = np.r_[True, np.any(np.diff(cells[by_cell], axis=0) != 0, axis=1)]
    leaders = np.sort(by_cell[opens_cell])
    pairs = search_tree(points[leaders]).query_pairs(radius, output_type="ndarray")
    return leaders[_independent_set(len(leaders), pairs)]


def _independent_set(size: int, pairs: Int[np.ndarray, "e 2"]) -> Bool[np.ndarray, " size"]:
    """Choose vertices with no edge among them; of an edge (i, j), i < j has the priority."""
    alive = np.ones(size, dtype=bool)
    # Priorities that rise along a line would need a sweep for each vertex. Whatever is
    # undecided after a few is left to the caller's next round.
    for _ in range(8):
        unbeaten = alive.copy()
        unbeaten[pairs[:, 1]] = False
        alive[pairs[unbeaten[pairs[:, 0]], 1]] = False
        pairs = pairs[alive[pairs].all(axis=1)]
    alive[pairs[:, 1]] = False
    return alive


def spatial_order(coords: Float[np.ndarray, "n d"]) -> Int[np.ndarray, " n"]:
    """Order sites so that neighbours in the order are near in space (k-d tree leaves)."""
    return np.asarray(KDTree(coords).indices)
