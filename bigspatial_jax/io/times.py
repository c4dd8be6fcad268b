"""A column of times: numbers, or dates."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from bigspatial_jax.io import columns

_EPOCH = pd.Timestamp("1970-01-01", tz="UTC")


def holds_dates(series: pd.Series) -> bool:
    """Whether it is anything but numbers."""
    if isinstance(series.dtype, pd.PeriodDtype) or pd.api.types.is_datetime64_any_dtype(series):
        return True
    return columns.is_text(series.astype(object).infer_objects())


def look_like_dates(numbers: Float[np.ndarray, " n"]) -> bool:
    """Whether all are such as 20200403."""
    if not np.all((numbers > 18e6) & (numbers < 22e6) & (numbers % 1 == 0)):
        return False
    text = numbers.astype(int).astype(str)
    return bool(pd.to_datetime(text, format="%Y%m%d", errors="coerce").notna().all())


def _dates(series: pd.Series) -> pd.Series:
    """As timestamps in UTC, which is also the zone of a date that names none."""
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if pd.api.types.is_datetime64_any_dtype(series):
        parsed = pd.to_datetime(series, utc=True)
    else:
        # Only the order year, month, day is read, since 03/04/2020 has two meanings.
        text = series.astype(str).str.strip().str.replace("/", "-")
        text = text.where(text.str.match(r"\d{4}-\d"))
        parsed = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    advice = "Write dates with the year first, as in 2020-04-03 or 2020-04-03T14:30."
    columns.refuse_rows(series, parsed.isna().to_numpy(), "is not a date", advice)
    return parsed


def days(series: pd.Series) -> Float[np.ndarray, " n"]:
    """Days since 1970 began."""
    return ((_dates(series) - _EPOCH) / pd.Timedelta(days=1)).to_numpy(dtype=float)


def months(series: pd.Series) -> Float[np.ndarray, " n"]:
    """The number of each date's calendar month, in its own zone."""
    _dates(series)
    year, month = series.astype(str).str.extract(r"(\d{4})[-/](\d+)").to_numpy(dtype=float).T
    return 12 * year + month
