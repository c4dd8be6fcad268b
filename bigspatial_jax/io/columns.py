"""The columns of a data frame, with errors that name the column and the row."""

import warnings
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from bigspatial_jax.errors import DataWarning, InputError

_MISSING = ("", "na", "nan", "n/a", "#n/a", "null")


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """The column called `name`."""
    names = [str(each) for each in frame.columns]
    if names.count(name) > 1:
        raise InputError(f"There is more than one column called {name!r}.")
    if name not in names:
        lowered = {each.lower(): each for each in names}
        close = get_close_matches(name.lower(), lowered, 1)
        hint = f" Did you mean {lowered[close[0]]!r}?" if close else ""
        listed = ", ".join(map(repr, names[:20])) + (", ..." if len(names) > 20 else "")
        raise InputError(f"There is no column {name!r}. The columns are {listed}.{hint}")
    return frame.iloc[:, names.index(name)]


def has_column(frame: pd.DataFrame, name: str) -> bool:
    """Whether `column` would find one."""
    return name in map(str, frame.columns)


def refuse_rows(
    series: pd.Series, bad: Bool[np.ndarray, " n"], problem: str, advice: str = ""
) -> None:
    """Raise if any row is `bad`. The index of `series` must count data rows from zero."""
    if bad.any():
        first = int(np.argmax(bad))
        others = f", and in {bad.sum() - 1:,} more" if bad.sum() > 1 else ""
        raise InputError(
            f"Column {series.name!r} {problem} in data row {series.index[first] + 1} "
            f"({str(series.iloc[first])!r}){others}. {advice}".strip()
        )


def _parse(series: pd.Series) -> tuple[Float[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
    """The values as numbers (NaN where there is none), and which of them are other text."""
    if pd.api.types.is_numeric_dtype(series):
        return series.to_numpy(dtype=float, na_value=np.nan), np.zeros(len(series), dtype=bool)
    text = series.astype(str).str.strip().where(series.notna(), "")
    numeric = pd.to_numeric(text, errors="coerce").notna().to_numpy()
    values = np.full(len(series), np.nan)
    # `to_numeric` may be off in the last digit, and a file must give what its data frame gives.
    values[numeric] = text[numeric].to_numpy(dtype=object).astype(float)
    return values, ~numeric & ~text.str.lower().isin(_MISSING).to_numpy()


def numbers(series: pd.Series, *, allow_missing: bool = False) -> Float[np.ndarray, " n"]:
    """A numeric column."""
    values, words = _parse(series)
    refuse_rows(
        series, words, "is not a number", "Write numbers with a decimal point and no units."
    )
    refuse_rows(series, np.isinf(values), "is infinite")
    if not allow_missing:
        refuse_rows(series, np.isnan(values), "has no value", "Fill in or drop those rows.")
    return values


def is_text(series: pd.Series) -> bool:
    """Whether a covariate holds labels. Mostly numbers with a few words are mistyped numbers."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return True
    if pd.api.types.is_bool_dtype(series):
        return True
    values, words = _parse(series)
    decimal_commas = series[words].astype(str).str.fullmatch(r"\s*[-+]?[\d.]*,\d+\s*")
    return bool(words.sum() - decimal_commas.sum() > np.isfinite(values).sum())


def labels(series: pd.Series) -> pd.Series:
    """A column of labels, as stripped text."""
    codes, distinct = pd.factorize(series)
    # Missing values have code −1, and so take the last name.
    names = np.array([*map(_label, distinct), ""], dtype=object)
    text = pd.Series(names[codes], index=series.index, name=series.name)
    refuse_rows(
        series,
        text.str.lower().isin(_MISSING).to_numpy(),
        "has no value",
        "Fill in or drop those rows.",
    )
    return text


def _label(value: Any) -> str:
    """The same label for 2 and 2.0, and for True and TRUE, however the table was read."""
    text = str(value).strip()
    if text.lower() in ("true", "false"):
        return text.capitalize()
    whole, _, fraction = text.partition(".")
    return whole if whole.lstrip("-").isdigit() and fraction == "0" else text


def with_columns(
    frame: pd.DataFrame, names: Sequence[str], values: Float[np.ndarray, "n added"]
) -> pd.DataFrame:
    """`frame` and then new columns. An old one with a new one's name is kept as NAME_input."""
    renamed = {}
    for name in frame.columns.intersection(pd.Index(names)):
        renamed[name] = f"{name}_input"
        while renamed[name] in frame.columns:
            renamed[name] += "_"
        message = f"The sites' own column {name!r} is kept as {renamed[name]!r}."
        warnings.warn(message, DataWarning, stacklevel=3)
    added = pd.DataFrame(values, columns=list(names), index=frame.index)
    return pd.concat([frame.rename(columns=renamed), added], axis=1)
