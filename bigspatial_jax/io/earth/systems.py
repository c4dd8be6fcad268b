"""Sites checked against the area that their system is made for, and moved to another datum."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from bigspatial_jax.base import InputError, optional, warn_of_data
from bigspatial_jax.geometry.sphere import longitude_near, lonlat_to_cartesian
from bigspatial_jax.io import columns, geo
from bigspatial_jax.io.earth import ground

# Countries stretch one zone over all their land, as Norway does by 500 km, but not this far.
_FAR_KM = 1000.0
_MOST_CHECKED = 2000


def shifted(frame: pd.DataFrame, names: Sequence[str], crs: str | None) -> pd.DataFrame:
    """Give the sites with their coordinates `names` on the datum and in the unit of `crs`.

    The sites must have passed `geo.require_same_crs`, so nothing else can differ.
    """
    own = frame.attrs.get("crs")
    if crs is None or not isinstance(own, str) or len(names) < 2 or not differs(own, crs):
        return frame
    plane = geo.east_first(names[:2])
    points = columns.matrix(frame, plane)
    if geo.in_degrees(own):
        points = _on_datum(points, own, crs)
    else:
        points = points * geo.unit_length(own) / geo.unit_length(crs)
    frame = frame.copy()
    for name, values in zip(plane, points.T, strict=True):
        frame[columns.column(frame, name).name] = values
    frame.attrs["crs"] = crs
    return frame


def differs(own: str, crs: str) -> bool:
    """Tell whether a place has other coordinates in two systems that may be used together."""
    if own == crs or geo.is_rotated(own):
        return False
    if geo.in_degrees(own):
        return not (geo.on_wgs84(own) and geo.on_wgs84(crs))
    return geo.unit_length(own) != geo.unit_length(crs)


def _on_datum(points: Float[np.ndarray, "n 2"], own: str, crs: str) -> Float[np.ndarray, "n 2"]:
    pyproj = optional("pyproj", "Shifting sites to the fit's datum")
    try:
        shift = pyproj.Transformer.from_crs(own, crs, always_xy=True, allow_ballpark=False)
    except pyproj.exceptions.ProjError:
        warn_of_data(
            f"No shift is known from the sites' datum, {geo.parse_crs(own).name}, to the fit's, "
            f"{geo.parse_crs(crs).name}. Their degrees are taken to be the same."
        )
        shift = pyproj.Transformer.from_crs(own, crs, always_xy=True)
    lon, lat = shift.transform(*points.T)
    if not np.isfinite(lon).all():
        raise InputError(f"Some sites have no place in {geo.parse_crs(crs).name}; reproject them.")
    return np.c_[longitude_near(lon, points[:, 0]), lat]


def require_area_of_use(frame: pd.DataFrame, names: Sequence[str], crs: str) -> None:
    """Refuse a system in which most of the sites would lie far outside the area it is made for.

    Sites that are just outside are refused only if they would be inside as kilometres or degrees.
    """
    if len(names) < 2:
        return
    text, plane = geo.parse_crs(crs).to_wkt(), geo.east_first(names[:2])
    points = columns.matrix(frame[:: 1 + len(frame) // _MOST_CHECKED], plane, allow_missing=True)
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points) or geo.is_rotated(text) or ground.area_unit(text) is None:
        return
    if geo.in_degrees(text) and (fault := geo.not_degrees(frame, names)):
        raise InputError(fault)
    system, outside = geo.horizontal(text), _beyond(ground.to_degrees(points, text), text)
    as_degrees = system.is_projected and np.all(np.abs(points) <= [360, 90])
    named = [*map(geo.axis_of, plane)] == ["lon", "lat"]
    if as_degrees and (named or (outside.all() and not np.median(_beyond(points.T, text)))):
        hint = "They look like degrees: for those, give --lonlat."
    elif outside.all() and system.is_projected and _inside(1000 * points, text):
        hint = f"They look like kilometres, and its unit is the {system.axis_info[0].unit_name}."
        hint += " Convert them, or leave out --crs."
    elif np.median(outside) <= _FAR_KM:
        return
    elif _inside(points[:, ::-1], text):
        hint = "They would be inside the other way round: list the eastward coordinate first."
    else:
        hint = "Check the system's code, and the coordinates' units."
    use, (x, y) = system.area_of_use, np.median(points, axis=0)
    area = use and f" ({use.west:g}° to {use.east:g}° east, {use.south:g}° to {use.north:g}° north)"
    raise InputError(
        f"The sites, around {plane[0]} = {x:.7g} and {plane[1]} = {y:.7g}, do not belong to the "
        f"area that {system.name} is made for{area or ''}. {hint}"
    )


def _inside(points: Float[np.ndarray, "n 2"], crs: str) -> bool:
    return not np.median(_beyond(ground.to_degrees(points, crs), crs))


def _beyond(degrees: Float[np.ndarray, "2 n"], crs: str) -> Float[np.ndarray, " n"]:
    """Give each place's distance in km from the area of use, or infinity if it is on no map."""
    found, real = np.full(degrees.shape[1], np.inf), np.isfinite(degrees).all(axis=0)
    use = geo.parse_crs(crs).area_of_use or geo.horizontal(crs).area_of_use
    west, south, east, north = (-180, -90, 180, 90) if use is None else use.bounds
    east += 360 * (east < west)
    places = np.c_[longitude_near(degrees[0, real], (west + east) / 2), degrees[1, real]]
    nearest = np.clip(places, [west, south], [east, north])
    found[real] = np.linalg.norm(lonlat_to_cartesian(places) - lonlat_to_cartesian(nearest), axis=1)
    return found
