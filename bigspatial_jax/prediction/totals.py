"""What a total over an area needs beyond a mean: cells at every time, and a centre of gravity."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from bigspatial_jax.base import InputError, name_list
from bigspatial_jax.data import Design
from bigspatial_jax.io import columns, limits
from bigspatial_jax.posterior import Problem
from bigspatial_jax.prediction import grids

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
    design = problem.design
    known = {name: list(levels) for name, levels in design.levels.items() if name != design.regions}
    known |= {group.column: list(group.levels) for group in design.groups}
    wanted = list(by)
    if design.clock is not None:
        known.setdefault(design.clock.column, list(design.clock.labels(problem.data.times())))
        wanted += [design.clock.column] * total
    lacking = [n for n in dict.fromkeys(wanted) if n in known and not columns.has_column(frame, n)]
    for name in lacking:
        if (count := len(frame) * len(known[name])) > limits.MOST_CELLS:
            raise InputError(
                f"The sites have no {name!r}, and at each of its {len(known[name]):,} values they "
                f"would be {count:,} cells. Give the sites that column."
            )
        values = np.repeat(np.array(known[name], dtype=object), len(frame))
        frame = frame.iloc[np.tile(np.arange(len(frame)), len(known[name]))]
        frame = frame.assign(**{name: values}).reset_index(drop=True)
    return frame, lacking
