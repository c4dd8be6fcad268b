"""Regular grids of sites to predict at."""

import math
import shlex
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bigspatial_jax.base import InputError, warn_of_data
from bigspatial_jax.covariance.base import require_positive
from bigspatial_jax.data import Design, fills
from bigspatial_jax.geometry.sphere import cartesian_to_lonlat
from bigspatial_jax.io import columns, limits
from bigspatial_jax.io.earth import systems
from bigspatial_jax.posterior.problem import Problem
from bigspatial_jax.prediction import piles
from bigspatial_jax.runtime import capacity
from bigspatial_jax.terms.factor import Factor
from bigspatial_jax.terms.offset import Offset


def coordinates(design: Design, positions: np.ndarray) -> np.ndarray:
    """Positions as the user wrote them; longitudes run on across the date line, from below 180."""
    if not design.lonlat:
        return positions
    lon, lat = cartesian_to_lonlat(positions[:, :3]).T
    return np.c_[lon - 360 * np.floor((lon.min() + 180 + 1e-6) / 360), lat, positions[:, 3:]]


def other_columns(design: Design) -> list[str]:
    """Those that a prediction needs besides the coordinates."""
    names = (*design.covariates, *design.vary_with, design.regions, design.offset)
    names += (design.clock.column,) if design.clock else ()
    return [name for name in dict.fromkeys(names) if name and not design.is_coordinate(name)]


def _require_used(design: Design, at: Mapping[str, Any]) -> None:
    errors = map(design.noise_column, range(len(design.responses) or 1))
    for name in set(at) - {
        *other_columns(design),
        design.size,
        *errors,
        *(g.column for g in design.groups),
    }:
        raise InputError(f"The fit uses no column {name!r} besides its coordinates.")


def _sides(design: Design, resolution: Any) -> np.ndarray:
    sides, count = np.ravel(np.asarray(resolution, dtype=float)), len(design.coords)
    for side in sides:
        require_positive("The grid's resolution", side)
    if len(sides) != count and (len(sides) != 1 or (design.lonlat and count > 2)):
        raise InputError(f"Give the grid a resolution for each of {', '.join(design.coords)}.")
    return np.broadcast_to(sides, count)


def covering(
    problem: Problem, resolution: Any, bounds: Sequence[float] | None, at: Mapping[str, Any]
) -> pd.DataFrame:
    """See `Fit.grid`. Without `bounds`, the cells' edges are multiples of the resolution."""
    design, needed = problem.design, other_columns(problem.design)
    resolution = _sides(design, resolution)
    _require_used(design, at)
    if lacking := [name for name in needed if name not in at]:
        raise InputError(
            f"A grid has no values of {', '.join(lacking)}. Predict at a raster or a table that "
            f"has them, or give each one value, as in --at {shlex.quote(f'{lacking[0]}=VALUE')}."
        )
    if bounds is None:
        known = coordinates(design, problem.data.rows.positions) / resolution
        low, high = resolution * np.array([np.floor(known.min(axis=0)), np.ceil(known.max(axis=0))])
    else:
        low, high = np.array(bounds[::2], dtype=float), np.array(bounds[1::2], dtype=float)
        if len(bounds) != 2 * len(design.coords) or not np.all(
            np.isfinite(high - low) & (low < high)
        ):
            hint = " Across the date line, run on past 180, as in 170,190." * design.lonlat
            raise InputError(
                f"bounds are the least and the greatest of each coordinate in turn.{hint}"
            )
    counts = np.maximum(np.ceil((high - low) / resolution - 1e-9), 1)
    cells = math.prod(counts.tolist())
    units = "degrees" if design.lonlat else "the coordinates' units"
    sides = ", ".join(f"{each:g}" for each in dict.fromkeys(resolution))
    if cells > limits.MOST_CELLS or counts.min() < 2:
        raise InputError(
            f"At a resolution of {sides}, in {units}, the grid has "
            f"{' × '.join(f'{each:,.10g}' for each in counts)} cells. It needs two along each "
            f"coordinate, and at most {limits.MOST_CELLS:,} in all. Each may have its own "
            f"resolution, as in 50,50,2."
        )
    capacity.require_predictions(sites=int(cells))
    along = zip(low, resolution, counts, strict=True)
    axes = [start + side * (np.arange(n) + 0.5) for start, side, n in along]
    if design.lonlat:
        axes[:2] = [axes[0][axes[0] < low[0] + 360], axes[1][np.abs(axes[1]) <= 90]]
    mesh = np.meshgrid(*axes[::-1], indexing="ij")[::-1]
    frame = pd.DataFrame(
        {name: each.ravel() for name, each in zip(design.coords, mesh, strict=True)}
    )
    return frame.assign(**at)


def with_constants(design: Design, frame: pd.DataFrame, at: Mapping[str, Any]) -> pd.DataFrame:
    """The frame, with one value in all its rows for each of these further columns."""
    _require_used(design, at)
    for name in at:
        if columns.has_column(frame, name):
            raise InputError(f"The sites have their own {name!r}; leave out its --at.")
    return frame.assign(**at)


