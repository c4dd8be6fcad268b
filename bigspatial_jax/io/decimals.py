"""Numbers written with a decimal comma or with thousands marks, respelt in the plain way."""

import re

import pandas as pd

from bigspatial_jax.errors import InputError, warn_of_data
from bigspatial_jax.io.columns import is_missing

_OTHER = {".": ",", ",": "."}
_NAMES = {"point": ".", "comma": ","}


def _pattern(decimal: str) -> str:
    point, group = re.escape(decimal), f"[{_OTHER[decimal]} \u00a0\u202f'’]"
    whole = rf"(?:\d*|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)"
    return rf"[-+−]?{whole}(?:{point}\d+)?(?:[eE][-+]?\d+)?"


def with_decimal_points(frame: pd.DataFrame, decimal: str | None) -> pd.DataFrame:
    """A column's own numbers decide how it is read; or `decimal`; or the other columns.

    1,234 is left as it is where nothing decides, and so is refused if it is used.
    """
    if decimal is not None and decimal not in _NAMES:
        raise InputError(f"decimal must be point or comma, not {decimal!r}.")
    columns = [frame.iloc[:, k] for k in range(frame.shape[1])]
    if decimal != "comma" and not any(
        each.str.contains(",", regex=False).any() for each in columns
    ):
        return frame
    fits = {k: found for k, each in enumerate(columns) if (found := _fits(each.str.strip()))}
    own = {k: max(each, key=lambda mark: each[mark].sum()) for k, each in fits.items()}
    certain = {k for k, each in fits.items() if each["."].sum() != each[","].sum()}
    votes = {_NAMES[decimal]} if decimal else {own[k] for k in certain}
    frame = frame.copy()
    for k, each in fits.items():
        if k not in certain and len(votes) != 1:
            continue
        mark, text = own[k] if k in certain else min(votes), columns[k].str.strip()
        grouped = text[each[mark] & text.str.contains(_OTHER[mark], regex=False)]
        if len(grouped) and k not in certain and not decimal:
            warn_of_data(
                f"In column {frame.columns[k]!r}, {grouped.iloc[0]} (data row "
                f"{grouped.index[0] + 1}) is read as thousands, to match the other columns' "
                f"decimals. If that is wrong, set decimal."
            )
        plain = text.str.replace(f"[{_OTHER[mark]} \u00a0\u202f'’]", "", regex=True)
        frame.iloc[:, k] = plain.str.replace(mark, ".").where(each[mark], columns[k])
    return frame


def _fits(text: pd.Series) -> dict[str, pd.Series] | None:
    """The cells that are numbers under each decimal mark, if most are and any has a mark."""
    if not text.str.contains("[.,]").any():
        return None
    fits = {mark: text.str.fullmatch(_pattern(mark)) & text.str.contains(r"\d") for mark in _OTHER}
    numeric = (fits["."] | fits[","]).sum()
    return fits if 2 * numeric > (~is_missing(text)).sum() else None
