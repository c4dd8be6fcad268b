"""Coordinate systems, and the names of axes. A table's system is text in `frame.attrs["crs"]`."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bigspatial_jax.base import InputError, optional, warn_of_data
from bigspatial_jax.io import columns

WGS84 = "EPSG:4326"
_METRES = {"metre": 1.0, "kilometre": 1000.0}
_WORDS = {
    "lon": ("lon", "long", "lng", "longitude"),
    "lat": ("lat", "latitude"),
    "x": ("x", "east", "easting"),
    "y": ("y", "north", "northing"),
}


def axis_of(name: str) -> str | None:
    """Which of lon, lat, x and y a column's name suggests."""
    words = set(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()))
    return next((axis for axis, known in _WORDS.items() if words & set(known)), None)


def parse_crs(text: str) -> Any:
    """A pyproj CRS."""
    pyproj = optional("pyproj", "A coordinate system")
    try:
        return pyproj.CRS.from_user_input(text)
    except pyproj.exceptions.CRSError:
        raise InputError(f"{text!r} is not a coordinate system; write one as EPSG:32633.") from None


def in_degrees(crs: str) -> bool:
    """Whether it is geographic. Well-known text says so without any package."""
    return crs == WGS84 or ("PROJC" not in crs and bool(re.search(r"\bGEOGCR?S\[", crs)))


def is_rotated(crs: str) -> bool:
    """Whether its degrees are measured from another pole than the Earth's."""
    return in_degrees(crs) and "DERIVINGCONVERSION" in crs


def horizontal(text: str) -> Any:
    """Give a system as a pyproj CRS, without any height or any way to reach another datum."""
    crs = parse_crs(text)
    while crs.is_compound or crs.is_bound:
        crs = crs.sub_crs_list[0] if crs.is_compound else crs.source_crs
    return crs.to_2d()


def _same_plane(one: str, other: str) -> bool:
    """Whether they give the same coordinates, however they are spelt.

    A PROJ string or a CF mapping may name no datum, and is then judged by its projection alone.
    """
    pair = horizontal(one), horizontal(other)
    if pair[0].equals(pair[1], ignore_axis_order=True):
        return True
    named = [
        not re.match("(?i)unknown|undefined|unnamed", each.datum.name)
        for each in pair
        if each.datum
    ]
    if len(named) < 2 or pair[0].is_projected != pair[1].is_projected:
        return False
    if all(named) and len({each.datum.name.removesuffix(" ensemble") for each in pair}) > 1:
        return False
    transformer = optional("pyproj", "A coordinate system").Transformer
    lon, lat = np.mgrid[-175:180:10, -85:90:10].reshape(2, -1)
    if use := pair[0].area_of_use or pair[1].area_of_use:
        lon, lat = np.meshgrid([use.west, use.east], [use.south, use.north])
    bases = [each.geodetic_crs if each.is_projected else each.source_crs or each for each in pair]
    first, second = (
        np.array(transformer.from_crs(base, each, always_xy=True).transform(lon, lat))
        for base, each in zip(bases, pair, strict=True)
    )
    near = np.abs(first).max(axis=0) < 1e7
    tolerance = 1e-7 * np.abs(first[:, near]).max(initial=0)
    return bool(near.any() and np.allclose(first[:, near], second[:, near], 0, tolerance))


def warn_of_relabelling(given: str | None, own: str | None) -> None:
    """A map that is labelled with another system than its fit's is seldom in the right place."""
    if given is None or own is None or given == own:
        return
    if not (in_degrees(own) and not is_rotated(own) if given == WGS84 else _same_plane(given, own)):
        warn_of_data(f"The fit has another coordinate system than {given}; nothing is reprojected.")


def on_wgs84(crs: str) -> bool:
    """Tell whether a system in degrees is that of WGS 84, without any package."""
    return crs == WGS84 or bool(re.search(r'GEOGCR?S\["(GCS_)?WGS.(19)?84', crs))


def unit_length(crs: str) -> float:
    """Give the length in metres of a projected system's unit."""
    return float(horizontal(crs).axis_info[0].unit_conversion_factor)


def with_unit(crs: str, unit: str) -> str:
    """Give the projection of `crs` with axes in another `unit`, the metre or the kilometre."""
    metres, system = _METRES[unit], parse_crs(crs)
    if not system.is_projected or unit_length(crs) == metres:
        return crs
    described = (horizontal(crs) if system.is_compound else system).to_json_dict()
    projection = described.get("source_crs", described)
    # The code would stand for the system in its old unit.
    for key in ("id", "ids"):
        projection.pop(key, None)
    projection["name"] = f"{projection['name'].removesuffix(' in kilometres')} in {unit}s"
    for axis in projection["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": unit, "conversion_factor": metres}
    projection["coordinate_system"].pop("id", None)
    return str(type(system).from_json_dict(described).to_wkt())


def require_same_crs(frame: pd.DataFrame, crs: str | None) -> None:
    """Refuse sites that are known to be in another system than the fit's.

    Degrees on another datum pass, as do kilometres for metres: `systems.shifted` converts those.
    """
    own = frame.attrs.get("crs")
    if not isinstance(own, str) or crs is None or own == crs:
        return
    if all(in_degrees(each) and not is_rotated(each) for each in (own, crs)):
        return
    pair = [own, crs]
    if _METRES["kilometre"] in map(unit_length, pair):
        pair = [with_unit(each, "metre") for each in pair]
    if not _same_plane(*pair):
        theirs, ours = map(_described, (own, crs))
        raise InputError(f"The sites are in {theirs}, and the fit in {ours}; reproject.")


def _described(text: str) -> str:
    crs = parse_crs(text)
    how = horizontal(text).coordinate_operation
    if not crs.name.lower().startswith(("unknown", "undefined")) or how is None:
        return str(crs.name)
    return f"{how.method_name} ({', '.join(f'{each.value:g}' for each in how.params)})"


def for_coordinates(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """A projected or rotated grid may also list each cell's true degrees, which are in neither."""
    crs, axes = frame.attrs.get("crs"), frame.attrs.get("axes")
    if not (axes and isinstance(crs, str) and names) or (in_degrees(crs) and not is_rotated(crs)):
        return frame
    listed = not any(columns.same_name(name, axis) for name in names[:2] for axis in axes)
    if listed and {*map(axis_of, names[:2])} == {"lon", "lat"}:
        frame = frame.copy(deep=False)
        frame.attrs = frame.attrs | {"crs": WGS84}
    return frame


def with_axes_named(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """A GeoTIFF's table, with its axes also under any lacking `names` that suggest them."""
    if not frame.attrs.get("raster"):
        return frame
    # It has lon and lat only if it is in degrees.
    axes = {name: axis_of(name) for name in names if not columns.has_column(frame, name)}
    return frame.assign(**{name: frame[axis] for name, axis in axes.items() if axis in frame})


def not_degrees(frame: pd.DataFrame, names: Sequence[str]) -> str | None:
    """What to say if most of these coordinates cannot be degrees, as their system has it."""
    for name in east_first(names)[1:2]:
        if (usual := np.median(np.abs(columns.numbers(columns.column(frame, name))))) > 90:
            return (
                f"The coordinate system is in degrees, but the latitude {name!r} is about "
                f"{usual:,.0f}. List the longitude first, or give the right system as --crs."
            )
    return None


def east_first(names: Sequence[str]) -> Sequence[str]:
    """Coordinates in the order of a map, if their names show that they are the other way round."""
    turned = [*map(axis_of, names[:2])] in (["lat", "lon"], ["y", "x"])
    return (*names[1::-1], *names[2:]) if turned else names