def typical(problem: Problem) -> dict[str, Any]:
    """Each covariate's mean or commonest level, except for the coordinates and the time."""
    design, rows = problem.design, problem.data.by_response()[0].rows
    terms = dict(zip(design.covariates, design.by_term(rows.covariates), strict=False))
    found = {name: terms[name][0].typical(terms[name][1]) for name in design.measured_covariates}
    return found | ({design.offset: float(rows.covariates[:, -1].mean())} if design.offset else {})


def with_covariates(design: Design, frame: pd.DataFrame, present: bool = False) -> pd.DataFrame:
    """The rows that have all `other_columns`, or all those `present`, under their own numbers.

    A group's column is not needed, but if it is there its blanks are cells without data too.
    """
    frame, needed = columns.numbered(frame).rename_axis(columns.ROW_NUMBERS), other_columns(design)
    groups = (group for group in design.groups if group.stations is None)
    known = {group.column: group.own_labels or group.levels for group in groups}
    known |= design.levels
    for name in dict.fromkeys([*needed, *known]):
        if (present or name not in needed) and not columns.has_column(frame, name):
            continue
        series = (
            Offset(name).series(frame) if name == design.offset else columns.column(frame, name)
        )
        lacking = series.isna()
        if not pd.api.types.is_numeric_dtype(series):
            text = series.astype(str).str.strip()
            lacking |= columns.is_missing(text) & ~text.isin(known.get(name, ()))
        frame = frame[~lacking]
    return frame


def _no_class(factor: Factor, frame: pd.DataFrame, missing: fills.Missing) -> np.ndarray:
    """The rows whose code is none of the fit's levels, but is a fill value."""
    which, labels = pd.factorize(columns.column(frame, factor.column))
    series = pd.Series(np.asarray(labels, dtype=object))
    codes = pd.to_numeric(series, errors="coerce").to_numpy(float, na_value=np.nan)
    if isinstance(missing, str) or not (numeric := np.isfinite(codes)).any():
        return np.zeros(len(frame), dtype=bool)
    # Only the usual codes stand apart, since each is counted once.
    filled = np.isin(codes, [*(missing or ()), *fills.standing_apart(codes[numeric])])
    filled[numeric] &= factor.known_codes(series[numeric]) < 0
    return np.isin(which, np.flatnonzero(filled))


def with_data(problem: Problem, frame: pd.DataFrame, missing: Any = None) -> pd.DataFrame:
    """Give the rows at which there can be a prediction, with their coordinates as the fit's are.

    Those leave out a grid's cells without data, fills, and the codes in `missing`. If that is
    "none", every value is kept, even in a pile beyond the training range.
    """
    design, frame = problem.design, columns.numbered(frame).rename_axis(columns.ROW_NUMBERS)
    offset = [name for name in [design.offset] if name and columns.has_column(frame, name)]
    measured = [*design.numeric_covariates, *offset]
    codes = None if missing is None else problem.options.replace(missing=missing).missing
    declared = problem.options.missing
    if isinstance(codes, str) or (codes and isinstance(declared, str)):
        declared = codes
    elif codes:
        declared = (*(declared or ()), *codes)
    lacking = np.zeros(len(frame), dtype=bool)
    if codes and measured and not isinstance(codes, str):
        lacking = piles.marked(frame, measured, codes)
    judged = {"kept": problem.options.kept_values, "training": problem.training_values()}
    lacking[~lacking] = fills.blanked(frame[~lacking], measured, (), declared, **judged)[1]
    for name in (name for name in design.measured_covariates if name in design.levels):
        lacking |= _no_class(Factor(name, design.levels[name]), frame, declared)
    kept = frame[~lacking] if lacking.any() else frame
    kept = with_covariates(design, kept) if "axes" in frame.attrs else kept
    if not len(kept):
        raise InputError(f"No site has a value of each of {', '.join(other_columns(design))}.")
    if not isinstance(declared, str):
        piles.require_none(problem, kept)
    if len(kept) < len(frame):
        warn_of_data(f"{len(frame) - len(kept):,} sites have no data, and so no prediction.")
    return systems.shifted(kept, design.coords, problem.crs)


def lonlat_grid(
    lat_step: float = 1.0, lon_step: float = 1.25, *, south: float = -90.0, north: float = 90.0
) -> pd.DataFrame:
    """Columns lon and lat: the centres of a global grid's cells, between two latitudes.

    By default it is the grid of the TOMS Level 3 product. Longitude runs fastest.
    """
    require_positive("lat_step", lat_step, 180.0)
    require_positive("lon_step", lon_step, 360.0)
    rows = math.ceil(np.clip(north - south, lat_step, 180) / lat_step)
    count = max(math.ceil(180 / lat_step), rows * math.ceil(360 / lon_step))
    capacity.require_at_most("The number of cells", count, limits.MOST_CELLS, "Use larger steps.")
    lat = np.arange(lat_step / 2 - 90, 90, lat_step)
    lat = lat[(south <= lat) & (lat <= north)]
    if not len(lat):
        raise InputError(f"No cell has its centre between the latitudes {south:g} and {north:g}.")
    east, up = np.meshgrid(np.arange(lon_step / 2 - 180, 180, lon_step), lat)
    return pd.DataFrame({"lon": east.ravel(), "lat": up.ravel()})
