"""Nothing, as tables write it: a dash for a zero, an exposure of zero, a zero for a failure."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from bigspatial_jax.base.errors import warn_of_data
from bigspatial_jax.data import censoring
from bigspatial_jax.families.base import AbstractFamily
from bigspatial_jax.families.options import FamilyOptions
from bigspatial_jax.io import columns
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.options.columns import ColumnOptions

# Fewer distinct values cannot show that zero lies apart from them.
_FEWEST_DISTINCT = 10
# With a greater share of zeros, they are plainly part of what was measured.
_MOST_FAILURES = 0.2
_ROWS_LISTED = 10


def _families(names: Sequence[str], options: Options) -> Iterator[tuple[str, Any, bool]]:
    """Each of these responses, its family (a hurdle's for amounts), and whether it has sizes."""
    named = options.of(ColumnOptions)
    family = options.of(FamilyOptions).likelihood(named.responses)
    for name in names:
        k = len(family.components) - 1 if family.components else named.response_names.index(name)
        yield name, family.member(k), family.is_sized(k)


def with_nones_read(frame: pd.DataFrame, names: Sequence[str], options: Options) -> pd.DataFrame:
    """The frame, with dashes and "none" in these responses read as `none_means` says.

    If it says nothing, they are refused where zero is a likely value, and are missing elsewhere.
    """
    meaning = options.of(ColumnOptions).none_means
    for name, family, _ in _families(names, options):
        series = columns.column(frame, name)
        if meaning == "missing" or not (nones := columns.says_none(series)).any():
            continue
        if meaning == "zero":
            frame = frame.copy(deep=False)
            frame[series.name] = series.astype(object).mask(nones, "0")
        elif _has_link(family) or _reach_zero(censoring.measured(series[~nones])):
            advice = "Give --none-means zero or --none-means missing."
            columns.refuse_rows(series, nones, "may mean zero or no measurement", advice)
    return frame


def _has_link(family: Any) -> bool:
    """Whether it is for counts, amounts or shares."""
    return isinstance(family, AbstractFamily) and not family.in_units


def _reach_zero(values: Float[np.ndarray, " n"]) -> bool:
    """Whether they are amounts that come as near to zero as they are to each other."""
    # A negative fill value does not show that they can be negative.
    negative, amounts = np.unique(values[values < 0]), values[values >= 0]
    if not len(amounts) or np.any(negative % 1) or len(negative) > 1:
        return False
    return bool(amounts.min() <= np.ptp(np.quantile(amounts, [0.25, 0.75])))


def without_empty_exposures(
    frame: pd.DataFrame, names: Sequence[str], options: Options
) -> pd.DataFrame:
    """The frame without the zeros that were seen in no exposure, which say nothing of the rate."""
    exposure = options.of(FamilyOptions).exposure
    if exposure is None or not columns.has_column(frame, exposure):
        return frame
    empty = columns.numbers(columns.column(frame, exposure), allow_missing=True) == 0
    sized = [name for name, _, has_size in _families(names, options) if has_size]
    if not (empty.any() and sized):
        return frame
    for name in sized:
        series = columns.column(frame, name)
        seen = empty & (np.nan_to_num(censoring.measured(series)) != 0)
        advice = "Nothing can be seen in no exposure; mend or drop those rows."
        columns.refuse_rows(series, seen, f"is not 0 where {exposure!r} is", advice)
    what = "rows" if len(sized) == len(names) else f"values of {', '.join(map(repr, sized))}"
    warn_of_data(
        f"Dropped {empty.sum():,} {what} where the exposure {exposure!r} is 0, such as data row "
        f"{frame.index[empty.argmax()] + 1}: they say nothing of the rate."
    )
    if len(sized) == len(names):
        return frame[~empty]
    return columns.only_where(frame, dict.fromkeys(sized, ~empty))


def warn_of_failures(
    values: Float[np.ndarray, " n"], numbers: np.ndarray, name: str
) -> Bool[np.ndarray, " n"]:
    """Name, and return, a few zeros that lie far from all the other values.

    `numbers` counts the rows from zero.
    """
    zero = values == 0
    rest = values[~zero]
    few = 0 < zero.mean() <= _MOST_FAILURES and len(np.unique(rest)) >= _FEWEST_DISTINCT
    one_sign = few and (rest.min() > 0 or rest.max() < 0)
    if not one_sign or np.abs(rest).min() <= np.ptp(np.quantile(rest, [0.1, 0.9])):
        return np.zeros(len(values), dtype=bool)
    listed = ", ".join(str(number + 1) for number in numbers[zero][:_ROWS_LISTED])
    listed += ", ..." * bool(zero.sum() > _ROWS_LISTED)
    warn_of_data(
        f"{name!r} is 0 in data row{'s' * bool(zero.sum() > 1)} {listed} ({zero.sum():,} in all), "
        f"far from its other values of {rest.min():g} to {rest.max():g}. Zero is used as a "
        f"measurement; if it marks a failed one, give --missing 0."
    )
    return zero
