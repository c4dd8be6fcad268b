"""Responses that are only limits, written as in <0.1 or > 50."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bigspatial_jax.base.errors import InputError, warn_of_data
from bigspatial_jax.io import columns

_ABOVE = (">", ">=", "=>", "≥", "≧", "⩾", "＞")
_STRICT = ("<", ">", "＜", "＞")


class Limits(NamedTuple):
    """By the frame's index: −1 below the limit, 1 above it, or 0; and whether it may be equal."""

    sides: pd.Series
    inclusive: pd.Series


def has_limits(frame: pd.DataFrame, names: Iterable[str]) -> bool:
    """Whether any of these columns holds one."""
    numbered = columns.numbered(frame)
    return any(columns.limits(columns.column(numbered, name)) is not None for name in names)


def measured(series: pd.Series) -> np.ndarray:
    """A column's numbers, with NaN for a limit as for a blank. Its index must have no repeats."""
    if (found := columns.limits(series)) is not None:
        series = series.astype(object).mask(series.index.isin(found.index))
    return columns.numbers(series, allow_missing=True)


def separated(frame: pd.DataFrame, names: Iterable[str]) -> tuple[pd.DataFrame, dict[str, Limits]]:
    """The numbered frame with plain numbers for limits, and the limits of each column with any."""
    frame, found = columns.numbered(frame), {}
    for name in names:
        if (signs := columns.limits(series := columns.column(frame, name))) is not None:
            frame = frame.copy(deep=False)
            frame[series.name] = (
                signs["number"].reindex(frame.index).astype(object).fillna(series.astype(object))
            )
            sign = signs["sign"].reindex(frame.index)
            sides = sign.notna() * (2 * sign.isin(_ABOVE).astype(int) - 1)
            found[name] = Limits(sides, ~sign.isin(_STRICT))
    return frame, found


def bounded(
    series: pd.Series, values: np.ndarray, size: np.ndarray, limits: Limits | None, family: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The values and sides of these rows. A count's limit becomes one that the count may equal."""
    if limits is None:
        return values, np.zeros(len(values), dtype=int)
    sides, inclusive = (each.loc[series.index].to_numpy() for each in limits)
    if not family.takes_limits():
        advice = f"Family {family.named} has no log_tail, and so takes none."
        columns.refuse_rows(series, sides != 0, "is a limit", advice)
    if not np.any(sides == 0):
        raise InputError(f"Every value of {series.name!r} is a limit; some must be measurements.")
    if family.whole:
        outward = np.where(sides > 0, np.ceil(values), np.floor(values))
        values = np.where(sides == 0, values, outward + sides * (~inclusive & (outward == values)))
        most = size if "trials" in family.takes else np.inf
        idle = np.where(sides > 0, values <= 0, (sides < 0) & (values >= most))
        columns.refuse_rows(series, idle, "is a limit that every count meets", "Blank it.")
        never = (sides != 0) & ((values < 0) | (values > most))
        columns.refuse_rows(series, never, "is a limit that no count meets")
    return values, sides


def without_limits(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """The numbered rows whose response is no limit."""
    frame = columns.numbered(frame)
    if (signs := columns.limits(columns.column(frame, name))) is None:
        return frame
    return frame.drop(index=signs.index).rename_axis(columns.ROW_NUMBERS)


def note_limits(frame: pd.DataFrame, name: str) -> None:
    """Say which scores leave out the limits of this response, if it has any."""
    if (signs := columns.limits(columns.column(frame, name))) is not None:
        warn_of_data(
            f"In {len(signs):,} of {len(frame):,} rows {name!r} is only a limit. They count in "
            f"log_score alone; the other scores are for the rest, which are not typical."
        )


def scored(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """`without_limits`, of which there must be some."""
    if not len(measured := without_limits(frame, name)) and len(frame):
        raise InputError(f"Every value of {name!r} is a limit, so none can be scored.")
    note_limits(frame, name)
    return measured
