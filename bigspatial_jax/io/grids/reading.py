"""Tables from grids: xarray's, NetCDF and GeoTIFF.

Beside any "crs", `frame.attrs` has the "axes" of the grid, and "raster" if it is a GeoTIFF's.
"""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bigspatial_jax.base import InputError, optional
from bigspatial_jax.io import limits
from bigspatial_jax.io.grids import conventions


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
    read = {n: variables[n] if n in axes else conventions.valid(variables[n]) for n in kept}
    read = {name: conventions.dated(name, each) for name, each in read.items()}
    frame = xr.Dataset(read).to_dataframe(list(axes)).reset_index()
    frame.attrs = {"axes": tuple(map(str, axes))}
    if crs := conventions.system(data, list(axes)):
        frame.attrs["crs"] = crs
    return frame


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
