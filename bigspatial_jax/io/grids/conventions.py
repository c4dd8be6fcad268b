"""The parts of the CF conventions that xarray leaves out: valid ranges, calendars and mappings."""

import re
from contextlib import suppress
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from bigspatial_jax.base import optional, warn_of_data
from bigspatial_jax.io import geo

# What the NetCDF library leaves in a cell that was never written. Bytes have none.
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_DEFAULT_FILLS |= dict.fromkeys(("f4", "f8"), 9.969209968386869e36)  # type: ignore[arg-type]


def valid(variable: xr.Variable) -> xr.Variable:
    """An unpacked variable, with NaN outside its valid range and for its type's default fill."""
    attrs, packing = variable.attrs, variable.encoding
    if variable.dtype.kind not in "iuf":
        return variable
    stored = np.dtype(packing.get("dtype", variable.dtype))
    scale, offset = (float(packing.get(k, v)) for k, v in (("scale_factor", 1), ("add_offset", 0)))
    values = variable.to_numpy()
    packed = (values.astype(float) - offset) / scale
    packed = np.round(packed) if stored.kind in "iu" else packed
    bad = np.zeros(values.shape, dtype=bool)
    if "dtype" in packing and packing.get("_FillValue") is None:
        bad |= packed == _DEFAULT_FILLS.get(stored.str[1:], np.nan)
    limits = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
    kinds = [np.asarray(each).dtype for each in limits if each is not None]
    if len(limits) == 2 and kinds and all(kind.kind in "iuf" for kind in kinds):
        bounds = np.array([np.nan if each is None else np.ravel(each)[0] for each in limits], float)
        if str(packing.get("_Unsigned")).lower() == "true" and kinds[0].kind == "i":
            bounds %= 256**stored.itemsize
        slack = abs(scale) / 2 if stored.kind != "f" else 1e-7 * np.nanmax(np.abs(bounds))
        as_packed = (packed < bounds[0]) | (packed > bounds[1])
        as_values = (values < bounds[0] - slack) | (values > bounds[1] + slack)
        # Limits should have the packed type. If not, they are read in the way that keeps more.
        usual = kinds[0] == stored and stored.kind != "f"
        unpacked = not usual and (
            kinds[0].kind == "f" != stored.kind or as_values.sum() <= as_packed.sum()
        )
        bad |= as_values if unpacked else as_packed
    return variable.copy(data=np.where(bad, np.nan, values)) if bad.any() else variable


def dated(name: object, variable: xr.Variable) -> xr.Variable:
    """Times in any calendar as the same dates in ours. They stay numbers if we lack some date."""
    units, calendar = (str(variable.attrs.get(key, "")) for key in ("units", "calendar"))
    values, calendar = variable.to_numpy().ravel(), calendar.lower() or "standard"
    if values.dtype == object and len(values) and isinstance(values[0], cftime.datetime):
        units, calendar = "days since 1970-01-01", values[0].calendar
        values = cftime.date2num(values, units, calendar)
    elif not re.match(r"\s*\w+\s+since\s+\S", units) or values.dtype.kind not in "iuf":
        return variable
    known = np.isfinite(values)
    distinct, places = np.unique(values[known], return_inverse=True)
    try:
        found = np.full(len(values), np.datetime64("NaT", "us"))
        found[known] = np.array(_dates(distinct, units, calendar), "datetime64[us]")[places]
    except (ValueError, OverflowError) as error:
        warn_of_data(f"{name!r} is kept as numbers of {units}, in the {calendar} calendar: {error}")
        found = values
    return xr.Variable(variable.dims, found.reshape(variable.shape))


def _dates(numbers: np.ndarray, units: str, calendar: str) -> Any:
    # xarray knows more ways to spell an origin, and cftime more calendars.
    with suppress(ValueError, OverflowError):
        coded = xr.Variable("time", numbers, {"units": units, "calendar": calendar})
        return xr.coders.CFDatetimeCoder(use_cftime=False).decode(coded).to_numpy()
    unit, origin = re.split(r"\s+since\s+", units.strip(), maxsplit=1)
    months = {"month": 1, "year": 12}.get(unit.lower().removesuffix("s"))
    if months is None:
        return [
            each.isoformat()
            for each in cftime.num2date(numbers, f"{unit} since {origin}", calendar)
        ]
    # Those who write so mean calendar months, whatever the standard says.
    start = pd.Timestamp(cftime.num2date(0, f"days since {origin}", calendar).isoformat())
    whole, parts = np.divmod(numbers.astype(float) * months + 1e-9, 1)
    firsts = [start + pd.DateOffset(months=int(each)) for each in whole]
    lengths = (pd.Timedelta(days=each.days_in_month) for each in firsts)
    return [str((a + p * b).round("min")) for a, p, b in zip(firsts, parts, lengths, strict=True)]


def system(data: xr.Dataset, axes: list[Any]) -> str | None:
    """The coordinate system of the `axes`, from well-known text or a grid mapping's attributes."""
    every = [each.attrs for each in data.variables.values()]
    for attrs in every[::-1]:
        if text := attrs.get("crs_wkt") or attrs.get("spatial_ref"):
            return _in_units_of_axes(str(text), data, axes)
    for attrs in (each for each in every if "grid_mapping_name" in each):
        if attrs["grid_mapping_name"] == "latitude_longitude":
            return geo.WGS84
        pyproj = optional("pyproj", "A NetCDF file's grid mapping")
        try:
            found = pyproj.CRS.from_cf(dict(attrs))
        except (pyproj.exceptions.CRSError, KeyError) as error:
            warn_of_data(
                f"The grid mapping {attrs['grid_mapping_name']} is unknown or incomplete "
                f"({error}), so the coordinate system is not checked."
            )
            return None
        return _in_units_of_axes(str(found.to_wkt()), data, axes)
    return None


def _in_units_of_axes(crs: str, data: xr.Dataset, axes: list[Any]) -> str:
    """Under CF, the eastward axis has the last word on whether a projection is in kilometres."""
    if geo.in_degrees(crs):
        return crs
    for name in axes:
        attrs = data[name].attrs
        roles = geo.axis_of(str(name)), geo.axis_of(str(attrs.get("standard_name")))
        if "x" in roles or attrs.get("axis") == "X":
            units = str(attrs.get("units")).strip().lower()
            if re.fullmatch(r"km|kilomet(er|re)s?|1000 ?m", units):
                return geo.with_unit(crs, "kilometre")
            if re.fullmatch(r"m|met(er|re)s?", units) and "kilomet" in crs:
                return geo.with_unit(crs, "metre")
    return crs
