"""Turning columns of numerals back into numbers, for the formats that have types."""

import pandas as pd

# Set in `frame.attrs` by the readers of files in which every cell is read as text.
UNTYPED = "untyped"
# The most digits that a spreadsheet keeps of a whole number. A float holds these exactly, too.
EXACT_DIGITS = 15

# These leave out the spellings of codes, such as 007, +4420 and 12E3.
_WHOLE = r"-?(?:0|[1-9][0-9]*)"
_DECIMAL = r"[-+]?(?:(?:0|[1-9][0-9]*)\.[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_POWER = _WHOLE + r"[eE][-+][0-9]+"
_BLANK = r"(?:|na|nan|#?n/a|null)"


def with_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame, with each column of text that holds only numbers and blanks made numeric."""
    frame = frame.copy(deep=False)
    for k, dtype in enumerate(frame.dtypes):
        if pd.api.types.is_string_dtype(dtype):
            numbers = _numbers(frame.iloc[:, k])
            if numbers is not None:
                frame.isetitem(k, numbers.array)
    return frame


def _numbers(column: pd.Series) -> pd.Series | None:
    """None if any cell is no numeral, or if numbers would lose digits or merge two labels."""
    text = column.astype("string").str.strip()
    text = text.mask(text.str.fullmatch(_BLANK, case=False, na=True))
    present = text.dropna()
    if present.empty or not present.str.fullmatch(f"(?:{_WHOLE}|{_DECIMAL}|{_POWER})").all():
        return None
    whole = present.str.fullmatch(_WHOLE)
    if whole.all():
        return _integers(text)
    if (present[whole].str.lstrip("-").str.len() > EXACT_DIGITS).any():
        return None
    # Plots 1.1 and 1.10 are two, but 2 and 2.0 are one number.
    fractions = present[present.str.fullmatch(r"[0-9]+\.[0-9]*[1-9][0-9]*")].drop_duplicates()
    if fractions.str.rstrip("0").duplicated().any():
        return None
    return text.fillna("nan").astype(object).astype(float)


def _integers(text: pd.Series) -> pd.Series | None:
    """None if they do not fit in 64 bits."""
    try:
        integers = text.fillna("0").astype(object).astype("int64")
    except (OverflowError, ValueError):
        return None
    return integers.astype("Int64").mask(text.isna()) if text.hasnans else integers
