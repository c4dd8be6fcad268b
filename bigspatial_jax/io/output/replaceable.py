"""Telling an earlier output, which a command may replace, from any other file."""

import re
import warnings
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bigspatial_jax.base import optional
from bigspatial_jax.io import columns, rasters, writing

# What the package leaves in each kind of figure, and in a report.
_MARKS = {
    ".png": rb"tEXtSoftware\0bigspatial_jax",
    ".pdf": rb"/Creator \(bigspatial_jax\)",
    ".svg": rb"<dc:title>bigspatial_jax</dc:title>",
    ".html": rb"Written by bigspatial_jax \S+</p>",
    ".htm": rb"Written by bigspatial_jax \S+</p>",
}
_SUMMARY = ("mean", "sd", "lower", "upper")
# The columns that may follow those. Any other was added by hand, and would be lost.
_FOLLOWING = re.compile(
    r"(.*_)?(mean|sd|lower|upper|median|exceedance|q0\.\d+|q[\d.]+e-\d+|draw_\d+)"
    r"|knot_intensity|boundary_chance|cv|draws|units"
)
_COMPARISON = ["excess", "excess_se", "recommended"]
# No instrument reports more.
_MEASURED_DECIMALS = 10
_HEAD_ROWS = 100


def is_earlier_output(
    path: Path, responses: Collection[str] = (), others: Collection[str] = ()
) -> bool:
    """Whether a file is recognisably a prediction, an aggregate, a figure or the like.

    A table with one of the present fit's `responses` may be that fit's data, if its results are
    among those or the fit's `others`.
    """
    kind = writing.ending(path)
    if kind in _MARKS:
        return bool(re.search(_MARKS[kind], path.read_bytes()))
    results = _results(names := list(_head(path).columns))
    return bool(results) and not (
        _share(names, responses) and _share(results, [*responses, *others])
    )


def _share(names: Collection[str], others: Collection[str]) -> bool:
    return any(columns.same_name(name, other) for name in names for other in others)


def is_earlier_simulation(path: Path, table: pd.DataFrame, random_sites: bool) -> bool:
    """Whether a file holds simulated fields, where `table` is the simulation that would replace it.

    One column z looks like any data. It is known only by having the same values as the new one, or
    by lying at the same `random_sites`. Numbered fields are known by not being rounded.
    """
    old, sites = _head(path), list(map(str, table.columns[: -len(_fields(table))]))
    if old.empty or not (fields := _fields(old)) or old[fields[-1]].dtype.kind != "f":
        return False
    if fields != ["z"]:
        last = old[fields[-1]].to_numpy()
        return bool(np.mean(last.round(_MEASURED_DECIMALS) == last) < 0.5)
    if list(old.columns[:-1]) != sites:
        return False
    compared, rows = (sites, 1) if random_sites else (fields, _HEAD_ROWS)
    return _same(old[compared][:rows], table.filter(compared)[:rows])


def _fields(table: pd.DataFrame) -> list[str]:
    """Its last columns, if they are z alone, or z_1 to z_N."""
    names = list(map(str, table.columns))
    if "z_1" not in names or names[-1] == "z":
        return names[-1:] if names[-1] == "z" else []
    last = names[names.index("z_1") :]
    return last if last == [f"z_{k + 1}" for k in range(len(last))] else []


def _same(old: pd.DataFrame, new: pd.DataFrame) -> bool:
    """Equal, but for the last digits, which a workbook rounds and another device may change."""
    numbers = old.select_dtypes("number")
    return numbers.shape == new.shape and np.allclose(numbers, new, rtol=1e-9, atol=0)


def _head(path: Path) -> pd.DataFrame:
    """The first rows of a table, or the names of a raster's bands, read as we would write them."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return _read_head(path, writing.ending(path)).rename(columns=str)
    except Exception:
        # Each library has its own errors for a file that is not what its name says.
        return pd.DataFrame()


def _read_head(path: Path, kind: str) -> pd.DataFrame:
    if kind == ".nc":
        with xr.open_dataset(path, engine="h5netcdf", decode_times=False) as raster:
            return pd.DataFrame(columns=[n for n, each in raster.data_vars.items() if each.ndim])
    if kind in rasters.SUFFIXES:
        with optional("rasterio", "Writing a GeoTIFF").open(path) as raster:
            return pd.DataFrame(columns=raster.descriptions)
    if kind == ".xlsx":
        with pd.ExcelFile(path, engine="calamine") as book:
            # Any further sheet is the user's own work.
            return book.parse(nrows=_HEAD_ROWS) if len(book.sheet_names) == 1 else pd.DataFrame()
    if kind == ".parquet":
        with optional("pyarrow.parquet", "Writing .parquet").ParquetFile(path) as file:
            return next(file.iter_batches(_HEAD_ROWS)).to_pandas()
    return pd.read_csv(path, sep="\t" if kind.startswith(".tsv") else ",", nrows=_HEAD_ROWS)


def _results(names: list[str]) -> list[str]:
    """The columns of results with which a table ends; none, if it ends in any other."""
    if names[-len(_COMPARISON) :] == _COMPARISON:
        return _COMPARISON
    for start, name in enumerate(names):
        prefix, rest = name.removesuffix("mean"), names[start:]
        summarised = name.endswith("mean") and {prefix + each for each in _SUMMARY} <= {*rest}
        if summarised and all(_FOLLOWING.fullmatch(n) or f"{n}_lower" in rest for n in rest):
            return rest
    return []
