"""What a table says of its coordinates: that they are degrees, and which is the longitude."""

import numpy as np
import pandas as pd

from bigspatial_jax.base import InputError, warn_of_data
from bigspatial_jax.base.parts import LENGTH, are_places
from bigspatial_jax.io import columns, degrees, geo
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.options.columns import ColumnOptions
from bigspatial_jax.options.declared import DECLARED

_EAST = ("lon", "x")
_NORTH = ("lat", "y")
_AS_GIVEN = "To use the coordinates as they are given, add --keep coords."


def as_described(frame: pd.DataFrame, options: Options) -> Options:
    """The options, with `lonlat` if the table says that it is in degrees, and longitude first."""
    named = options.of(ColumnOptions)
    if "coords" in named.keep or len(named.coords) < 2:
        return options
    if not (named.lonlat or _said_to_be_degrees(frame, named)):
        return options
    first, second = roles(frame, named.coords)
    turned = (first in _NORTH and second in _EAST) or (first, second) in (
        ("lat", None),
        (None, "lon"),
    )
    coords = (*named.coords[1::-1], *named.coords[2:]) if turned else named.coords
    longitude, latitude = (
        np.abs(columns.readable(columns.column(frame, n))[0]) for n in coords[:2]
    )
    if np.mean((latitude > 90) | (longitude > 720)) > 0.5 or (turned and np.any(latitude > 90)):
        # The values contradict the description. Later checks say so.
        return options
    if named.lonlat and not turned:
        return options
    pair = f"{coords[0]!r} and {coords[1]!r} are longitude and latitude in degrees"
    if setting := _in_coordinates(options, with_lengths=not named.lonlat):
        raise InputError(
            f"{pair}, and it is unclear how to read your {setting}. For the globe, with lengths "
            f"in km, give --coords {','.join(coords)} --lonlat. {_AS_GIVEN}"
        )
    try:
        options = options.replace(coords=coords, lonlat=True)
    except InputError as error:
        raise InputError(f"{pair}. {error} {_AS_GIVEN}") from None
    warn_of_data(
        f"{pair}, so they are read as by --coords {','.join(coords)} --lonlat: distances are in "
        f"km, and grids list the longitude first. {_AS_GIVEN}"
    )
    return options


def roles(frame: pd.DataFrame, coords: tuple[str, ...]) -> list[str | None]:
    """Which of lon, lat, x and y each of the first two coordinates is, by units or else by name."""
    found = [columns.column(frame, name) for name in coords[:2]]
    return [_by_units(frame, each) or geo.axis_of(str(each.name)) for each in found]


def _by_units(frame: pd.DataFrame, series: pd.Series) -> str | None:
    return frame.attrs.get("degrees", {}).get(series.name) or degrees.hemispheres(series)


def _said_to_be_degrees(frame: pd.DataFrame, named: ColumnOptions) -> bool:
    """Names alone do not say so: projected coordinates are often called lon and lat."""
    crs = frame.attrs.get("crs") if named.crs is None else geo.parse_crs(named.crs).to_wkt()
    found = [columns.column(frame, name) for name in named.coords[:2]]
    if named.crs is not None:
        return geo.in_degrees(crs)
    if {_by_units(frame, each) for each in found} == {"lon", "lat"}:
        return True
    if all(map(degrees.has_signs, found)):
        return True
    if not (isinstance(crs, str) and geo.in_degrees(crs)):
        return False
    # A grid's system says nothing of its other axes, such as a depth.
    first, second = roles(frame, named.coords)
    horizontal = (first in _EAST and second in _NORTH) or (first in _NORTH and second in _EAST)
    return horizontal or "axes" not in frame.attrs


def _in_coordinates(options: Options, with_lengths: bool) -> str | None:
    """An option whose meaning would change with the coordinates' order, or `with_lengths` units."""
    given = options.keywords()
    names = [name for name in ("knots", "basis") if are_places(given.get(name))]
    if with_lengths:
        names += [name for name in (*given["fix"], *given["priors"]) if "range" in name]
        names += [n for n in given if DECLARED[n][1].metadata["kind"] is LENGTH and given[n]]
        names += ["covariance"] * (given.get("covariance") is not None)
        names += ["model"] * (not isinstance(given["model"], str))
    return next((name for name in names if name != "time_range"), None)
