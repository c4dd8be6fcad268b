"""What a total over an area needs beyond a mean: cells at every time, and a centre of gravity."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from bigspatial_jax.base import InputError, name_list, warn_of_data
from bigspatial_jax.data import Design
from bigspatial_jax.io import columns, limits
from bigspatial_jax.io.clock import Clock
from bigspatial_jax.posterior import Problem
from bigspatial_jax.prediction import grids
from bigspatial_jax.terms.factor import Factor

# With more, a missing time is likelier a slip than a wish for a map of each.
_MOST_MAPS = 100


class Centres(NamedTuple):
    """The cells' positions, as the covariance sees them."""

    design: Design
    positions: Float[np.ndarray, "rows d"]

    def located(
        self,
        moments: Float[np.ndarray, "d regions draws"],
        means: Float[np.ndarray, "regions draws"],
    ) -> dict[str, np.ndarray]:
        """Each coordinate's draws. A total that may be negative has no centre, and so NaN."""
        lacking = np.any(means <= 0, axis=1, keepdims=True)
        points = (moments / np.where(lacking, 1.0, means)).reshape(len(moments), -1).T
        found = grids.coordinates(self.design, points).T.reshape(-1, *means.shape)
        named = zip(self.design.coords, found, strict=True)
        return {f"centre_{name}": np.where(lacking, np.nan, each) for name, each in named}


def by_columns(frame: pd.DataFrame, by: str | Sequence[str] | None) -> list[str]:
    """One column, even if its name has a comma; or else those that are listed."""
    if isinstance(by, str) and columns.has_column(frame, by):
        return [by]
    return list(dict.fromkeys(name_list(by or ())))


def lacking_time(problem: Problem, frame: pd.DataFrame) -> str | None:
    """The fit's column of times, if these sites lack it and may have a map for each of them."""
    clock = problem.design.clock
    if clock is None or columns.has_column(frame, clock.column):
        return None
    return clock.column if len(problem.data.times()) <= _MOST_MAPS else None


def for_each_time(
    problem: Problem, frame: pd.DataFrame, by: Sequence[str], total: bool
) -> tuple[pd.DataFrame, list[str]]:
    """The cells, repeated for each value of any columns that they lack; and those columns.

    They are a factor or group that is named in `by`, and the time if it is, or for a `total`.
    """
    design, clock = problem.design, problem.design.clock
    known = {name: list(levels) for name, levels in design.levels.items() if name != design.regions}
    plain = (group for group in design.groups if group.within is None and group.stations is None)
    known |= {group.column: list(group.levels) for group in plain}
    wanted = list(by)
    if clock is not None:
        known.setdefault(clock.column, _fitted_times(problem, clock))
        wanted += [clock.column] * total
    # Each of the fit's columns that is lacking, and the user's spelling of it.
    lacking: dict[str, str] = {}
    for name in (name for name in wanted if not columns.has_column(frame, name)):
        for own in (own for own in known if columns.same_name(own, name)):
            lacking.setdefault(own, name)
    if not lacking:
        return frame, []
    if (count := len(frame) * math.prod(len(known[own]) for own in lacking)) > limits.MOST_CELLS:
        name = max(lacking, key=lambda own: len(known[own]))
        raise InputError(
            f"The sites have no {name!r}, and at each of its {len(known[name]):,} values they "
            f"would be {count:,} cells. Give the sites that column."
        )
    # The first column runs fastest.
    names = list(lacking)[::-1]
    values = pd.DataFrame(
        itertools.product(*(known[n] for n in names)), columns=names, dtype=object
    )
    if clock is not None and clock.column in lacking:
        values = values[_at_their_times(problem, clock, values)]
    repeats = {lacking[own]: np.repeat(values[own].to_numpy(), len(frame)) for own in lacking}
    frame = frame.iloc[np.tile(np.arange(len(frame)), len(values))]
    return frame.assign(**repeats).reset_index(drop=True), list(repeats)


def _fitted_times(problem: Problem, clock: Clock) -> list[str]:
    """As text that is read as exactly those."""
    times = problem.data.times()
    found = clock.labels(times)
    if clock.unit != "number" or clock.step is not None:
        return found
    return [s if float(s) == t else repr(t) for s, t in zip(found, times.tolist(), strict=True)]


def _at_their_times(problem: Problem, clock: Clock, values: pd.DataFrame) -> np.ndarray:
    """All rows but those that set a time beside a level that it rules out, as a day does a year."""
    design, rows = problem.design, problem.data.by_response()[0].rows
    times = rows.sites[:, -1 - design.marks]
    kept = np.ones(len(values), dtype=bool)
    for term, own in design.by_term(rows.covariates):
        if isinstance(term, Factor) and term.column in values:
            codes = pd.Series(own @ np.arange(1, len(term.levels))).groupby(times)
            if codes.nunique().max() == 1:
                seen = codes.first().reindex(clock(values), method="nearest").to_numpy()
                kept &= term.codes(values) == seen
    return kept


def layers(
    problem: Problem, frame: pd.DataFrame, by: Sequence[str], sizes: Float[np.ndarray, " rows"]
) -> list[str]:
    """Name the further columns, such as the time, for each of whose values a total is due.

    They are the time, if it runs in steps, and any column for whose values the same cells are
    listed again with the same `sizes`. A sum over those would count each cell many times.
    """
    design, clock = problem.design, problem.design.clock

    def split(groups: np.ndarray, values: Any) -> np.ndarray:
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        return pd.factorize(groups * len(distinct) + codes)[0]

    named = [*design.coords, *(name for name in by if columns.has_column(frame, name))]
    cell = np.zeros(len(frame), dtype=int)
    for name in named:
        cell = split(cell, columns.column(frame, name))
    time = [clock.column] if clock else []
    own = [*time, *design.levels, *(group.column for group in design.groups)]
    found: list[str] = []
    for name in dict.fromkeys([*own, *frame.attrs.get("axes", ()), *map(str, frame.columns)]):
        repeated = cell.max() + 1 < len(frame)
        if not (repeated or name in time) or not columns.has_column(frame, name):
            continue
        series = columns.column(frame, name)
        if series.dtype.name == "geometry" or any(columns.same_name(name, n) for n in named):
            continue
        finer, values = split(cell, series), series.nunique(dropna=False)
        parts, alike = finer.max() > cell.max(), split(cell, sizes).max() == cell.max()
        if clock is not None and name in time:
            wanted = parts or (clock.step is not None and values > 1)
        elif name in own:
            wanted = parts and alike
            if parts and not alike:
                warn_of_data(
                    f"The same cells are listed for several values of {name!r}, and a total adds "
                    f"those together. Add {name} to --by, for a total at each."
                )
        else:
            wanted = parts and alike and finer.max() + 1 == (cell.max() + 1) * values > values
        if wanted:
            found, named, cell = [*found, name], [*named, name], finer
    return found
