"""Numbers written with a decimal comma or with thousands marks, respelt in the plain way."""

import re

import pandas as pd

from bigspatial_jax.base.errors import InputError, warn_of_data
from bigspatial_jax.io.columns import is_missing, limits

_OTHER = {".": ",", ",": "."}
_NAMES = {"point": ".", "comma": ","}
# A column shows how the others are written if a quarter of its rows prove it, or so many do.
_GUIDING_CELLS = 20


def _pattern(decimal: str) -> str:
    point, group = re.escape(decimal), f"[{_OTHER[decimal]} \u00a0\u202f'’]"
    whole = rf"(?:\d*|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)"
    return rf"[-+−]?{whole}(?:{point}\d+)?(?:[eE][-+]?\d+)?"


def with_decimal_points(frame: pd.DataFrame, decimal: str | None) -> pd.DataFrame:
    """`decimal` decides how a column is read; or else its own numbers; or the other columns.

    1,234 is left as it is where nothing decides, and so is refused if it is used. A few stray
    cells decide nothing for other columns.
    """
    if decimal is not None and decimal not in _NAMES:
        raise InputError(f"decimal must be point or comma, not {decimal!r}.")
    columns = [frame.iloc[:, k] for k in range(frame.shape[1])]
    if decimal != "comma" and not any(
        each.str.contains(",", regex=False).any() for each in columns
    ):
        return frame
    signs, texts = zip(*map(_unsigned, columns), strict=True)
    fits = {k: found for k, each in enumerate(texts) if (found := _fits(each))}
    # How many of each column's cells can have only that decimal mark.
    proof = {
        k: {m: int((each[m] & ~each[_OTHER[m]]).sum()) for m in _OTHER} for k, each in fits.items()
    }
    total = {mark: sum(each[mark] for each in proof.values()) for mark in _OTHER}
    least = min(_GUIDING_CELLS, len(frame) / 4)
    guides = {mark: [k for k in proof if proof[k][mark] >= least] for mark in _OTHER}
    usual = [_NAMES[decimal]] if decimal else [mark for mark in _OTHER if total[mark]]
    frame = frame.copy()
    for k, each in fits.items():
        own = any(proof[k].values()) and not decimal
        marks = [max(_OTHER, key=proof[k].__getitem__)] if own else usual
        if len(marks) != 1:
            continue
        mark, text = marks[0], texts[k]
        unclear = text[each["."] & each[","] & text.str.contains("[.,]")]
        thousands = unclear[unclear.str.contains(_OTHER[mark], regex=False)]
        stated = _NAMES.get(decimal or "") == mark
        if len(thousands) > proof[k][mark] > 0 and not stated:
            # A stray cell must not multiply the rest by a thousand; it is refused if it is used.
            continue
        if not (own or stated or _has_small_numbers(text, thousands)):
            if not guides[mark]:
                continue
            if mark == "," and len(thousands) and len(guides[mark]) == 1:
                # One column of pairs, such as 1,2, looks just like one of decimal commas.
                raise InputError(
                    f"In column {frame.columns[k]!r}, {thousands.iloc[0]} may have a decimal "
                    f"point; or that may mark thousands, if {frame.columns[guides[mark][0]]!r} has "
                    f"decimal commas. Set decimal to point or comma."
                )
        if len(thousands) and not stated:
            _warn(frame.columns[k], thousands, "thousands")
        elif mark == "," and not stated and (total["."] or len(unclear) > total[","]):
            _warn(frame.columns[k], text[text.str.contains(",") & each[mark]], "a decimal comma")
        plain = text.str.replace(f"[{_OTHER[mark]} \u00a0\u202f'’]", "", regex=True)
        plain = plain.str.replace(mark, ".")
        respelt = each[mark] & ((signs[k] == "") | (plain != text))
        frame.iloc[:, k] = (signs[k] + plain).where(respelt, columns[k])
    return frame


def _has_small_numbers(text: pd.Series, thousands: pd.Series) -> bool:
    """Whether cells such as 1.250 stand beside such as 980, which fixed decimals would not give."""
    # Among few cells, decimals without their last zeros could look the same.
    padded = thousands.str.endswith("0").any() or len(thousands) >= _GUIDING_CELLS
    return bool(padded and text.str.fullmatch(r"[-+]?[1-9]\d{0,2}").any())


def _unsigned(cells: pd.Series) -> tuple[pd.Series | str, pd.Series]:
    """The sign of each cell that is a limit, and the stripped cells without those signs."""
    text = cells.str.strip()
    if (found := limits(text)) is None:
        return "", text
    found = found.reindex(text.index)
    return found["sign"].fillna(""), found["number"].fillna(text)


def _warn(name: object, cells: pd.Series, reading: str) -> None:
    for row, cell in zip(cells.index[:1], cells, strict=False):
        warn_of_data(
            f"In column {name!r}, {cell} (data row {row + 1}) is read as {reading}. If that is "
            f"wrong, set decimal to comma or point."
        )


def _fits(text: pd.Series) -> dict[str, pd.Series] | None:
    """The cells that are numbers under each decimal mark, if most are and any has a mark."""
    if not text.str.contains("[.,]").any():
        return None
    fits = {mark: text.str.fullmatch(_pattern(mark)) & text.str.contains(r"\d") for mark in _OTHER}
    numeric = (fits["."] | fits[","]).sum()
    return fits if 2 * numeric > (~is_missing(text)).sum() else None
