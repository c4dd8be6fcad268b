"""Tables from grids and from points with a geometry, and their coordinate systems.

A table's coordinate system is text in `frame.attrs["crs"]`, and "raster" there marks a GeoTIFF's.
"""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bigspatial_jax.base import InputError, optional, warn_of_data
from bigspatial_jax.io import columns, limits, sheets

WGS84 = "EPSG:4326"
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
    return crs == WGS84 or crs.lstrip().startswith(("GEOGCRS", "GEOGCS"))


def warn_of_relabelling(given: str | None, own: str | None) -> None:
    """A map that is labelled with another system than its fit's is seldom in the right place."""
    if given is None or own is None or given == own or (given == WGS84 and in_degrees(own)):
        return
    if given == WGS84 or not parse_crs(given).equals(parse_crs(own), ignore_axis_order=True):
        warn_of_data(f"The fit has another coordinate system than {given}; nothing is reprojected.")


def require_same_crs(frame: pd.DataFrame, crs: str | None) -> None:
    """Refuse sites that are known to be in another system than the fit's."""
    own = frame.attrs.get("crs")
    if not isinstance(own, str) or crs is None or own == crs:
        return
    if in_degrees(own) and in_degrees(crs):
        if not all(each == WGS84 or re.match(r'\w+\["WGS.(19)?84', each) for each in (own, crs)):
            warn_of_data(
                "The sites' degrees may be on another datum than the fit's; none is shifted."
            )
        return
    theirs, ours = parse_crs(own), parse_crs(crs)
    if not theirs.equals(ours, ignore_axis_order=True):
        raise InputError(f"The sites are in {theirs.name}, and the fit in {ours.name}; reproject.")


def has_geometry(frame: pd.DataFrame) -> bool:
    """Whether it is a GeoPandas frame with a geometry."""
    return getattr(type(frame), "to_crs", None) is not None and bool(frame.active_geometry_name)


def with_coordinates(frame: Any, names: Sequence[str], crs: str | None) -> pd.DataFrame:
    """A GeoPandas frame, with those `names` that it lacks taken from its points, in `crs`."""
    frame = frame.copy()
    axes = {name: axis_of(name) for name in names if not columns.has_column(frame, name)}
    axes = {name: axis for name, axis in axes.items() if axis}
    points = frame.geometry
    if axes:
        kinds = points.geom_type.reset_index(drop=True).rename("geometry")
        bad = (kinds != "Point").to_numpy() | points.is_empty.to_numpy()
        columns.refuse_rows(kinds, bad, "is not a point", "Drop it, or use the centroids.")
        target = WGS84 if {"lon", "lat"} & set(axes.values()) else crs
        points = points if None in (target, points.crs) else points.to_crs(target)
    for name, axis in axes.items():
        frame[name] = points.x if axis in ("lon", "x") else points.y
    # Columns of the user's own need not be in the geometry's system.
    own = [columns.numbers(columns.column(frame, n), allow_missing=True) for n in names[:1]]
    labelled = not axes and "crs" in frame.attrs
    if (
        points.crs is not None
        and own
        and not labelled
        and np.allclose(own[0], points.bounds["minx"])
    ):
        frame.attrs["crs"] = points.crs.to_wkt()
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
    return names[::-1] if [*map(axis_of, names)] in (["lat", "lon"], ["y", "x"]) else names


def from_xarray(data: xr.Dataset | xr.DataArray, source: object = "The array") -> pd.DataFrame:
    """A row for each cell of the largest variable, with whatever else lies along its axes."""
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=data.name or "value")
    variables = data.variables
    bounds = {each.attrs.get("bounds") for each in variables.values()}
    measured = [variables[name] for name in data.data_vars if name not in bounds]
    axes = max(measured, key=lambda each: each.size).dims if measured else tuple(data.dims)
    if not axes:
        raise InputError(f"{source} has no variable with any dimension.")
    kept = [name for name, each in variables.items() if each.dims and {*each.dims} <= {*axes}]
    limits.require_values(source, len(kept) * math.prod(data.sizes[axis] for axis in axes))
    frame = data.drop_vars(variables.keys() - kept).to_dataframe(list(axes)).reset_index()
    for each in variables.values():
        if text := each.attrs.get("crs_wkt") or each.attrs.get("spatial_ref"):
            frame.attrs["crs"] = str(text)
    return frame


def read_netcdf(path: Path, classic: bool) -> pd.DataFrame:
    """Fill values become missing, and packed values are unpacked."""
    with xr.open_dataset(path, engine="scipy" if classic else "h5netcdf") as data:
        return from_xarray(data, path)


def read_geotiff(path: Path) -> pd.DataFrame:
    """The centres of the cells as x and y, and as lon and lat if in degrees; and each band."""
    with optional("rasterio", "Reading a GeoTIFF").open(path, driver="GTiff") as raster:
        limits.require_values(path, raster.width * raster.height * (raster.count + 2))
        if raster.transform.is_identity:
            raise InputError(f"{path} is an image without coordinates.")
        down, across = np.indices(raster.shape).reshape(2, -1) + 0.5
        a, b, c, d, e, f = raster.transform[:6]
        table = {"x": a * across + b * down + c, "y": d * across + e * down + f}
        if raster.crs and raster.crs.is_geographic:
            table |= {"lon": table["x"], "lat": table["y"]}
        for k, name in enumerate(raster.descriptions):
            band = raster.read(k + 1, masked=True).astype(float).filled(np.nan).ravel()
            name = name if name and name not in table else f"band_{k + 1}"
            table[name] = band * raster.scales[k] + raster.offsets[k]
        frame = pd.DataFrame(table)
        frame.attrs = {"raster": True} | ({"crs": raster.crs.to_wkt()} if raster.crs else {})
    return frame


def read_geopackage(path: Path, layer: str | None) -> pd.DataFrame:
    """One layer, as a GeoPandas frame."""
    optional("geopandas", "Reading a GeoPackage")
    pyogrio = optional("pyogrio", "Reading a GeoPackage")
    layer = sheets.choose_part(path, [name for name, _ in pyogrio.list_layers(path)], layer)
    about = pyogrio.read_info(path, layer)
    limits.require_values(path, about["features"] * (len(about["fields"]) + 2))
    return pyogrio.read_dataframe(path, layer)
