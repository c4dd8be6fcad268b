"""Maps on a regular grid, as xarray datasets, NetCDF and GeoTIFF."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bigspatial_jax.base import InputError, optional, warn_of_data
from bigspatial_jax.io import atomic, columns, geo, limits, writing
from bigspatial_jax.io.grids import conventions

SUFFIXES = (".nc", ".tif", ".tiff")
# In cells.
_TOLERANCE = 0.02
# The least gap between the sites may be so many cells.
_MOST_SKIPPED = 4
_ROUNDING = 1e-3
_WGS84 = {
    "grid_mapping_name": "latitude_longitude",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
    "crs_wkt": 'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]',
}


def require_raster(path: Path, dimension: int) -> None:
    """Refuse, before any long work, a file that `write_raster` is sure to fail on."""
    writing.require_place(path)
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"A raster's name must end in {', '.join(SUFFIXES)}; got {path.name}.")
    if path.suffix.lower() != ".nc":
        optional("rasterio", "Writing a GeoTIFF")
        if dimension != 2:
            raise InputError(f"A GeoTIFF has two coordinates, not {dimension}; use .nc.")


def empty_raster(frame: pd.DataFrame, coords: Sequence[str], crs: str | None) -> xr.Dataset:
    """The grid whose cells are centred on the frame's sites, with the last coordinate first."""
    coords = geo.east_first(coords)
    axes = {name: _axis(columns.column(frame, name)) for name in reversed(coords)}
    if (cells := math.prod(count for *_, count in axes.values())) > limits.MOST_CELLS:
        raise InputError(f"A grid through the sites would have {cells:,} cells; write a table.")
    raster = xr.Dataset(coords={name: np.linspace(*axis) for name, axis in axes.items()})
    if len(np.unique(np.ravel_multi_index(_cells(raster, frame), _shape(raster)))) < len(frame):
        raise InputError("Several rows fall in one cell of the grid; write a table, or one time.")
    if crs is None:
        warn_of_data("The map has no coordinate system. To place it on the Earth, give --crs.")
        return raster
    mapping = _WGS84 if crs == geo.WGS84 else geo.parse_crs(crs).to_cf()
    raster["crs"] = xr.DataArray(np.int32(0), attrs=mapping)
    text = str(mapping["crs_wkt"])
    if geo.in_degrees(text) and (fault := geo.not_degrees(frame, coords)):
        raise InputError(fault)
    for name, axis, (standard, units) in zip(coords, "XY", _axis_labels(text), strict=False):
        raster[name].attrs = {"axis": axis, "standard_name": standard, "units": units}
    return raster


def _axis_labels(crs: str) -> list[tuple[str, str]]:
    """CF's standard name and units, of the eastward axis and of the northward one."""
    if geo.is_rotated(crs):
        return [("grid_longitude", "degrees"), ("grid_latitude", "degrees")]
    if geo.in_degrees(crs):
        return [("longitude", "degrees_east"), ("latitude", "degrees_north")]
    metres = geo.unit_length(crs)
    units = {1.0: "m", 1000.0: "km"}.get(metres, f"{metres:.15g} m")
    return [(f"projection_{axis}_coordinate", units) for axis in "xy"]


def filled(raster: xr.Dataset, frame: pd.DataFrame, names: Sequence[str]) -> xr.Dataset:
    """The raster with a variable for each of these columns; NaN where the frame has no row."""
    raster, cells = raster.copy(), _cells(raster, frame)
    for name in names:
        values = np.full(_shape(raster), np.nan)
        values[cells] = frame[name]
        mapping = {"grid_mapping": "crs"} if "crs" in raster else {}
        raster[name] = xr.Variable(list(raster.indexes), values, mapping)
    return raster.assign_attrs(Conventions="CF-1.8")


def layered(raster: xr.Dataset, frame: pd.DataFrame, names: Sequence[str], by: str) -> xr.Dataset:
    """As `filled`, with a first axis for the values of one more column."""
    layers = {label: filled(raster, own, names) for label, own in frame.groupby(by, sort=False)}
    numbers = pd.to_numeric(labels := pd.Index(list(layers), dtype=object), errors="coerce")
    axis = pd.Index(labels if numbers.hasnans else numbers, name=by)
    if labels.astype(str).str.match(r"\d{4}-\d\d-\d\d(T|$)").all():
        axis = pd.to_datetime(axis, format="ISO8601", utc=True).tz_localize(None)
    return xr.concat(list(layers.values()), axis, data_vars=list(names))


def write_raster(raster: xr.Dataset, path: str | Path) -> None:
    """NetCDF for a name that ends in .nc; for .tif, a GeoTIFF with a named band a variable."""
    path = Path(path)
    require_raster(path, len(raster.sizes))
    atomic.deliver(path, _netcdf(raster) if path.suffix.lower() == ".nc" else _geotiff(raster))


