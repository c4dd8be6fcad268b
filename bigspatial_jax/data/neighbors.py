"""What a row's nearest neighbours show of it: that it is a copy, absurd, or a direction."""

from typing import NamedTuple, Self

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from bigspatial_jax.base.errors import warn_of_data
from bigspatial_jax.geometry import spacing

Values = Float[np.ndarray, " n"]

_NEAREST, _FEWEST_ROWS = 6, 20
# Of the distance to the furthest of the nearest: any closer, and two rows are at one place.
_SAME_PLACE = 0.005
_DECIMALS = range(8, -4, -1)
# An absurd value is so many robust sds from its neighbours, and so many times as far as the next.
_ABSURD, _GAP = 7.0, 2.2


class Neighbors(NamedTuple):
    """Each row's nearest others, and their distances."""

    rows: Int[np.ndarray, "n k"]
    distances: Float[np.ndarray, "n k"]

    @classmethod
    def of(cls, positions: np.ndarray, lonlat: bool, times: Values | None = None) -> Self:
        """Rows at the same time come first. With few rows there are none."""
        if (n := len(positions)) < _FEWEST_ROWS:
            return cls(np.zeros((n, 0), dtype=int), np.zeros((n, 0)))
        points = spacing.evened(positions, lonlat)
        if times is not None:
            steps = np.unique(times, return_inverse=True)[1]
            if steps.max() * _NEAREST < n:
                points = np.c_[points, 2 * np.ptp(points, axis=0).sum() * steps]
        distances, rows = spacing.search_tree(points).query(points, _NEAREST + 1, workers=-1)
        # Among repeats of a site, a row need not come first in its own list.
        rows = np.where(rows[:, 1:] == np.arange(n)[:, None], rows[:, :1], rows[:, 1:])
        return cls(rows, distances[:, 1:])


def last_digit(coordinates: Float[np.ndarray, "n k"]) -> Values:
    """The unit to which all of each row's coordinates may have been rounded."""
    unit = np.zeros(len(coordinates))
    for decimals in _DECIMALS:
        unit[np.all(np.round(coordinates, decimals) == coordinates, axis=1)] = 10.0**-decimals
    return unit


def _roundings(near: Neighbors, coordinates: Float[np.ndarray, "n k"]) -> Bool[np.ndarray, "n _"]:
    """Where one of two neighbours has the other's coordinates, perhaps to fewer digits."""
    unit = last_digit(coordinates)
    units = np.maximum(unit[:, None], unit[near.rows]) * (unit[:, None] != unit[near.rows])
    steps = (np.abs(each[near.rows] - each[:, None]) for each in coordinates.T)
    return np.all([step <= 0.999 * units for step in steps], axis=0)


