"""A column of times: numbers, or dates."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Float

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.io import columns

_EPOCH = pd.Timestamp("1970-01-01", tz="UTC")
_ORDERS = {"day-first": r"\3-\2-\1\4", "month-first": r"\3-\1-\2\4"}
_YEAR_LAST = r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4})(\D.*|)$"
_OFFSET = r"([T ]\d\d(?::?\d\d){0,2}(?:\.\d+)?)\s*[-+]\d\d(?::?\d\d)?\s*$"
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"


def holds_dates(series: pd.Series) -> bool:
    """Whether it is anything but numbers."""
    if isinstance(series.dtype, pd.PeriodDtype) or pd.api.types.is_datetime64_any_dtype(series):
        return True
    return columns.is_text(series.astype(object).infer_objects())


def is_date(text: str) -> bool:
    """Whether one cell is spelt as a date with its day."""
    return bool(
        re.match(rf"\d{{4}}([-/.]\d\d?){{2}}\b|{_YEAR_LAST}|\d\d?\W{_MONTH}\w*\W\d{{4}}", text)
    )


def look_like_dates(numbers: Float[np.ndarray, " n"]) -> bool:
    """Whether all are such as 20200403."""
    if not np.all((numbers > 18e6) & (numbers < 22e6) & (numbers % 1 == 0)):
        return False
    text = numbers.astype(int).astype(str)
    return bool(pd.to_datetime(text, format="%Y%m%d", errors="coerce").notna().all())


def with_year_first(frame: pd.DataFrame, order: str) -> pd.DataFrame:
    """The frame, with every date such as 03/04/2020 respelt as this `order` reads it."""
    if order not in _ORDERS:
        raise InputError(f"dates must be day-first or month-first, not {order!r}.")
    frame = frame.copy()
    for k, (_, each) in enumerate(frame.items()):
        if pd.api.types.is_string_dtype(each):
            dated = each.str.strip().str.match(_YEAR_LAST)
            frame.isetitem(k, each.mask(dated, _reordered(each.str.strip(), order)))
    return frame


def _reordered(text: pd.Series, order: str) -> pd.Series:
    return text.str.replace(_YEAR_LAST, _ORDERS[order], regex=True)


def _year_first(series: pd.Series) -> pd.Series:
    """As ISO text, if it can be. Whether the day or the month leads must show in the column."""
    text = series.astype(str).str.strip()
    first, second = text.str.extract(_YEAR_LAST).iloc[:, :2].astype(float).to_numpy().T
    if not np.any(first > 12) and not np.any(second > 12):
        advice = "Write the year first, or set dates to day-first or month-first."
        columns.refuse_rows(series, np.abs(first - second) > 0, "has two meanings", advice)
    text = _reordered(
        text, "day-first" if np.sum(first > 12) > np.sum(second > 12) else "month-first"
    )
    text = text.str.replace(r"^(\d{4})[/.](\d\d?)[/.]", r"\1-\2-", regex=True).str.replace("/", "-")
    # Names of months, and times with AM or PM, are few enough to be parsed one by one.
    worded = text.str.contains(rf"{_MONTH}.*\d{{4}}|^\d{{4}}.*(?:{_MONTH}|[ap]m$|[AP]M$)")
    spelt = {each: str(pd.to_datetime(each, errors="coerce")) for each in text[worded].unique()}
    return text.mask(worded, text.map(spelt))


def settled(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """With that column's dates year first, since a part of it may not show their order."""
    series = columns.column(frame, name)
    if not (pd.api.types.is_string_dtype(series) and holds_dates(series)):
        return frame
    return frame.assign(**{str(series.name): _year_first(series)})


def _dates(series: pd.Series) -> pd.Series:
    """As timestamps in UTC, which is also the zone of a date that names none."""
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if pd.api.types.is_datetime64_any_dtype(series):
        parsed = pd.to_datetime(series, utc=True)
    else:
        text = _year_first(series)
        text = text.where(text.str.match(r"\d{4}-\d"))
        parsed = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    advice = "Write dates with the year first, as in 2020-04-03 or 2020-04-03T14:30."
    columns.refuse_rows(series, parsed.isna().to_numpy(), "is not a date", advice)
    return parsed


def days(series: pd.Series) -> Float[np.ndarray, " n"]:
    """Days since 1970 began."""
    return ((_dates(series) - _EPOCH) / pd.Timedelta(days=1)).to_numpy(dtype=float)


def local_days(series: pd.Series) -> Float[np.ndarray, " n"]:
    """`days`, as the clock on the wall shows them in each stamp's own zone."""
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        return days(series.dt.tz_localize(None))
    if isinstance(series.dtype, pd.PeriodDtype) or pd.api.types.is_datetime64_any_dtype(series):
        return days(series)
    return days(series.astype(str).str.replace(_OFFSET, r"\1", regex=True))


def months(series: pd.Series) -> Float[np.ndarray, " n"]:
    """The number of each date's calendar month, in its own zone."""
    _dates(series)
    year, month = _year_first(series).str.extract(r"(\d{4})-(\d+)").to_numpy(dtype=float).T
    return 12 * year + month


def written(elapsed: Float[np.ndarray, " n"], unit: str) -> list[str]:
    """The inverse of `days` or of `months`, as text."""
    if unit == "month":
        numbers = (divmod(round(each) - 1, 12) for each in elapsed)
        return [f"{year:04d}-{month + 1:02d}-01" for year, month in numbers]
    stamps = _EPOCH + pd.to_timedelta(np.round(elapsed * 86_400_000), "ms")
    whole_days = not np.any(elapsed % 1)
    return [str(each.date()) if whole_days else each.isoformat() for each in stamps]
