"""Where to put knots. Lattices span the sites' bounding box, edges included."""

import itertools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from bigspatial_jax.base.errors import InputError, require_count
from bigspatial_jax.geometry import ordering, sphere

Points = Float[np.ndarray, "_ d"]

# The share of knots on the lattice of an augmented design: 14 × 14 of 256 in Banerjee et al.
_LATTICE_SHARE = (7 / 8) ** 2
# How far the second knot of a close pair may lie from the first, in lattice spacings.
_PAIR_RADIUS = 1 / 3


def space_filling_knots(coords: Points, count: int) -> Points:
    """The first `count` distinct sites of the max-min order."""
    distinct = np.unique(coords, axis=0)
    if count > len(distinct):
        raise InputError(f"{count} knots were asked for, but there are only {len(distinct)} sites.")
    return distinct[ordering.maxmin_order(distinct)[:count]]


def kmeans_knots(coords: Points, count: int) -> Points:
    """k-means centres of the sites, by Lloyd's iteration from the space-filling design."""
    if len(coords) > 100 * count:
        sample = coords[np.random.default_rng(0).choice(len(coords), 100 * count, replace=False)]
        coords = sample if len(np.unique(sample, axis=0)) >= count else coords
    knots = space_filling_knots(coords, count)
    for _ in range(20):
        nearest = KDTree(knots).query(coords, workers=-1)[1]
        sizes = np.bincount(nearest, minlength=count)[:, None]
        sums = np.stack([np.bincount(nearest, axis, minlength=count) for axis in coords.T], axis=1)
        knots = np.where(sizes > 0, sums / np.maximum(sizes, 1), knots)
    return knots


def _lattice(coords: Points, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Integer nodes, origin and spacing of the most even lattice of at most `count` nodes."""
    extent, shape = np.ptp(coords, axis=0), np.ones(coords.shape[1], dtype=int)
    while extent.any():
        grown = shape + (np.arange(len(shape)) == np.argmax(extent / shape))
        if grown.prod() > count:
            break
        shape = grown
    origin = coords.min(axis=0) + np.where(shape == 1, extent / 2, 0)
    spacing = np.where(shape == 1, 0, extent / np.maximum(shape - 1, 1))
    return np.indices(tuple(shape)).reshape(len(shape), -1).T, origin, spacing


def lattice_knots(coords: Points, count: int) -> Points:
    """A regular lattice of at most `count` knots, with nearly square cells."""
    nodes, origin, spacing = _lattice(coords, count)
    return origin + spacing * nodes


def _base_lattice(coords: Points, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    nodes, origin, spacing = _lattice(coords, int(_LATTICE_SHARE * count))
    if len(nodes) < max(2, count / 2):
        raise InputError(f"{count} knots are too few to add to a lattice; use another design.")
    return nodes, origin, spacing


def close_pair_knots(coords: Points, count: int) -> Points:
    """A lattice, and a second knot close to some of its nodes (Diggle and Lophaven 2006)."""
    nodes, origin, spacing = _base_lattice(coords, count)
    rng = np.random.default_rng(0)
    paired = rng.permutation(nodes)[: count - len(nodes)]
    direction = rng.standard_normal(paired.shape) * (spacing > 0)
    length = _PAIR_RADIUS * rng.random((len(paired), 1)) ** (1 / np.count_nonzero(spacing))
    offset = length * direction / np.linalg.norm(direction, axis=1, keepdims=True)
    return origin + spacing * np.r_[nodes, paired + offset]


def infill_knots(coords: Points, count: int) -> Points:
    """A lattice, and one of half the spacing in some of its cells (Diggle and Lophaven 2006)."""
    nodes, origin, spacing = _base_lattice(coords, count)
    corners = nodes[((nodes < nodes.max(axis=0)) | (spacing == 0)).all(axis=1)]
    steps = np.array(list(itertools.product(*([0, 0.5, 1] if s else [0] for s in spacing))))
    finer = np.random.default_rng(0).permutation(corners)[:, None] + steps
    candidates = np.r_[nodes, finer.reshape(-1, len(spacing))]
    # Cells share corners and edges, so a point counts only where it first appears.
    first = np.sort(np.unique(candidates, axis=0, return_index=True)[1])
    return origin + spacing * candidates[first[:count]]


LATTICE_DESIGNS: dict[str, Callable[[Points, int], Points]] = {"lattice": lattice_knots}
LATTICE_DESIGNS |= {"close-pairs": close_pair_knots, "infill": infill_knots}
DESIGNS = {"kmeans": kmeans_knots, "space-filling": space_filling_knots, **LATTICE_DESIGNS}


def place_knots(coords: Points, count: int, design: str = "kmeans") -> Points:
    """Knots for sites (n, d), by kmeans, space-filling, lattice, close-pairs or infill."""
    if design not in DESIGNS:
        raise InputError(f"The knot design must be one of {', '.join(DESIGNS)}; got {design!r}.")
    require_count("count", count, 1)
    coords = np.asarray(coords, dtype=float)
    return DESIGNS[design](coords.reshape(len(coords), -1), count)


def place_knots_on_sphere(points: Points, count: int, design: str) -> Points:
    """The same for points on a sphere. A lattice is laid in longitude and latitude."""
    radius = float(np.linalg.norm(points[0]))
    if design in LATTICE_DESIGNS:
        lonlat = place_knots(sphere.cartesian_to_lonlat(points), count, design)
        lonlat[:, 1] = np.clip(lonlat[:, 1], -90, 90)
        return np.unique(sphere.lonlat_to_cartesian(lonlat, radius), axis=0)
    knots = place_knots(points, count, design)
    return radius * knots / np.linalg.norm(knots, axis=1, keepdims=True)
