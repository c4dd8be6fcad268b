"""A data frame from any file or object that holds a table."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import pandas as pd
import xarray as xr

from bigspatial_jax.base import BigspatialError, InputError, optional
from bigspatial_jax.io import decoding, geo, limits, sheets, times, vectors, writing
from bigspatial_jax.io.grids import reading as gridded
from bigspatial_jax.io.writing import require_writable, write_table

# The last two were released under this module's name.
__all__ = ["Table", "as_frame", "read_table", "require_writable", "write_table"]

Table: TypeAlias = pd.DataFrame | xr.Dataset | xr.DataArray | str | Path

# A file is known by its first bytes, whatever it is called.
_KINDS = {
    "Parquet": (b"PAR1",),
    "workbook": (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"),
    "NetCDF": (b"\x89HDF",),
    "classic NetCDF": (b"CDF\x01", b"CDF\x02"),
    "GeoTIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "GeoPackage": (b"SQLite format 3",),
    "Shapefile": (b"\0\0\x27\x0a",),
}


def as_frame(table: Table, coords: Sequence[str] = (), crs: str | None = None) -> pd.DataFrame:
    """A data frame as it is, or the rows of an array or a file.

    Any `coords` that it lacks come from its points or cells. They must be in the system `crs`.
    """
    if isinstance(table, str | Path):
        table = read_table(table, needed=coords)
    elif isinstance(table, xr.Dataset | xr.DataArray):
        table = gridded.from_xarray(table)
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"Expected a pandas data frame, an xarray or a file name, not {type(table).__name__}."
        )
    if coords and vectors.has_geometry(table):
        table = vectors.with_coordinates(table, coords, crs)
    table = geo.for_coordinates(table, coords)
    geo.require_same_crs(table, crs)
    return geo.with_axes_named(table, coords)


def read_table(
    path: str | Path,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    needed: Sequence[str] = (),
) -> pd.DataFrame:
    """Read delimited text, a workbook, Parquet, NetCDF, GeoTIFF, GeoPackage, Shapefile or GeoJSON.

    The cells of the first two stay text, and the frame's `attrs` call it "untyped". The keywords
    settle what a file leaves open: a `sheet` or layer, an `encoding`, a `decimal` "point" or
    "comma", and `dates` "day-first" or "month-first". Without a `sheet`, a workbook is read from
    the first that has the `needed` columns.
    """
    path = Path(path)
    if (kind := _kind(path)) is None:
        text = decoding.read_text(path, encoding)
        if re.match(r'\s*{\s*"', text):
            frame = vectors.from_geojson(path, text)
        else:
            frame = sheets.from_text(path, text, decimal)
            frame = writing.unguarded(frame) if "'" in text else frame
            frame.attrs["untyped"] = True
    else:
        try:
            frame = _read_binary(path, kind, sheet, decimal, needed)
        except (BigspatialError, MemoryError):
            raise
        except Exception as error:
            # Each library has its own errors for a damaged file.
            raise InputError(f"Cannot read {path} as {kind}: {error}") from None
    return frame if dates is None else times.with_year_first(frame, dates)


def _kind(path: Path) -> str | None:
    # A pipe can be read only once.
    if not path.is_file():
        return None
    try:
        with path.open("rb") as file:
            start = file.read(16)
    except OSError:
        return None
    return next((kind for kind, marks in _KINDS.items() if start.startswith(marks)), None)


def _read_binary(
    path: Path, kind: str, sheet: str | None, decimal: str | None, needed: Sequence[str]
) -> pd.DataFrame:
    if kind == "workbook" and vectors.zipped_shapefiles(path):
        return vectors.read_zipped_shapefile(path, sheet)
    if kind == "workbook":
        frame = sheets.from_workbook(path, sheet, decimal, needed)
        frame.attrs["untyped"] = True
        return frame
    if kind == "GeoTIFF":
        return gridded.read_geotiff(path)
    if kind in ("GeoPackage", "Shapefile"):
        return vectors.read_geopackage(path, sheet)
    if kind != "Parquet":
        return gridded.read_netcdf(path, kind != "NetCDF")
    about = optional("pyarrow.parquet", "Reading Parquet").read_metadata(path)
    limits.require_values(path, about.num_rows * about.num_columns)
    reader = optional("geopandas", "GeoParquet") if b"geo" in (about.metadata or {}) else pd
    frame = reader.read_parquet(path)
    return frame.reset_index(drop=not any(frame.index.names))
