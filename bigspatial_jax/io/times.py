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
_YEAR = r"(?:18|19|20|21)\d\d"
# The formats of dates that are written in digits alone, by their length.
_DIGITS = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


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
    """Whether all are dates of one kind in digits alone, such as 202004 or 20200403."""
    text = pd.Series(numbers).map("{:.15g}".format)
    if text.str.len().nunique() > 1 or _from_digits(text).isna().any():
        return False
    # Seven digits may as well be a count. They need to be read as days only across a new year.
    return len(text[0]) != 7 or _skip_at_new_year(text)


def look_like_weeks(numbers: Float[np.ndarray, " n"]) -> bool:
    """Whether some sorted, distinct times are all a year and its week, or a year and its quarter.

    Those leap at the new year. Counts of days, such as 18262, 18272 and 18282, do not.
    """
    text = pd.Series(numbers).map("{:.15g}".format)
    if not text.str[:4].duplicated().any():
        return False
    forms = rf"{_YEAR}(?:0[1-9]|[1-4]\d|5[0-3])", rf"{_YEAR}[1-4]"
    return any(text.str.fullmatch(form).all() for form in forms) and _skip_at_new_year(text)


def _skip_at_new_year(text: pd.Series) -> bool:
    return text.str[:4].nunique() > 1


def _from_digits(text: pd.Series) -> pd.Series:
    """The dates among cells of digits alone, and NaT for any other cell."""
    digits = text.str.extract(rf"^({_YEAR}\d+)(?:\.0+)?$")[0]
    found = pd.Series(pd.NaT, index=text.index, dtype="datetime64[us]")
    for length in _DIGITS.keys() & {*digits.str.len().dropna()}:
        own = digits.where(digits.str.len() == length)
        parsed = pd.to_datetime(own, format=_DIGITS[length], errors="coerce")
        # The parser would also take a month or a day of one digit.
        found = found.mask(parsed.dt.strftime(_DIGITS[length]) == own, parsed)
    return found


def are_labels(series: pd.Series) -> bool:
    """Whether a column of words names its times, as 2009-10 and "wet 2019" do, and has no dates."""
    if not holds_dates(series) or pd.api.types.is_datetime64_any_dtype(series):
        return False
    text = pd.Series(series.astype(str).unique()).str.strip()
    first, second = text.str.extract(rf"^({_YEAR})[-/–](\d\d)$").to_numpy(dtype=float).T
    if np.all((first + 1) % 100 == second):
        return True
    return not (text.map(is_date).any() or _parsed(text).notna().mean() > 0.5)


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
    if (digits := pd.Series(text[text.str.match(r"\d{6}")].unique())).size:
        dates = _from_digits(digits).set_axis(digits).dropna().dt.strftime("%Y-%m-%dT%H:%M:%S")
        text = text.mask(text.isin(dates.index), text.map(dates))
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


def _parsed(series: pd.Series) -> pd.Series:
    """Text as timestamps in UTC, with NaT for what is no date."""
    text = _year_first(series)
    text = text.where(text.str.match(r"\d{4}-\d"))
    return pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")


def _dates(series: pd.Series) -> pd.Series:
    """As timestamps in UTC, which is also the zone of a date that names none."""
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if pd.api.types.is_datetime64_any_dtype(series):
        parsed = pd.to_datetime(series, utc=True)
    else:
        parsed = _parsed(series)
    advice = "Write dates with the year first, as in 2020-04-03 or 2020-04-03T14:30."
    advice += " Labels, such as seasons, are for time_model independent."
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
