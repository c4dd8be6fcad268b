"""Areas on the ground, which a map in degrees or in most projections does not keep."""

import numpy as np
from jaxtyping import Float

from bigspatial_jax.base import InputError, optional
from bigspatial_jax.geometry.sphere import central_longitude, longitude_near
from bigspatial_jax.io import geo

# The ellipsoid of WGS 84.
_RADIUS_KM = 6378.137
_SQUARED_ECCENTRICITY = 0.00669437999014
# The step over which a projection is differentiated.
_STEP_METRES = 10.0
_UNITS = {"metre": "m²", "kilometre": "km²"}


def on_ellipsoid(lon: np.ndarray, lat: np.ndarray) -> Float[np.ndarray, "... 3"]:
    """Place longitudes and latitudes, in degrees, in three dimensions, in kilometres."""
    lon, lat = np.radians(lon), np.radians(lat)
    normal = _RADIUS_KM / np.sqrt(1 - _SQUARED_ECCENTRICITY * np.sin(lat) ** 2)
    across, up = normal * np.cos(lat), normal * (1 - _SQUARED_ECCENTRICITY) * np.sin(lat)
    return np.stack([across * np.cos(lon), across * np.sin(lon), up], axis=-1)


def longitudes(points: Float[np.ndarray, "n 2"], crs: str | None) -> np.ndarray | None:
    """Give the longitudes of points (east, north), without a jump, if they lie on the Earth."""
    if crs is None or area_unit(crs) is None:
        return None
    lon = points[:, 0] if geo.in_degrees(crs) else to_degrees(points, crs)[0]
    lon = lon[np.isfinite(lon)]
    return longitude_near(lon, central_longitude(lon)) if len(lon) else None


def to_degrees(points: Float[np.ndarray, "n 2"], crs: str) -> Float[np.ndarray, "2 n"]:
    """Give the longitudes and latitudes of points (east, north); infinite where there are none."""
    system = geo.horizontal(crs)
    base = system.geodetic_crs
    inverse = optional("pyproj", "A coordinate system").Transformer.from_crs(
        system, base, always_xy=True
    )
    found = np.degrees(base.axis_info[0].unit_conversion_factor) * np.array(
        inverse.transform(*points.T)
    )
    meridian = base.prime_meridian
    found[0] += np.degrees(meridian.longitude * meridian.unit_conversion_factor)
    return found


def area_unit(crs: str | None) -> str | None:
    """Name the unit of the areas that `area_scale` gives, if the system lies on the Earth."""
    if crs is None:
        return None
    if geo.in_degrees(crs):
        return "km²"
    if not (system := geo.horizontal(crs)).is_projected:
        return None
    name = system.axis_info[0].unit_name
    return _UNITS.get(name, f"square {name}")


def area_scale(points: Float[np.ndarray, "n 2"], crs: str | None) -> Float[np.ndarray, " n"]:
    """Give the area on the ground of a unit square of the map at each point (east, north).

    It is in km² for a map in degrees, and otherwise in the square of the map's own unit.
    """
    if crs is None or area_unit(crs) is None:
        return np.ones(len(points))
    if geo.in_degrees(crs):
        lat = np.radians(points[:, 1])
        curvature = (1 - _SQUARED_ECCENTRICITY) / (
            1 - _SQUARED_ECCENTRICITY * np.sin(lat) ** 2
        ) ** 2
        return np.radians(_RADIUS_KM) ** 2 * curvature * np.cos(lat)
    # PROJ's own scale factors take Web Mercator for a map of a sphere, and so are 0.7% out.
    system = geo.horizontal(crs)
    step = _STEP_METRES / system.axis_info[0].unit_conversion_factor
    with np.errstate(invalid="ignore"):
        here, east, north = (
            1000 * on_ellipsoid(*to_degrees(points + move, crs))
            for move in ([0, 0], [step, 0], [0, step])
        )
        scale = np.linalg.norm(np.cross(east - here, north - here), axis=1) / _STEP_METRES**2
    if not np.isfinite(scale).all():
        x, y = points[np.argmin(np.isfinite(scale))]
        raise InputError(
            f"The site ({x:g}, {y:g}) is not on the Earth in {system.name}, so it has no area. "
            f"Check the coordinate system, or give the areas as --weights."
        )
    return scale
