"""Numbers that stand for "missing": finding them, and reading them so."""

from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from bigspatial_jax.base.errors import warn_of_data
from bigspatial_jax.io import columns

Values = Float[np.ndarray, " n"]
Missing = tuple[float, ...] | str | None

_NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999)
_OTHERS = (-7777, -8888, -88888, -32768, -32767, 32767, 65535, -2147483648, -2147483647)
_USUAL = (*(-each for each in _NINES), *_NINES[3:], *_OTHERS)
_FEWEST_DISTINCT, _FEWEST_REPEATS = 10, 3
# In the tail of sparse counts, a value repeats by chance: under so often, or within such a gap.
_COUNT_REPEATS, _COUNT_GAP = 6, 20
# A usual code is unmistakable so many times further from zero than any other value.
_UNMISTAKABLE = 10


def _among(values: Values, codes: Iterable[float]) -> Bool[np.ndarray, " n"]:
    """Also if they have been through single precision."""
    with np.errstate(over="ignore"):
        exact = np.array([*codes], dtype=float)
        return np.isin(values, np.r_[exact, exact.astype(np.float32)])


def _usual(values: Values) -> Bool[np.ndarray, " n"]:
    return _among(values, _USUAL) | (np.abs(values) >= 1e20)


def standing_apart(values: Values, declared: Iterable[float] = ()) -> list[float]:
    """Usual or `declared` codes, and repeated values, that lie well apart from all the others.

    Zero never does, nor a small value below positive ones, which may be a detection limit.
    """
    seen, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    coded = _usual(seen) | _among(seen, declared)
    if coded.all():
        return []
    low, middle, high = np.quantile(seen[~coded], [0.1, 0.5, 0.9], method="nearest")
    width, rest = high - low, seen[~coded]
    if _FEWEST_DISTINCT / 2 <= len(rest) < 2 * _FEWEST_DISTINCT:
        # Among few values, a code would itself be one of those quantiles.
        low, high = np.quantile(rest, [0.25, 0.75], method="nearest")
        width = high - low
    # A negative code stands out from positive values, however widely those are spread.
    apart = coded & ((seen < (low - width if low < 0 else 0)) | (seen > high + width))
    repeated = (counts >= _FEWEST_REPEATS) & ~coded & (len(rest) >= _FEWEST_DISTINCT / 2)
    repeated &= (seen < min(0, low - width)) | (seen > high + width)
    repeated[0] |= counts[0] >= _FEWEST_REPEATS and _below_zero_alone(seen)
    others, strays = ~(apart | repeated), (seen < low - 3 * width) | (seen > high + 3 * width)
    for k in np.flatnonzero(apart | repeated):
        # A few wild values do not make a frequent code less so.
        rest = seen[others & ~(strays & (counts[others & strays].sum() < counts[k] / 2))]
        needed = width if coded[k] else max(width, abs(seen[k] - middle) / 2)
        if counts[k] < _COUNT_REPEATS and seen[k] > 0 and not (coded[k] or np.any(seen % 1)):
            needed = max(needed, _COUNT_GAP)
        alone = seen[k] < 0 <= rest[0] and (coded[k] or _below_zero_alone(seen))
        apart[k] = alone or np.abs(rest - seen[k]).min() > needed
    return seen[apart].tolist()


def _below_zero_alone(seen: Values) -> bool:
    """Whether the least value is such as −1 or −9, and far below closely spaced amounts."""
    if len(seen) <= _FEWEST_DISTINCT or not seen[0] <= -1 < 0 <= seen[1] or seen[0] % 1:
        return False
    return bool(seen[1] - seen[0] > 10 * np.median(np.diff(seen[1 : _FEWEST_DISTINCT + 1])))


def _unmistakable(values: Values, apart: list[float]) -> list[float]:
    rest = values[~np.isin(values, apart) & ~np.isnan(values)]
    usual = np.array(apart)[_usual(np.array(apart))]
    far = np.abs(usual) > _UNMISTAKABLE * np.abs(rest).max()
    return usual[far | ((usual <= -999) & (rest.min() >= 0))].tolist()


def _listed(frame: pd.DataFrame, values: Values, codes: list[float]) -> str:
    found = [(code, values == code) for code in codes]
    each = "{:g} in data row {} ({:,} in all)".format
    return " and ".join(each(c, frame.index[rows.argmax()] + 1, rows.sum()) for c, rows in found)


def _measured(series: pd.Series) -> Values:
    """NaN for a limit: >9999 is no code."""
    if (found := columns.limits(series)) is not None:
        series = series.astype(object).mask(series.index.isin(found.index))
    return columns.numbers(series, allow_missing=True)


def blanked(
    frame: pd.DataFrame, names: Iterable[str], responses: Collection[str], missing: Missing
) -> tuple[pd.DataFrame, Bool[np.ndarray, " n"]]:
    """The frame without the codes in these columns, and the rows where any but a response had one.

    Outside the `responses`, a declared code is kept if it is zero, or among the column's values.
    """
    lacking = np.zeros(len(frame), dtype=bool)
    if isinstance(missing, str):
        return frame, lacking
    for name in dict.fromkeys(names):
        series = columns.column(frame, name)
        values = _measured(series)
        gone = _among(values, missing or ())
        if not (gone.any() or _usual(values).any()):
            continue
        apart = standing_apart(values, missing or ())
        if name not in responses:
            rest = values[~gone & ~np.isnan(values)]
            among = (rest.min(initial=np.inf) < values) & (values < rest.max(initial=-np.inf))
            if (real := gone & (among | (values == 0)) & ~np.isin(values, apart)).any():
                listed = _listed(frame, values, np.unique(values[real]).tolist())
                warn_of_data(f"{name!r} is {listed}, which is like its other values and is kept.")
            gone &= ~real
        if sure := _unmistakable(values, [*{*apart} - {*values[gone]}]) if apart else []:
            kept = ", ".join(f"{code:g}" for code in apart if code not in (*sure, *values[gone]))
            warn_of_data(
                f"{name!r} is {_listed(frame, values, sorted(sure))}, a fill value, which is read "
                f"as missing{f', unlike the less certain {kept}' * bool(kept)}. To keep it, give "
                f"--missing none."
            )
        if (gone := gone | np.isin(values, sure)).any():
            frame, limited = frame.copy(deep=False), columns.limits(series) is not None
            frame[series.name] = series.mask(gone) if limited else np.where(gone, np.nan, values)
            lacking |= gone & (name not in responses)
    return frame, lacking


def without_codes(
    frame: pd.DataFrame, names: Iterable[str], responses: Collection[str], missing: Missing
) -> pd.DataFrame:
    """`blanked`, without the rows that then lack more than a response. Rows keep their numbers."""
    frame, lacking = blanked(columns.numbered(frame), names, responses, missing)
    if lacking.any():
        warn_of_data(f"Dropped {lacking.sum():,} rows, where a covariate or error is a fill value.")
    return frame[~lacking].rename_axis(columns.ROW_NUMBERS)


def warn_of_fill_values(frame: pd.DataFrame, names: Iterable[str]) -> None:
    """Name each likely fill value that is left in these numeric columns."""
    for name in dict.fromkeys(names):
        values = _measured(columns.column(frame, name))
        if codes := standing_apart(values):
            warn_of_data(
                f"{name!r} is {_listed(frame, values, codes)}, which looks like a fill value. It "
                f"is used as a measurement; if it means that there is none, blank it or give "
                f"--missing {','.join(f'{code:.7g}' for code in codes)}."
            )
