"""Which of a table's rows and values are measurements: not fill values, blanks or copies."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from bigspatial_jax.base import InputError, name_list, noting, warn_of_data
from bigspatial_jax.data import censoring, checks, copies, fills, zeros
from bigspatial_jax.data.design import Design, with_response
from bigspatial_jax.data.neighbors import Neighbors
from bigspatial_jax.families.options import FamilyOptions
from bigspatial_jax.io import columns
from bigspatial_jax.io.grids.reading import without_idle_axes
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.options.columns import ColumnOptions
from bigspatial_jax.runtime import capacity
from bigspatial_jax.terms.options import TermOptions


class Cleaned(NamedTuple):
    """The rows to fit, under their own numbers, with their design and their nearest others.

    Every row has a value of some response, and limits are still as they were written.
    """

    frame: pd.DataFrame
    design: Design
    near: Neighbors


def cleaned(frame: pd.DataFrame, options: Options) -> Cleaned:
    """Drop what is no measurement and say so; stop at what only the user can decide."""
    named = options.of(ColumnOptions)
    names = named.response_names
    frame = columns.numbered(frame).rename_axis(columns.ROW_NUMBERS)
    frame = without_idle_axes(frame, [*names, *site_columns(options)])
    frame = zeros.with_nones_read(frame, names, options)
    frame = _without_remarks(frame, options)
    measured, mean, asked = (
        measured_columns(frame, options),
        options.of(TermOptions),
        options.requests,
    )
    numeric = [name for name in measured if name not in mean.factors]
    planned = asked.size, mean.offset, named.noise_sd, *name_list(named.noise_sd or "")
    fills.refuse_likely_codes(frame, numeric, named, time=asked.time, planned=planned)
    frame = fills.without_codes(frame, measured, names, named.missing, named.kept_values)
    frame = zeros.without_empty_exposures(frame, names, options)
    frame = _with_any_response(frame, names)
    design = Design.learn(frame, options)
    capacity.require_design(
        rows=len(frame) * len(names), coefficients=len(design.coefficient_names)
    )
    _warn_of_columns(frame, design, options)
    if "copies" in named.keep:
        return Cleaned(frame, design, neighbors_of(frame, design))
    whole = len(frame)
    kept = copies.without_copies(frame, design, _measurements(frame, design, options))
    frame = columns.only_where(frame, dict(zip(names, kept.T, strict=True)))[kept.any(axis=1)]
    near = neighbors_of(frame, design)
    kept = copies.without_rounded_copies(frame, design, _measurements(frame, design, options), near)
    if not kept.all():
        frame = frame[kept]
        near = neighbors_of(frame, design)
    if len(frame) < whole:
        # The copies must not weigh on a spline's knots, or on a covariate's scale.
        with noting(), warnings.catch_warnings(action="ignore"):
            design = Design.learn(frame, options)
    return Cleaned(frame, design, near)


def neighbors_of(frame: pd.DataFrame, design: Design) -> Neighbors:
    """Each row's nearest others, at its own time if there are enough."""
    times = None if design.clock is None else design.clock(frame)
    return Neighbors.of(design.positions(frame), design.lonlat, times)


def site_columns(options: Options) -> list[str]:
    """Every column that a fit with these options may read, but for the responses."""
    named, mean, asked = options.of(ColumnOptions), options.of(TermOptions), options.requests
    groups = [part for name in mean.groups for part in (name, *name.split("/"))]
    others = [*mean.factors, *groups, asked.time, asked.regions]
    return [*named.coords, *_number_columns(options), *filter(None, others)]


def _number_columns(options: Options) -> list[str]:
    named, mean, asked = options.of(ColumnOptions), options.of(TermOptions), options.requests
    names = [*mean.covariates, *mean.splines, *asked.vary_with, *asked.varying_coefficients]
    names += name_list(named.noise_sd or "")
    return [*names, *filter(None, [mean.offset, named.noise_sd, asked.size])]


def measured_columns(frame: pd.DataFrame, options: Options) -> list[str]:
    """The columns of numbers in which a fill value can stand."""
    named, mean, asked = options.of(ColumnOptions), options.of(TermOptions), options.requests
    # Any number may be a class's code, so one is missing only if the user says so.
    others = [name for name in _number_columns(options) if name not in mean.factors]
    others += mean.factors if isinstance(named.missing, tuple) else ()
    others = [name for name in others if name not in (*named.coords, asked.time, asked.regions)]
    others = [name for name in others if columns.has_column(frame, name)]
    numeric = (name for name in others if not columns.is_text(columns.column(frame, name)))
    return [*named.response_names, *numeric]


def _without_remarks(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """A row without a response may have words for its numbers, as a footer or a lost tow does."""
    named = options.of(ColumnOptions)
    plain = censoring.separated(frame, named.response_names)[0]
    used = ~np.isnan(columns.matrix(plain, named.response_names, allow_missing=True)).all(axis=1)
    names = [n for n in (*named.coords, *_number_columns(options)) if columns.has_column(frame, n)]
    worded = [n for n in names if not pd.api.types.is_numeric_dtype(columns.column(frame, n))]
    return columns.only_where(frame, dict.fromkeys(worded, used))


def _with_any_response(written: pd.DataFrame, names: tuple[str, ...]) -> pd.DataFrame:
    frame = censoring.separated(written, names)[0]
    if len(names) == 1:
        return written.loc[with_response(frame, names[0])[0].index]
    present = ~np.isnan(columns.matrix(frame, names, allow_missing=True))
    for name in np.array(names)[~present.any(axis=0)]:
        raise InputError(f"No row has a value of the response {str(name)!r}.")
    if not (used := present.any(axis=1)).all():
        warn_of_data(f"Dropped {np.sum(~used):,} of {len(frame):,} rows, which have no response.")
    return written[used]


def _measurements(
    written: pd.DataFrame, design: Design, options: Options
) -> list[copies.Measurements]:
    named = options.of(ColumnOptions)
    family = options.of(FamilyOptions).likelihood(named.responses)
    frame, limits = censoring.separated(written, named.response_names)
    found = []
    for k, name in enumerate(named.response_names):
        # A hurdle's amounts are its last component.
        member = len(family.components) - 1 if family.components else k
        values = columns.numbers(columns.column(frame, name), allow_missing=True)
        sides = limits[name].sides.to_numpy() if name in limits else np.zeros(len(frame), int)
        sizes = np.ones(len(frame))
        if size := design.noise_column(k) or (family.is_sized(member) and design.size):
            sizes = columns.numbers(columns.column(frame, size), allow_missing=True)
        found.append(copies.Measurements(values, sides, sizes, family.member(member)))
    return found


def _warn_of_columns(frame: pd.DataFrame, design: Design, options: Options) -> None:
    named = options.of(ColumnOptions)
    names = [*named.response_names, *design.coords, *design.covariates, *design.vary_with]
    names += filter(None, [design.offset])
    names += filter(None, map(design.noise_column, range(len(named.response_names))))
    others = {*design.levels, options.requests.time}
    places = [*named.coords, *filter(None, [options.requests.time])]
    fills.warn_of_fill_values(
        frame, (n for n in names if n not in others), places, named.kept_values
    )
    checks.warn_of_degrees(frame, named)
    checks.warn_of_twin_labels(design)
    checks.warn_of_dates_as_labels(design)