def _netcdf(raster: xr.Dataset) -> memoryview:
    # In NetCDF a slash would open a group.
    safe = raster.rename({n: str(n).replace("/", "_") for n in raster.variables if "/" in str(n)})
    return safe.to_netcdf(
        engine="h5netcdf", encoding={n: {"_FillValue": None} for n in safe.indexes}
    )


def _geotiff(raster: xr.Dataset) -> bytes:
    rasterio = optional("rasterio", "Writing a GeoTIFF")
    raster = _north_up(raster)
    bands = {str(name): each for name, each in raster.data_vars.items() if each.ndim}
    y, x = (raster[axis].to_numpy() for axis in next(iter(bands.values())).dims)
    dx, dy = np.ptp(x) / (len(x) - 1), np.ptp(y) / (len(y) - 1)
    crs = conventions.system(raster, list(raster.dims))
    if crs and geo.is_rotated(crs):
        raise InputError("A GeoTIFF cannot hold a rotated pole; use .nc.")
    dtype = "float32" if _fits_single({n: b.to_numpy() for n, b in bands.items()}) else "float64"
    profile = {
        "transform": rasterio.Affine(dx, 0, x[0] - dx / 2, 0, -dy, y[0] + dy / 2),
        "crs": crs,
        "dtype": dtype,
        "nodata": np.nan,
        "compress": "deflate",
        "bigtiff": "if_safer",
    }
    with rasterio.MemoryFile() as memory:
        with memory.open("GTiff", len(x), len(y), len(bands), **profile) as file:
            for k, (name, band) in enumerate(bands.items(), start=1):
                file.write(band.to_numpy().astype(dtype), k)
                file.set_band_description(k, name)
            file.update_tags(**{k: v for k, v in raster.attrs.items() if k == "warnings"})
        return bytes(memory.getbuffer())


def _north_up(raster: xr.Dataset) -> xr.Dataset:
    """Lay a dataset out as an image: rows from north to south, and columns from west to east."""
    dims = next((each.dims for each in raster.data_vars.values() if each.ndim), ())
    if len(dims) != 2 or not all(name in raster.indexes for name in dims):
        raise InputError("A GeoTIFF needs variables along two axes, each with its coordinates.")
    east, north = geo.east_first([str(name) for name in dims[::-1]])
    if raster[north].attrs.get("axis") == "X" or raster[east].attrs.get("axis") == "Y":
        east, north = north, east
    raster = raster.sortby(east).sortby(north, ascending=False).transpose(north, east)
    for name in (east, north):
        axis = raster[name].to_numpy()
        even, step = np.linspace(axis[0], axis[-1], len(axis), retstep=True)
        if not np.abs(axis - even).max() <= _TOLERANCE * abs(step):
            raise InputError(f"A GeoTIFF needs two or more evenly spaced {name!r}; use .nc.")
    return raster


def _fits_single(bands: dict[str, np.ndarray]) -> bool:
    """Whether float32's rounding is negligible beside each band's spread, and beside any sd."""
    for name, band in bands.items():
        if len(values := band[np.isfinite(band)]):
            sd = bands.get(name.removesuffix("mean") + "sd", band * np.nan)
            scale = np.nanmin(np.r_[values.std() or np.inf, sd[sd > 0]])
            with np.errstate(over="ignore"):
                if np.abs(values.astype("float32") - values).max() > _ROUNDING * scale:
                    return False
    return True


def _axis(series: pd.Series) -> tuple[float, float, int]:
    """The first and last value, and the number of cells."""
    seen = np.unique(columns.numbers(series))
    gaps = np.diff(seen)
    for cells in range(1, _MOST_SKIPPED + 1) if len(seen) > 1 else ():
        steps = np.round(cells * gaps / gaps[gaps < 1.1 * gaps.min()].mean())
        places = (seen[1:] - seen[0]) / np.ptp(seen) * steps.sum()
        if np.abs(places - np.cumsum(steps)).max() <= _TOLERANCE / cells:
            return seen[0], seen[-1], int(steps.sum()) + 1
    raise InputError(
        f"The sites are not on a regular grid along {series.name!r}. Write a table, or predict "
        f"on a grid."
    )


def _shape(raster: xr.Dataset) -> tuple[int, ...]:
    return tuple(map(len, raster.indexes.values()))


def _cells(raster: xr.Dataset, frame: pd.DataFrame) -> tuple[np.ndarray, ...]:
    axes = [(columns.column(frame, str(name)), index) for name, index in raster.indexes.items()]
    return tuple(index.get_indexer(columns.numbers(own), method="nearest") for own, index in axes)
