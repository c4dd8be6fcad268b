"""Numbers that stand for "missing": finding them, and reading them so."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from bigspatial_jax.base.errors import InputError, warn_of_data
from bigspatial_jax.data import censoring
from bigspatial_jax.io import columns
from bigspatial_jax.options.columns import ColumnOptions

Values = Float[np.ndarray, " n"]
Missing = tuple[float, ...] | str | None

_NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999)
_OTHERS = (-7777, -8888, -88888, -32768, -32767, 32767, 65535, -2147483648, -2147483647)
_USUAL = (*(-each for each in _NINES), *_NINES[3:], *_OTHERS, 1e20, -1e20)
# Formats have many codes from here up, such as 9.97e36. Real values are told by their company.
_HUGE = 1e20
_HUGE_GAP = 1e6
_MOST_HUGE_CODES = 4
_FEWEST_DISTINCT, _FEWEST_REPEATS = 10, 3
# In the tail of sparse counts, a value repeats by chance: under so often, or within such a gap.
_COUNT_REPEATS, _COUNT_GAP = 6, 20
# A usual code is unmistakable so many times further from zero than any other value.
_UNMISTAKABLE = 10
# Any other number is likely a code if it fills so many times the rows of the values nearest to it.
_PILE = 3
# Shares and percentages pile up at these.
_WHOLES = (1, 100)
# A number with more significant digits may be a district's value, or another level of a column.
_ROUND_DIGITS = 3
_FIRST_YEAR = 1800
_LAST_YEAR = 2200
# As a share of the training range: how far beyond it a covariate's zero is still ordinary.
_NEAR_ZERO = 0.1


def _among(values: Values, codes: Iterable[float]) -> Bool[np.ndarray, " n"]:
    """Also if they have been through single precision."""
    with np.errstate(over="ignore"):
        exact = np.array([*codes], dtype=float)
        return np.isin(values, np.r_[exact, exact.astype(np.float32)])


def _usual(values: Values) -> Bool[np.ndarray, " n"]:
    """Which are well-known codes, or are among a few huge numbers far above all the others."""
    usual, sizes = _among(values, _USUAL), np.abs(values)
    if np.any(sizes >= _HUGE):
        top = np.r_[0.0, np.unique(sizes[sizes > 0])][-1 - _MOST_HUGE_CODES :]
        leaps = (top[1:] >= _HUGE) & (top[1:] / _HUGE_GAP > top[:-1])
        # The least of several sizes is no leap, however far it is from zero.
        leaps[0] &= top[0] > 0 or len(top) == 2
        usual |= sizes >= top[1:][leaps].min(initial=np.inf)
    return usual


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
    repeated = (counts >= _FEWEST_REPEATS) | _among(seen, _NINES)
    repeated &= ~coded & (len(rest) >= _FEWEST_DISTINCT / 2)
    repeated &= (seen < min(0, low - width)) | ((seen > high + width) & (seen != 0))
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
    usual = np.unique(values[np.isin(values, apart) & _usual(values)])
    far = np.abs(usual) / _UNMISTAKABLE > np.abs(rest).max()
    return usual[far | ((usual <= -999) & (rest.min() >= 0))].tolist()


def _spelt_as_code(value: float) -> bool:
    """Whether it is such as 77, −88.8 or 9."""
    return bool(re.fullmatch(r"-?([789])\1*(\.\1+)?", f"{value:.6g}"))


def _is_a_level(value: float, seen: Values, counts: np.ndarray) -> bool:
    """Whether it is one more year among years, or an unrounded value among others that repeat."""
    every = np.r_[seen, value]
    if np.all((every >= _FIRST_YEAR) & (every <= _LAST_YEAR) & (every % 1 == 0)):
        return True
    unrounded = float(f"{value:.{_ROUND_DIGITS}g}") != value
    comparable = abs(value) / _UNMISTAKABLE < np.abs(seen).max()
    return bool(unrounded and comparable and np.median(counts) >= _FEWEST_REPEATS)


def _likely(values: Values, apart: list[float]) -> list[float]:
    """Those of the values `apart` that neither rounding nor a few levels would explain."""
    usual = values[_usual(values)]
    seen, counts = np.unique(
        values[~np.isin(values, apart) & ~np.isnan(values)], return_counts=True
    )

    def piled(code: float) -> bool:
        if code in _WHOLES and seen[0] >= 0 and seen[-1] < code:
            return False
        if _is_a_level(code, seen, counts):
            return False
        nearest = np.argsort(np.abs(seen - code))[:_PILE]
        return len(seen) >= _FEWEST_DISTINCT and np.sum(values == code) >= counts[nearest].sum()

    return [c for c in apart if c in usual or _spelt_as_code(c) or c < 0 <= seen[0] or piled(c)]


def _once_a_place(frame: pd.DataFrame, values: Values, places: Sequence[str]) -> Values:
    """A value that is listed again at the same place, by a join or a visit, counts once."""
    keys = [values, *(columns.column(frame, name).to_numpy() for name in places)]
    return (
        values[~pd.DataFrame(dict(enumerate(keys))).duplicated().to_numpy()] if places else values
    )


def _suspects(
    frame: pd.DataFrame, values: Values, places: Sequence[str], kept: Collection[float]
) -> tuple[Values, list[float]]:
    """The values that count, and those that stand apart among them and are not to be `kept`."""
    if not standing_apart(values):
        return values, []
    apart = np.array(standing_apart(values := _once_a_place(frame, values, places)))
    return values, apart[~_among(apart, kept)].tolist()


def _listed(frame: pd.DataFrame, values: Values, codes: list[float]) -> str:
    found = [(code, values == code) for code in codes]
    each = "{:g} in data row {} ({:,} in all)".format
    return " and ".join(each(c, frame.index[rows.argmax()] + 1, rows.sum()) for c, rows in found)


def refuse_likely_codes(
    frame: pd.DataFrame,
    names: Sequence[str],
    options: ColumnOptions,
    time: str | None,
    planned: Collection[str | None] = (),
) -> None:
    """Stop at the numbers in these columns, or in the coordinates, that may mean "no value".

    Those that the user has declared or kept, and those that are unmistakable, need no question.
    In a column that is `planned`, as an effort is, a value may repeat far from the rest by design.
    """
    if isinstance(options.missing, str):
        return
    declared, responses = options.missing or (), options.response_names
    used = np.zeros(len(frame), dtype=bool)
    found, sure, doubtful = [], set(), set()
    for name in dict.fromkeys([*responses, *names, *options.coords]):
        series, is_response = columns.column(frame, name), name in responses
        values, is_coordinate = censoring.measured(series), name not in names
        present = ~np.isnan(values) | (is_response and columns.limits(series) is not None)
        ignored = _among(values, () if is_coordinate else declared) | (~used & (not is_response))
        values = np.where(ignored, np.nan, values)
        places = [*options.coords, *filter(None, [time] * is_response)]
        codes: list[float] = []
        while new := _likely_among(frame, np.where(np.isin(values, codes), np.nan, values), places):
            codes += new
        codes = [code for code in codes if not _among(np.array(code), options.kept_values)]
        if is_coordinate or name in planned:
            codes = [code for code in codes if code in values[_usual(values)]]
        if is_coordinate:
            advice = "Mend or drop those rows; or if it is a true coordinate, give it to --keep."
            columns.refuse_rows(series, np.isin(values, codes), "has a likely fill value", advice)
        elif codes:
            found.append(f"{name!r} is {_listed(frame, values, sorted(codes))}")
            sure |= {*(certain := _unmistakable(values, codes))}
            doubtful |= {*codes} - {*certain}
        used |= is_response & present & ~ignored & ~np.isin(values, codes)
    if doubtful:
        raise InputError(
            f"{'; '.join(found)}. Fill values look like that. If they mean that there is no "
            f"value, give --missing={_typed({*declared, *sure, *doubtful})}; for measurements, "
            f"give --keep={_typed(doubtful)}."
        )


def _likely_among(frame: pd.DataFrame, values: Values, places: Sequence[str]) -> list[float]:
    counted, apart = _suspects(frame, values, places, ())
    return _likely(counted, apart) if apart else []


def _typed(codes: Iterable[float]) -> str:
    """As a user would list them: each with the fewest digits that are read as that number."""
    with np.errstate(over="ignore"):
        shortest = (np.float32(c) if float(np.float32(c)) == c else c for c in sorted(codes))
        return ",".join(dict.fromkeys(str(each).removesuffix(".0") for each in shortest))


def blanked(
    frame: pd.DataFrame,
    names: Iterable[str],
    responses: Collection[str],
    missing: Missing,
    kept: Collection[float] = (),
    training: Mapping[str, Values] | None = None,
) -> tuple[pd.DataFrame, Bool[np.ndarray, " n"]]:
    """The frame without the codes in these columns, and the rows where any but a response had one.

    Outside the `responses`, a declared code stays if it is like the column's other values. Those
    that are to be `kept` always do. A new table is judged by each column's `training` values.
    """
    lacking = np.zeros(len(frame), dtype=bool)
    if isinstance(missing, str):
        return frame, lacking
    for name in dict.fromkeys(names):
        values = censoring.measured(columns.column(frame, name))
        gone, known = _among(values, missing or ()), (training or {}).get(name)
        if name not in responses and gone.any():
            real = gone & _ordinary(values, gone, known)
            if real.any():
                listed = _listed(frame, values, np.unique(values[real]).tolist())
                warn_of_data(f"{name!r} is {listed}, which is like its other values and is kept.")
            gone &= ~real
        rest = np.where(_among(values, missing or ()), np.nan, values)
        codes = _own_codes(rest) if known is None else _foreign_codes(rest, known)
        if codes := [code for code in codes if not _among(np.array(code), kept)]:
            how = "--missing none" + " to predict, or to the fit" * (known is not None)
            warn_of_data(
                f"{name!r} is {_listed(frame, values, codes)}, a fill value, which is read as "
                f"missing. To keep it, give {how}."
            )
        if (gone := gone | np.isin(values, codes)).any():
            frame = columns.only_where(frame, {name: ~gone})
            lacking |= gone & (name not in responses)
    return frame, lacking


def _ordinary(values: Values, declared: np.ndarray, known: Values | None) -> Bool[np.ndarray, " n"]:
    """Which values are like those of training: the `known` ones, or else all but the `declared`."""
    if known is not None:
        margin = _NEAR_ZERO * np.ptp(known) * (values == 0)
        within = (known.min() - margin <= values) & (values <= known.max() + margin)
        apart = standing_apart(np.r_[known, np.unique(values[declared])], values[declared])
        return np.isin(values, known) | (within & ~np.isin(values, apart))
    rest = values[~declared & ~np.isnan(values)]
    among = (rest.min(initial=np.inf) < values) & (values < rest.max(initial=-np.inf))
    apart = standing_apart(values, np.unique(values[declared]))
    return (among | (values == 0)) & ~np.isin(values, apart)


def _own_codes(values: Values) -> list[float]:
    """The unmistakable codes among some training values."""
    apart = standing_apart(values) if _usual(values).any() else []
    return _unmistakable(values, apart) if apart else []


def _foreign_codes(values: Values, known: Values) -> list[float]:
    """The usual codes in a new table that lie far beyond the `known` values of training.

    One that the table's other values lead up to, as a mountain's do to 999, is no code.
    """
    seen, low, high = np.unique(values[~np.isnan(values)]), known.min(), known.max()
    huge = np.abs(seen) / _HUGE_GAP > max(_HUGE / _HUGE_GAP, -low, high)
    coded = _among(seen, (*_USUAL, *_NINES)) | huge
    width = np.ptp(np.quantile(np.unique(known), [0.1, 0.9]))
    others = np.r_[low, high, seen[~coded]]
    beyond = seen[coded & ((seen < low) | (seen > high))]
    return [
        float(code)
        for code in beyond
        if code < 0 <= others.min() or np.abs(others - code).min() > width
    ]


def without_codes(
    frame: pd.DataFrame,
    names: Iterable[str],
    responses: Collection[str],
    missing: Missing,
    kept: Collection[float] = (),
    training: Mapping[str, Values] | None = None,
) -> pd.DataFrame:
    """`blanked`, without the rows that then lack more than a response. Rows keep their numbers."""
    frame, lacking = blanked(columns.numbered(frame), names, responses, missing, kept, training)
    if lacking.any():
        warn_of_data(f"Dropped {lacking.sum():,} rows, where a covariate or error is a fill value.")
    return frame[~lacking].rename_axis(columns.ROW_NUMBERS)


def warn_of_fill_values(
    frame: pd.DataFrame,
    names: Iterable[str],
    places: Sequence[str] = (),
    kept: Collection[float] = (),
) -> None:
    """Name each possible fill value that is left in these numeric columns, but for those `kept`.

    The columns `places` show which rows repeat a value at one place.
    """
    for name in dict.fromkeys(names):
        values = censoring.measured(columns.column(frame, name))
        if codes := _suspects(frame, values, places, kept)[1]:
            warn_of_data(
                f"{name!r} is {_listed(frame, values, codes)}, which looks like a fill value. It "
                f"is used as a measurement; if it means that there is none, blank it or give "
                f"--missing {_typed(codes)}."
            )
