"""Angles that are written in degrees, minutes and seconds."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Float

_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"""([NSEW])?\s*([-+−])?\s*{_PART}\s*(?:[°º˚:d]|deg)?\s*
    (?:(?<![\d.,]){_PART}\s*['′’´:m]?\s*
    (?:(?<![\d.,]){_PART}\s*(?:["″”]|['′’´]{{2}}|(?-i:s))?\s*)?)?([NSEW])?""",
    re.VERBOSE | re.IGNORECASE,
)
# Anything less could be a label such as 12N, or a time of day.
_UNMISTAKABLE = re.compile(
    r".*[°º˚]|[\d.,]+[\s:'][\d\s:.,'\"]*\d[\s'\"]*[NSEW]$|\d+\.\d+\s*[NSEW]$"
)
_MOST_SAMPLED = 1000
_NAMES = {"lon", "long", "lng", "longitude", "lat", "latitude"}


def _angle(text: str) -> float:
    if not (found := _ANGLE.fullmatch(text)):
        return np.nan
    before, sign, *parts, after = found.groups()
    numbers = [float(part.replace(",", ".")) for part in parts if part]
    side = ((before or "") + (after or "")).upper()
    # Only after d and m does a last s stand for seconds.
    side += "S" * (not side and text.endswith("s") and "m" not in text)
    if len(numbers) == 1 and not side and not _UNMISTAKABLE.match(text):
        return np.nan
    # Rounding can give 60 seconds.
    overfull = any(part > 60 for part in numbers[1:]) or any(part % 1 for part in numbers[:-1])
    if overfull or len(side) + bool(sign) > 1:
        return np.nan
    size = sum(part / 60**k for k, part in enumerate(numbers))
    return -size if side in ("S", "W") or sign in ("-", "−") else size


def in_degrees(text: pd.Series) -> Float[np.ndarray, " n"]:
    """NaN for other text. A column that is named as a longitude or latitude may omit the marks."""
    named = _NAMES & {*re.findall("[a-z]+", str(text.name).lower())}
    codes, distinct = pd.factorize(text)
    found = [_angle(each) if named or _UNMISTAKABLE.match(each) else np.nan for each in distinct]
    return np.array(found, dtype=float)[codes]


def _sampled(series: pd.Series) -> pd.Series:
    """Give some of the cells that have a digit, from all along a column, which may be sorted."""
    cells = series.iloc[:: 1 + len(series) // _MOST_SAMPLED].astype(str)
    return cells[cells.str.contains(r"\d", na=False)]


def hemispheres(series: pd.Series) -> str | None:
    """Whether the letters in a column of angles make it a "lon" or a "lat"."""
    if pd.api.types.is_numeric_dtype(series):
        return None
    letters = {*re.findall(r"^[NSEW]|[NSEW]$", "\n".join(_sampled(series)), re.MULTILINE)}
    return "lat" if letters & {"N", "S"} else "lon" if letters else None


def has_signs(series: pd.Series) -> bool:
    """Whether a column's angles are written with the sign for degrees."""
    if pd.api.types.is_numeric_dtype(series):
        return False
    return bool(_sampled(series).str.contains("[°º˚]").mean() > 0.5)
