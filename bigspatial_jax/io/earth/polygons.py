"""Polygons brought to another coordinate system whole, also across 180° or around a pole.

In degrees, a polygon across 180° is kept in one piece, whose longitudes run on past 180.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from bigspatial_jax.base import InputError, optional
from bigspatial_jax.geometry.sphere import longitude_near
from bigspatial_jax.io import geo

# An edge that is straight on one map is curved on another, so it is first cut into such pieces.
_PIECE_METRES = 5000.0
_PIECE_DEGREES = 0.05
# An edge that is longer than this runs along the whole width of the map, as in −180 to 180.
_WHOLE_TURN = 360 - 1e-6
# A shape with such a latitude is not in degrees, whatever its file says.
_BEYOND_POLE = 90.01


def reprojected(geometry: Any, target: str | None) -> Any:
    """Bring a GeoPandas series to the system `target`. One with no system is taken to be in it."""
    from_degrees = _in_degrees(geometry, target)
    if from_degrees:
        geometry = _changed(geometry, _wide(geometry), _unwrapped)
    if target is None or geometry.crs is None:
        return geometry
    if geometry.crs.equals(target, ignore_axis_order=True):
        return geometry.set_crs(target, allow_override=True)
    if geometry.crs.is_geographic and not from_degrees:
        raise InputError(
            f"The shapes are said to be in degrees, but their latitudes reach "
            f"{geometry.bounds[['miny', 'maxy']].abs().max(axis=None):,.0f}. Give their file its "
            f"true coordinate system."
        )
    if from_degrees and not geo.in_degrees(target):
        west, _, east, _ = geometry.bounds.to_numpy().T
        geometry = _changed(geometry, _areal(geometry) & ((west < -180) | (east > 180)), _cut)
    metres = geometry.crs.axis_info[0].unit_conversion_factor
    piece = _PIECE_DEGREES if from_degrees else _PIECE_METRES / metres
    geometry = geometry.segmentize(piece).to_crs(target)
    if np.isinf(geometry.bounds.to_numpy()[_areal(geometry)]).any():
        raise InputError(
            f"A polygon lies where {geometry.crs.name} has no coordinates. Check the coordinate "
            f"system of its file."
        )
    return _changed(geometry, _wide(geometry), _unwrapped) if geo.in_degrees(target) else geometry


def with_long_edges_settled(geometry: Any, target: str | None, longitudes: np.ndarray) -> Any:
    """Decide which way round the globe each edge of over 180° runs, as one from 178 to −178.

    `reprojected` takes the short way, so an edge that is meant as it is written is cut into
    pieces here. A polygon that makes sense both ways is taken to lie beside the data, whose
    `longitudes` have no jump. If those are too widely spread to tell, it is refused.
    """
    if not _in_degrees(geometry, target):
        return geometry

    def settled(shape: Any) -> Any:
        rings = _shapely().get_rings(_shapely().get_parts(shape))
        steps = np.abs(np.concatenate([np.diff(ring.xy[0]) for ring in rings]))
        long = (steps > 180) & (steps < _WHOLE_TURN)
        if not long.any() or not shape.is_valid:
            return shape
        if long.sum() % 2 == 0 and 360 - steps[long].min() <= steps[~long].max(initial=0):
            return shape
        west, _, east, _ = shape.bounds
        if np.ptp(longitudes) > 180:
            raise InputError(
                f"A polygon between the longitudes {west:g} and {east:g} has an edge of more "
                f"than 180°, which may run either way round the globe. To cross 180°, run on "
                f"past it, as in 170 to 190. Otherwise add a vertex in the middle of that edge."
            )
        middle, data = (west + east) / 2, np.median(longitudes)
        return shape.segmentize(90) if abs(longitude_near(data, middle) - middle) < 90 else shape

    return _changed(geometry, _wide(geometry), settled)


def _shapely() -> Any:
    return optional("shapely", "A polygon")


def _in_degrees(geometry: Any, target: str | None) -> bool:
    if geometry.crs is None:
        stated = target is not None and geo.in_degrees(target)
    else:
        stated = geometry.crs.is_geographic
    return stated and not (geometry.bounds[["miny", "maxy"]].abs() > _BEYOND_POLE).to_numpy().any()


def _areal(geometry: Any) -> np.ndarray:
    return geometry.geom_type.isin(["Polygon", "MultiPolygon"]).to_numpy()


def _wide(geometry: Any) -> np.ndarray:
    west, _, east, _ = geometry.bounds.to_numpy().T
    with np.errstate(invalid="ignore"):
        return _areal(geometry) & (east - west > 180)


def _changed(geometry: Any, rows: np.ndarray, change: Callable[[Any], Any]) -> Any:
    """Apply `change` to the shapes in some `rows`."""
    shapes = geometry.to_numpy().copy()
    shapes[rows] = [change(shape) for shape in shapes[rows]]
    return type(geometry)(shapes, index=geometry.index, crs=geometry.crs)


def _moved(shape: Any, east: float) -> Any:
    return _shapely().transform(shape, lambda points: points + np.array([east, 0]))


def _enclosed(ring: Any) -> Any:
    """Give the area within a ring whose edges take the short way. It may hold a pole."""
    lon, lat = map(np.array, ring.xy)
    steps = np.diff(lon)
    turns = np.where(np.abs(steps) < _WHOLE_TURN, np.round(steps / 360), 0)
    lon[1:] -= 360 * np.cumsum(turns)
    if turns.sum():
        pole = np.copysign(90, np.average(lat[1:], weights=np.abs(np.diff(lon))))
        lon, lat = np.r_[lon, lon[-1], lon[0]], np.r_[lat, pole, pole]
    return _shapely().make_valid(_shapely().Polygon(np.c_[lon, lat])).buffer(0)


def _unwrapped(shape: Any) -> Any:
    """Spell a polygon's longitudes without a jump, and put its parts beside the largest."""
    parts = []
    for polygon in _shapely().get_parts(shape):
        part = _enclosed(polygon.exterior)
        for hole in map(_enclosed, polygon.interiors):
            for turn in (-360, 0, 360):
                part = part.difference(_moved(hole, turn))
        parts += [] if part.is_empty else [part]
    if not parts:
        return shape
    middles = np.array([part.centroid.x for part in parts])
    moves = longitude_near(middles, middles[np.argmax(_shapely().area(parts))]) - middles
    return _shapely().union_all([*map(_moved, parts, 360 * np.round(moves / 360))])


def _cut(shape: Any) -> Any:
    """Cut a polygon at 180°, where a projection may have its seam, and keep it within ±180."""
    world, shape = _shapely().box(-180, -90, 180, 90), _shapely().make_valid(shape)
    pieces = [_moved(shape, turn).intersection(world).buffer(0) for turn in (-360, 0, 360)]
    return _shapely().union_all(pieces)
