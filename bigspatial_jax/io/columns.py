"""The columns of a data frame, with errors that name the column and the row."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from bigspatial_jax.base.errors import InputError, warn_of_data
from bigspatial_jax.io import degrees

# The name of an index that has the rows' numbers from before some were dropped.
ROW_NUMBERS = "data row - 1"
_MISSING = ("", "na", "nan", "n/a", "#n/a", "null")
# Among counts and amounts, people also write these for zero.
_NONE = ("-", "--", "---", "–", "—", "−", "none", "nil")
# These could be labels, but among numbers they too mean that there is no number.
_NO_NUMBER = (*_MISSING, *_NONE, ".", "?", "missing", "n.a.", "<na>", "\\n")
_UNDETECTED = r"(?:n\.?d|b\.?d\.?l?|lod|loq|no[nt][- ]?detect(?:ed)?|below detection|trace)\.?"
_SIGNS = "[<>≤≥≦≧⩽⩾＜＞]"
_CENSORED = rf"\s*(?:{_SIGNS}(?!\s*[-+−]?[\d.,])|{_UNDETECTED}\s*$)"
_LIMIT = (
    rf"(?i)^\s*(?:{_UNDETECTED}\s*)?\(?\s*(?P<sign>[<>]=|=[<>]|{_SIGNS})\s*"
    r"(?P<number>[-+−]?[.,]?\d(?:[\d.,'’\s]*\d)?\.?(?:e[-+]?\d+)?)\s*\)?\s*$"
)
_ANSWERS = ("yes", "no", "y", "n", "true", "false", "present", "absent")
_QUANTITY = (
    r"^(?P<before>[-+−]?[$€£¥]|)\s*[-+−]?(?P<number>[.,]?\d[\d.,]*)\s*"
    r"(?P<after>[^\d\s.,+-][^\d]*[23]?|)$"
)
# A column with no more numbers than this, such as 10cm and 20cm, is taken for classes.
_FEW_CLASSES = 8


def _plain(name: object) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def same_name(one: str, other: str) -> bool:
    """Whether they differ only in case or spaces."""
    return _plain(one) == _plain(other)


def numbered(frame: pd.DataFrame) -> pd.DataFrame:
    """With an index that counts the data rows from zero, as messages need."""
    return frame if frame.index.name == ROW_NUMBERS else frame.reset_index(drop=True)


def _places(frame: pd.DataFrame, name: str) -> list[int]:
    exact = [k for k, each in enumerate(frame.columns) if str(each) == name]
    return exact or [k for k, each in enumerate(frame.columns) if same_name(str(each), name)]


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """The column called `name`; or else the one that differs only in case or spaces."""
    names, places = [str(each) for each in frame.columns], _places(frame, name)
    if len(places) > 1:
        found = " and ".join(repr(names[k]) for k in places)
        raise InputError(f"There is more than one column called {name!r}: {found}.")
    if not places:
        lowered = {each.lower(): each for each in names}
        close = get_close_matches(name.lower(), lowered, 1)
        hint = f" Did you mean {lowered[close[0]]!r}?" if close else ""
        if "band_1" in names:
            hint += " To read a band or an axis under another name, give --rename OLD=NEW."
        listed = ", ".join(map(repr, names[:20])) + (", ..." if len(names) > 20 else "")
        raise InputError(f"There is no column {name!r}. The columns are {listed}.{hint}")
    return frame.iloc[:, places[0]]


def has_column(frame: pd.DataFrame, name: str) -> bool:
    """Whether `column` would find one."""
    return bool(_places(frame, name))


def renamed(frame: pd.DataFrame, names: Mapping[str, str]) -> pd.DataFrame:
    """With these columns, which are found as by `column`, under their new names."""
    changed = frame.rename(columns={column(frame, old).name: new for old, new in names.items()})
    for name in names.values():
        column(changed, name)
    new = dict(zip(frame.columns, changed.columns, strict=True))
    if "degrees" in frame.attrs:
        changed.attrs["degrees"] = {new.get(k, k): v for k, v in frame.attrs["degrees"].items()}
    if "axes" in frame.attrs:
        changed.attrs["axes"] = tuple(new.get(axis, axis) for axis in frame.attrs["axes"])
    return changed


def only_where(frame: pd.DataFrame, kept: Mapping[str, Bool[np.ndarray, " n"]]) -> pd.DataFrame:
    """The frame, with each of these columns blank in the rows that are not kept for it."""
    frame = frame.copy(deep=False)
    for name, rows in kept.items():
        if not rows.all():
            series = column(frame, name)
            series = series.astype(float) if pd.api.types.is_bool_dtype(series) else series
            frame[series.name] = series.where(rows)
    return frame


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


def is_missing(text: pd.Series) -> pd.Series:
    """Which of some stripped cells say that there is no number."""
    return text.str.lower().isin(_NO_NUMBER)


def says_none(series: pd.Series) -> Bool[np.ndarray, " n"]:
    """Which cells hold a dash or a word that may stand for zero as well as for no number."""
    if pd.api.types.is_numeric_dtype(series):
        return np.zeros(len(series), dtype=bool)
    return (series.notna() & series.astype(str).str.strip().str.lower().isin(_NONE)).to_numpy()


def limits(series: pd.Series) -> pd.DataFrame | None:
    """The `sign` and `number` of each cell such as <0.1, as text; None if there is none."""
    if pd.api.types.is_numeric_dtype(series):
        return None
    text = series.astype(str)
    if not (marked := text.str.contains(_SIGNS, na=False)).any():
        return None
    found = text[marked].str.split().str.join(" ").str.extract(_LIMIT).dropna()
    return found if len(found) else None


def _parse(series: pd.Series) -> tuple[Float[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
    """The values as numbers (NaN where there is none), and which of them are other text."""
    if pd.api.types.is_numeric_dtype(series):
        return series.to_numpy(dtype=float, na_value=np.nan), np.zeros(len(series), dtype=bool)
    text = series.astype(str).str.strip().where(series.notna(), "")
    numeric = pd.to_numeric(text, errors="coerce").notna().to_numpy()
    if not numeric.all():
        # A typeset minus, and spaces between thousands.
        grouped = text.str.fullmatch("[-+−]?[1-9]\\d{0,2}(?:[ \u00a0\u202f]\\d{3})+(?:\\.\\d+)?")
        text = text.mask(grouped, text.str.replace("[ \u00a0\u202f]", "", regex=True))
        text = text.str.replace("−", "-")
        numeric = pd.to_numeric(text, errors="coerce").notna().to_numpy()
    values = np.full(len(series), np.nan)
    # `to_numeric` may be off in the last digit, and a file must give what its data frame gives.
    values[numeric] = text[numeric].to_numpy(dtype=object).astype(float)
    return values, ~numeric & ~is_missing(text).to_numpy()


def readable(series: pd.Series) -> tuple[Float[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
    """The numbers and angles in a column, with NaN for any other cell; and which are words."""
    values, words = _parse(series)
    if words.any():
        values[words] = degrees.in_degrees(series[words].astype(str).str.strip())
    return values, words & np.isnan(values)


def numbers(series: pd.Series, *, allow_missing: bool = False) -> Float[np.ndarray, " n"]:
    """A numeric column. Angles in it may be in degrees, minutes and seconds."""
    values, words = readable(series)
    advice = "Write numbers with a decimal point and no units."
    if words.any() and re.fullmatch(r"\s*[-+]?\d{1,3},\d{3}\s*", str(series[words].iloc[0])):
        advice = "Its comma may mark decimals or thousands: set decimal to comma or point."
    elif words.any() and str(series[words].iloc[0]).strip().lower() in _ANSWERS:
        advice = "Write presence and absence as 1 and 0."
    elif words.any() and re.match(f"{_LIMIT}|{_CENSORED}", str(series[words].iloc[0])):
        advice = (
            "Only a response may lie beyond a detection limit, and the limit must be given, as in "
            "<0.1. Leaving such rows out biases the map."
        )
    elif words.any() and _are_quantities(series[words]):
        advice += " If they are labels, give the column to --factors."
    refuse_rows(series, words, "is not a number", advice)
    refuse_rows(series, np.isinf(values), "is infinite")
    if not allow_missing:
        refuse_rows(series, np.isnan(values), "has no value", "Fill in or drop those rows.")
    return values


def matrix(
    frame: pd.DataFrame, names: Sequence[str], *, allow_missing: bool = False
) -> Float[np.ndarray, "n names"]:
    """Several numeric columns."""
    return np.column_stack([numbers(column(frame, n), allow_missing=allow_missing) for n in names])


def has_values(frame: pd.DataFrame, name: str) -> bool:
    """Whether there is such a numeric column, with any number in it."""
    if not has_column(frame, name):
        return False
    return not np.isnan(numbers(column(frame, name), allow_missing=True)).all()


def is_text(series: pd.Series) -> bool:
    """Whether a covariate holds labels. Mostly numbers with a few words are mistyped numbers."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return True
    if pd.api.types.is_bool_dtype(series):
        return True
    values, words = _parse(series)
    decimal_commas = series[words].astype(str).str.fullmatch(r"\s*[-+]?[\d.]*,\d+\s*")
    mostly_words = words.sum() - decimal_commas.sum() > np.isfinite(values).sum()
    return bool(mostly_words) and not _are_quantities(series[words])


