"""Tables from grids: xarray's, NetCDF and GeoTIFF.

Beside any "crs", `frame.attrs` has the "axes" of the grid, "raster" if it is a GeoTIFF's, and
under "degrees" the columns whose units make them a "lon" or a "lat".
"""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bigspatial_jax.base import InputError, optional, warn_of_data
from bigspatial_jax.io import columns, limits
from bigspatial_jax.io.grids import conventions

_DEGREES = {"lon": r"degrees?[ _]?(east|e)", "lat": r"degrees?[ _]?(north|n)"}
# A valid range that rules out such a share of the values, and so many different ones, is stale.
_STALE_SHARE = 0.25
_MOST_FLAGS = 32
_RANGE = ("valid_range", "valid_min", "valid_max")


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
    # Axes are left as they are: a longitude's valid range is often stated the other way.
    read = {n: variables[n] if n in axes else _valid(n, variables[n]) for n in kept}
    read = {name: conventions.dated(name, each) for name, each in read.items()}
    frame = xr.Dataset(read).to_dataframe(list(axes)).reset_index()
    frame.attrs = {"axes": tuple(map(str, axes))}
    if crs := conventions.system(data, list(axes)):
        frame.attrs["crs"] = crs
    units = {str(name): str(variables[name].attrs.get("units")).lower() for name in kept}
    roles = {n: r for n in units for r, spelt in _DEGREES.items() if re.fullmatch(spelt, units[n])}
    if roles:
        frame.attrs["degrees"] = roles
    return frame


def _valid(name: object, variable: xr.Variable) -> xr.Variable:
    """The variable without its invalid values, unless its valid range is of other values.

    xarray keeps attributes through arithmetic, so an anomaly still has its source's range. It
    drops the encoding, which therefore shows that the values are still a file's own.
    """
    checked = conventions.valid(variable)
    if checked is variable:
        return variable
    values = variable.to_numpy()
    lost = values[np.isnan(checked.to_numpy()) & ~np.isnan(values)]
    stale = len(lost) > _STALE_SHARE * np.sum(~np.isnan(values))
    if "dtype" in variable.encoding and not (stale and len(np.unique(lost)) > _MOST_FLAGS):
        return checked
    warn_of_data(
        f"{len(lost):,} values of {name!r} are outside its stated valid range. They are kept, "
        f"since that range seems to date from before they were computed. If it holds, mask them."
    )
    bare = variable.copy(deep=False)
    bare.attrs = {key: value for key, value in variable.attrs.items() if key not in _RANGE}
    return conventions.valid(bare)


def without_idle_axes(frame: pd.DataFrame, used: Sequence[str]) -> pd.DataFrame:
    """A grid's table, without the axes along which none of the `used` columns changes.

    Such an axis belongs to some other variable, which is dropped with it, and repeats every row.
    """
    axes = [axis for axis in frame.attrs.get("axes", ()) if axis in frame.columns]
    read = [columns.column(frame, name).name for name in used if columns.has_column(frame, name)]
    for axis in [axis for axis in axes if axis not in read and frame[axis].nunique() > 1]:
        if not (others := [each for each in axes if each != axis]):
            break
        cell = frame.groupby(others, sort=False, dropna=False).ngroup().to_numpy()
        first = np.unique(cell, return_index=True)[1]
        if all(_is_level(frame[name], first[cell]) for name in read):
            constant = [name for name, series in frame.items() if _is_level(series, first[cell])]
            frame, axes = frame.iloc[first][constant], others
            frame.attrs = frame.attrs | {"axes": tuple(axes)}
    return frame


def _is_level(series: pd.Series, like: np.ndarray) -> bool:
    """Whether each row has the value of the row that it should be `like`."""
    codes = pd.factorize(series)[0]
    return bool(np.array_equal(codes, codes[like]))


def read_netcdf(path: Path, classic: bool) -> pd.DataFrame:
    """Fill values become missing, and packed values are unpacked."""
    engine = "scipy" if classic else "h5netcdf"
    with xr.open_dataset(path, engine=engine, decode_times=False, decode_timedelta=False) as data:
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
        frame.attrs = {"raster": True, "axes": ("y", "x")}
        frame.attrs |= {"crs": raster.crs.to_wkt()} if raster.crs else {}
    return frame
