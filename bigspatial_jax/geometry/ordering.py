"""Orders of sites: coarse to fine for conditioning, and along space for the cache."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

# Each pick is at least this fraction as far from the earlier ones as the best pick would be.
SLACK = 0.8


def maxmin_order(coords: Float[np.ndarray, "n d"]) -> Int[np.ndarray, " n"]:
    """Order sites so that each is nearly as far as possible from all earlier ones.

    Every prefix of the order is then an even thinning of the data. The exact greedy order takes
    one step a site; here each round takes a whole set of well-separated far sites, and every
    pick is within `SLACK` of the greedy one. Repeats of a site come last.
    """
    # A fixed shuffle breaks the ties of a lattice without a preferred direction.
    remaining = np.random.default_rng(0).permutation(len(coords))
    points = coords[remaining]
    first = np.argmin(np.sum((points - points.mean(axis=0)) ** 2, axis=1))
    distance = np.linalg.norm(points - points[first], axis=1)
    picks = np.array([first])
    rounds = []
    while True:
        rounds.append(remaining[picks])
        keep = np.ones(len(remaining), dtype=bool)
        keep[picks] = False
        remaining, points, distance = remaining[keep], points[keep], distance[keep]
        farthest = distance.max(initial=0.0)
        if farthest == 0.0:
            return np.concatenate([*rounds, remaining])
        radius = SLACK * farthest
        candidates = np.flatnonzero(distance >= radius)
        candidates = candidates[np.argsort(-distance[candidates], kind="stable")]
        picks = candidates[_separated(points[candidates], radius)]
        to_picks, _ = KDTree(points[picks]).query(points, distance_upper_bound=farthest, workers=-1)
        distance = np.minimum(distance, to_picks)


def _separated(points: Float[np.ndarray, "n d"], radius: float) -> Int[np.ndarray, " k"]:
    """Pick points more than `radius` apart, preferring those listed first."""
    # One point a grid cell bounds the number of close pairs, however dense the data.
    cells = np.floor((points - points.min(axis=0)) / (0.5 * radius))
    by_cell = np.lexsort(cells.T)
    opens_cell = np.r_[True, np.any(np.diff(cells[by_cell], axis=0) != 0, axis=1)]
    leaders = np.sort(by_cell[opens_cell])
    pairs = KDTree(points[leaders]).query_pairs(radius, output_type="ndarray")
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