def _are_quantities(cells: pd.Series) -> bool:
    """Whether most are numbers with one and the same unit, as 12%, 3.5 m and $40 are."""
    distinct = pd.Series(cells.astype(str).unique()).str.strip()
    parts = distinct.str.extract(_QUANTITY).dropna()
    units = (parts["before"].str.lstrip("-+−") + parts["after"]).loc[lambda each: each != ""]
    count = units.value_counts().max() if len(units) else 0
    return bool(count > max(_FEW_CLASSES, len(distinct) / 2))


def labels(series: pd.Series, known: Sequence[str] = ()) -> pd.Series:
    """A column of labels, as stripped text in one Unicode form, or as they are `known`."""
    codes, distinct = pd.factorize(series)
    # Missing values have code −1, and so take the last name.
    spelt = {_composed(each): each for each in known}
    found = (each if each in known else _composed(each) for each in map(_label, distinct))
    names = np.array(
        [*(each if each in known else spelt.get(each, each) for each in found), ""], object
    )
    text = pd.Series(names[codes], index=series.index, name=series.name)
    blank = text.str.lower().isin(_MISSING).to_numpy()
    refuse_rows(series, blank, "has no value", "Fill in or drop those rows.")
    return text


def _composed(text: str) -> str:
    """With composed accents, and letters of the usual width. NFKC would also make m² into m2."""
    if text.isascii():
        return text
    widths = ("<wide>", "<narrow>")
    plain = (
        unicodedata.normalize("NFKC", each)
        if unicodedata.decomposition(each).startswith(widths)
        else each
        for each in text
    )
    return _label(unicodedata.normalize("NFC", "".join(plain)))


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
    kept = {}
    for name in frame.columns.intersection(pd.Index(names)):
        kept[name] = f"{name}_input"
        while kept[name] in frame.columns:
            kept[name] += "_"
        message = f"The sites' own column {name!r} is kept as {kept[name]!r}."
        warn_of_data(message)
    added = pd.DataFrame(values, columns=list(names), index=frame.index)
    joined = pd.concat([frame.rename(columns=kept), added], axis=1)
    if frame.attrs.get("untyped"):
        joined.attrs["untyped"] = True
    return joined