def rounded_copies(
    near: Neighbors, coordinates: Float[np.ndarray, "n given"], values: Float[np.ndarray, "n k"]
) -> Bool[np.ndarray, " n"]:
    """Rows with the `values` of another, and its coordinates but for rounding.

    There are none unless such close pairs are mostly equal, and far more often than other pairs.
    """
    copies = np.zeros(len(values), dtype=bool)
    equal = np.ones(near.rows.shape, dtype=bool)
    for each in np.nan_to_num(values, nan=np.inf).T:
        equal &= each[near.rows] == each[:, None]
    if not np.any(equal & (near.distances > 0)):
        return copies
    # A depth has its own number of decimals.
    unit, close = last_digit(coordinates[:, :2]), _roundings(near, coordinates[:, :2])
    if coordinates.shape[1] > 2:
        close &= _roundings(near, coordinates[:, 2:])
    close |= near.distances < _SAME_PLACE * near.distances[:, -1:]
    others = ~close & (near.distances > 0)
    close &= near.distances > 0
    # Where a row has a copy, a coarse rounding may take in its innocent neighbours too.
    found, tried = np.any(equal & close, axis=1), np.any(close, axis=1)
    chance = (np.sum(equal & others) + 1) / (np.sum(others) + 2)
    luck = scipy.stats.binom.sf(found.sum() // 2 - 1, max(1, close.sum() // 2), chance)
    least = 0.5 if chance < 0.02 else 0.9
    if (
        found.sum() < least * tried.sum()
        or others.sum() < len(values)
        or chance > 0.25
        or luck > 0.01
    ):
        return copies
    one, place = np.nonzero(equal & close)
    other = near.rows[one, place]
    coarser = (unit[one] > unit[other]) | ((unit[one] == unit[other]) & (one > other))
    copies[np.where(coarser, one, other)] = True
    return copies


def _excess(near: Neighbors, values: Values) -> Values:
    """Each value's distance from its neighbours' median, in robust sds of such distances."""
    around = np.sort(values[near.rows], axis=1)
    distance = np.abs(values - around[:, _NEAREST // 2 - 1 :][:, :2].mean(axis=1))
    # Without the extremes, the neighbours' own spread is about 1.3 sds.
    scale = np.maximum(np.quantile(distance, 0.9) / 1.645, (around[:, -2] - around[:, 1]) / 2.5)
    return np.divide(distance, scale, out=np.zeros(len(values)), where=scale > 0)


def absurd_rows(near: Neighbors, values: Values) -> Int[np.ndarray, " _"]:
    """Those few that are much further from their neighbours than any other row is; worst first."""
    if not near.rows.size or len(np.unique(values)) < _NEAREST:
        return np.zeros(0, dtype=int)
    excess = _excess(near, values)
    if values.min() >= 0:
        # A large amount among skewed ones is ordinary on the scale of logarithms.
        shift = np.median(values[values > 0]) * (values.min() == 0)
        excess = np.minimum(excess, 1.5 * _excess(near, np.log(values + shift)))
    worst = np.argsort(-excess)[: max(4, len(values) // 30)]
    steps = (excess[worst[:-1]] > _ABSURD) & (excess[worst[:-1]] > _GAP * excess[worst[1:]])
    return worst[: np.flatnonzero(steps).max(initial=-1) + 1]


def warn_of_absurd_rows(
    near: Neighbors,
    residual: Values,
    shown: Values,
    numbers: np.ndarray,
    name: str,
    suspect: Bool[np.ndarray, " n"] | None = None,
    compared: Values | None = None,
) -> Int[np.ndarray, " _"]:
    """Name the `suspect` rows that are absurd, and still are once the trend is taken out.

    The values that are `compared`, such as rates, need not be those that are `shown`.
    """
    rows = absurd_rows(near, shown if compared is None else compared)
    rows = rows if suspect is None else rows[suspect[rows]]
    if len(rows := rows[_excess(near, residual)[rows] > _ABSURD] if len(rows) else rows):
        around = shown[near.rows[rows[0]]]
        listed = ", ".join(str(number + 1) for number in numbers[rows[1:11]])
        more = f" So are {len(rows) - 1:,} more: {listed}{', ...' * (len(rows) > 11)}."
        warn_of_data(
            f"{name!r} is {shown[rows[0]]:g} in data row {numbers[rows[0]] + 1}, far out of line "
            f"with its neighbours' {around.min():g} to {around.max():g}.{more * (len(rows) > 1)} "
            f"Look for a lost decimal point, other units or a fill value: one such row can spoil "
            f"the whole map."
        )
    return rows


def warn_of_directions(near: Neighbors, values: Values, name: str) -> None:
    """Neighbours then differ by nearly 360 more often than by about 180."""
    low, high = values.min(), values.max()
    if near.rows.size and 300 < high - low <= 360 and (0 <= low < 30 or -180 <= low < -150):
        steps = np.abs(values[near.rows] - values[:, None])
        if np.sum(steps > 270) > np.sum(np.abs(steps - 180) < 45) + _NEAREST:
            warn_of_data(
                f"{name!r} looks like a direction that wraps at 360°, but is used as a plain "
                f"number, so that 359 and 1 average to 180. Use its sine and cosine instead."
            )
