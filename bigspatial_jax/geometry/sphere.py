"""The Earth as a sphere in three dimensions, where straight-line distance is chordal."""

from typing import Any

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
    return east_and_north(centre[None])[0]


def longitude_near(lon: Any, centre: Any) -> Any:
    """The same longitudes, spelt within 180° of `centre`."""
    return lon - 360 * np.round((lon - centre) / 360)


def central_longitude(lon: Float[np.ndarray, " n"]) -> float:
    """The middle of the arc that longitudes occupy, or of their range if they go all round."""
    around = np.sort(lon % 360)
    gaps = np.diff(around, append=around[0] + 360)
    if gaps.max() < 30:
        return float(lon.min() + lon.max()) / 2
    middle = around[gaps.argmax()] + gaps.max() / 2 + 180
    return float(longitude_near(middle, np.median(lon)))


def cartesian_to_lonlat(points: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n 2"]:
    """Degrees, with longitudes that run on without a jump across the region of the points."""
    x, y, z = points.T
    lon, lat = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return np.c_[longitude_near(lon, central_longitude(lon)), lat]


def east_and_north(points: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n 2 3"]:
    """The two unit vectors at each point."""
    lon = np.arctan2(points[:, 1], points[:, 0])
    east = np.c_[-np.sin(lon), np.cos(lon), np.zeros(len(lon))]
    up = points / np.linalg.norm(points, axis=1, keepdims=True)
    return np.stack([east, np.cross(up, east)], axis=1)
