"""How far apart the sites are along each axis, and which axes are too unlike to share a scale."""

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from bigspatial_jax.geometry.sphere import EARTH_RADIUS_KM, cartesian_to_lonlat

_ANCHORS, _NEAREST = 300, 200
# Axes whose typical lengths are within this ratio of each other are treated as one.
_UNLIKE = 8.0


def search_tree(points: Float[np.ndarray, "n d"]) -> KDTree:
    """One that is quick to build."""
    return KDTree(points, balanced_tree=False, compact_nodes=False)


def _extents(points: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " d"]:
    spread = np.sqrt(12) * points.std(axis=0)
    return np.where(np.ptp(points, axis=0) > 0, spread, spread.max() or 1.0)


def pairs_along(points: Float[np.ndarray, "n d"]) -> list[Int[np.ndarray, "_ 2"]]:
    """For each axis: some points, each with the nearest that lies mostly along that axis from it.

    Directions are judged with the domain stretched to a cube. In a borehole, the nearest point
    along x is thus in another hole.
    """
    scaled = points / _extents(points)
    anchors = np.random.default_rng(0).permutation(len(points))[:_ANCHORS]
    ranks = np.arange(min(_NEAREST, len(points))) + 1
    near = search_tree(scaled).query(scaled[anchors], k=ranks)[1]
    steps = np.abs(scaled[near] - scaled[anchors, None])
    leading = np.where(steps.any(axis=2), steps.argmax(axis=2), -1)
    along = (leading == axis for axis in range(points.shape[1]))
    return [np.c_[anchors, near[range(len(near)), m.argmax(axis=1)]][m.any(axis=1)] for m in along]


def typical_lengths(points: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " d"]:
    """For each axis, the geometric mean of its spacing and its extent."""
    extents, spacings = _extents(points), []
    for axis, pairs in enumerate(pairs_along(points)):
        steps = np.abs(np.diff(points[pairs, axis]))
        spacings.append(np.median(steps) if len(steps) else extents[axis] / 10)
    return np.sqrt(extents * spacings)


def unlike_lengths(points: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " d"] | None:
    """`typical_lengths`, the same for any two axes that are alike; None if all are."""
    logs = np.log(typical_lengths(points))
    if np.ptp(logs) < np.log(_UNLIKE):
        return None
    order = np.argsort(logs)
    closest = np.diff(logs[order]).argmin()
    if len(logs) > 2 and np.ptp(logs[pair := order[closest : closest + 2]]) < np.log(_UNLIKE):
        logs[pair] = logs[pair].mean()
    return np.exp(logs)


def unrolled(points: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n flat"]:
    """Points on the sphere as kilometres east and north, with any depth."""
    lon, lat = np.radians(cartesian_to_lonlat(points[:, :3])).T
    east = (lon - lon.mean()) * np.cos(lat)
    return np.c_[EARTH_RADIUS_KM * np.c_[east, lat], points[:, 3:]]


def layered_lengths(points: Float[np.ndarray, "n 4"]) -> Float[np.ndarray, " 4"]:
    """`typical_lengths` of points on the sphere with a depth: one for the surface, and one down."""
    lengths = typical_lengths(unrolled(points))
    return np.r_[np.full(3, np.sqrt(lengths[0] * lengths[1])), lengths[2]]


def evened(points: Float[np.ndarray, "n d"], lonlat: bool) -> Float[np.ndarray, "n d"]:
    """The points in units in which their axes are alike."""
    if lonlat:
        return points / layered_lengths(points) if points.shape[1] > 3 else points
    lengths = unlike_lengths(points)
    return points if lengths is None else points / lengths
