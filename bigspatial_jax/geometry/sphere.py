"""The Earth as a sphere in three dimensions, where straight-line distance is chordal."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

EARTH_RADIUS_KM = 6371.0


def lonlat_to_cartesian(
    lonlat: ArrayLike, radius: float = EARTH_RADIUS_KM
) -> Float[np.ndarray, "n 3"]:
    """Place (longitude, latitude) in degrees, shape (n, 2), on a sphere; by default in km."""
    lon, lat = np.asarray(lonlat, dtype=float).T
    # One spelling for each place (20 and 380; any longitude at a pole) keeps repeats identical.
    lon = np.where(np.abs(lat) == 90.0, 0.0, np.round(lon % 360.0, 11) % 360.0)
    lon, lat = np.radians(lon), np.radians(lat)
    return radius * np.stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1
    )


def regional_axes(
    points: Float[np.ndarray, "n 3"], cap: float = 30.0
) -> Float[np.ndarray, "2 3"] | None:
    """East and north at the centre of points within `cap` degrees of it; None for wider ones."""
    directions = points / np.linalg.norm(points, axis=1, keepdims=True)
    centre = directions.mean(axis=0)
    if np.min(directions @ centre) <= np.cos(np.radians(cap)) * np.linalg.norm(centre):
        return None
    lon = np.arctan2(centre[1], centre[0])
    east = np.array([-np.sin(lon), np.cos(lon), 0.0])
    return np.stack([east, np.cross(centre / np.linalg.norm(centre), east)])


def cartesian_to_lonlat(points: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n 2"]:
    """Degrees, with longitudes that run on without a jump across the region of the points."""
    centre = np.arctan2(points[:, 1].mean(), points[:, 0].mean())
    turn = (np.arctan2(points[:, 1], points[:, 0]) - centre + np.pi) % (2 * np.pi) - np.pi
    return np.degrees(np.c_[centre + turn, np.arctan2(points[:, 2], np.hypot(*points[:, :2].T))])
