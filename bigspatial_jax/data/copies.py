"""Rows that list one measurement again, as a join does, told from true repeats that are equal.

As measurements, copies would prove that there is no noise, and the field would follow every row.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Bool, Float, Int

from bigspatial_jax.base import Ability, warn_of_data
from bigspatial_jax.data import neighbors
from bigspatial_jax.data.design import Design
from bigspatial_jax.io import columns
from bigspatial_jax.terms.factor import Factor

Values = Float[np.ndarray, " n"]
Codes = Int[np.ndarray, " n"]
Mask = Bool[np.ndarray, " n"]

# The log of the likelihood ratio at which equal rows are taken for more than chance.
_DECISIVE = np.log(100)
# True repeats may agree so many times better than neighbouring sites do.
_CLOSER_THAN_NEIGHBORS = 4.0
# Rounding alone is never taken to make true repeats equal more often than this.
_MOST_BY_ROUNDING = 0.75
# Equal values that true repeats give more often than this, such as zeros, are weak evidence.
_WEAK_EVIDENCE = 0.5
# The share of repeated settings that must have one value, if all the evidence is weak.
_NEARLY_ALL = 0.975
# The share of values that must each be listed k times, for the table to have been multiplied.
_MULTIPLIED = 0.95
# With this probability of being a copy, a row is always dropped.
_SURE = 0.9


class Measurements(NamedTuple):
    """One response in some rows, with its limits' sides, and trials, exposures or known errors."""

    values: Values
    sides: Codes
    sizes: Values
    family: Any

    def take(self, rows: np.ndarray) -> "Measurements":
        """Some of the rows."""
        return Measurements(self.values[rows], self.sides[rows], self.sizes[rows], self.family)


def without_copies(
    frame: pd.DataFrame, design: Design, responses: Sequence[Measurements]
) -> Bool[np.ndarray, "n responses"]:
    """Which values of each response are present and are no exact copy. It warns of the copies."""
    kept = np.column_stack([~np.isnan(each.values) for each in responses])
    positions = design.positions(frame)
    if np.diff(np.sort(positions[:, 0])).all():
        return kept
    setting = _numbered(*positions.T, *conditions(frame, design))
    times = None if design.clock is None else design.clock(frame)
    copies = np.zeros_like(kept)
    for k, each in enumerate(responses):
        rows = np.flatnonzero(kept[:, k])
        own = _numbered(setting[rows], each.sizes[rows])
        places = _Places(positions[rows], design.lonlat, None if times is None else times[rows])
        copies[rows, k] = _exact_copies(own, each.take(rows), places)
    if not copies.any():
        return kept
    # One response may show that a whole row is a copy, where another, such as presence, cannot.
    whole = _numbered(setting, *(column for each in responses for column in each[:3]))
    copies |= kept & (copies.any(axis=1) & pd.Series(whole).duplicated().to_numpy())[:, None]
    found = copies.any(axis=1)
    what = "rows that are" if (copies == kept)[found].all() else "rows' values that are"
    warn_of_data(
        f"Dropped {found.sum():,} {what} exact copies of other rows, such as data row "
        f"{frame.index[found.argmax()] + 1}. If they are separate measurements, give --keep copies."
    )
    return kept & ~copies


def without_rounded_copies(
    frame: pd.DataFrame,
    design: Design,
    responses: Sequence[Measurements],
    near: neighbors.Neighbors,
) -> Mask:
    """All rows but those that copy another with rounded coordinates. It warns of those."""
    compared = [*(column for each in responses for column in each[:3]), *conditions(frame, design)]
    coordinates = columns.matrix(frame, design.coords)
    copies = neighbors.rounded_copies(near, coordinates, np.column_stack(compared))
    if copies.any():
        warn_of_data(
            f"Dropped {copies.sum():,} rows that are copies of other rows but for the rounding "
            f"of their coordinates, such as data row {frame.index[copies.argmax()] + 1}. If they "
            f"are separate measurements, give --keep copies."
        )
    return ~copies


def conditions(frame: pd.DataFrame, design: Design) -> list[np.ndarray]:
    """All that the model reads of each row besides its coordinates and its measurements."""
    names = {*design.covariates, *design.vary_with, *filter(None, [design.regions, design.offset])}
    terms: list[Any] = [design.term(n) for n in sorted(names) if not design.is_coordinate(n)]
    found = [term.codes(frame) if isinstance(term, Factor) else term.read(frame) for term in terms]
    found += [group.codes(frame) for group in design.groups if group.stations is None]
    return found if design.clock is None else [*found, design.clock(frame)]


class _Places(NamedTuple):
    positions: Float[np.ndarray, "n d"]
    lonlat: bool
    times: Values | None

    def neighbors(self, rows: np.ndarray) -> neighbors.Neighbors:
        times = None if self.times is None else self.times[rows]
        return neighbors.Neighbors.of(self.positions[rows], self.lonlat, times)


def _numbered(*keys: np.ndarray) -> Codes:
    """A number from zero for each distinct combination of the keys."""
    table = pd.DataFrame(dict(enumerate(keys)))
    return table.groupby(list(table), dropna=False, sort=False).ngroup().to_numpy()


def _exact_copies(setting: Codes, measured: Measurements, places: _Places) -> Mask:
    """Rows in one `setting` differ in nothing that the model reads, except perhaps their values."""
    value = _numbered(measured.values, measured.sides)
    cell = _numbered(setting, value)
    again = pd.Series(cell).duplicated().to_numpy()
    if not again.any():
        return again
    family = measured.family
    # Under a family for counts any value has a probability of its own, and a catch's zero has too.
    has_density = (measured.sides == 0) & (not getattr(family, "whole", False))
    has_density &= (measured.values != 0) | (Ability.GAUSSIAN in family.offers)
    if cell.max() == setting.max() and np.any(again & has_density):
        # With no unequal repeat, the likelihood grows without bound as the noise goes to zero.
        return again
    chance = _chance_of_a_tie(setting, value, measured, places)
    # A rare species is absent at every visit to most sites, whether or not rows were copied.
    commonest = np.bincount(value[~again]).argmax()
    telling = np.isin(setting, setting[value != commonest])
    copies = _multiples(setting, cell, chance, telling)
    rest = ~copies
    copies[rest] = _beyond_chance(setting[rest], cell[rest], chance[rest], telling[rest])
    return copies


def _chance_of_a_tie(
    setting: Codes, value: Codes, measured: Measurements, places: _Places
) -> Values:
    """For each row, a generous estimate of the chance that a true repeat has just its value."""
    values, first = measured.values, np.unique(setting, return_index=True)[1]
    around = first[places.neighbors(first).rows]
    count = value.max() + 1
    # How often other settings have the value: anywhere, and beside a row that has it.
    anywhere = (pd.Series(setting).groupby(value).nunique().to_numpy() - 1) / len(first)
    agreeing = np.bincount(value[first], (value[around] == value[first, None]).sum(axis=1), count)
    beside = agreeing / np.maximum(np.bincount(value[first], minlength=count) * around.shape[1], 1)
    shared = np.maximum(anywhere, beside)[value]
    chance = _CLOSER_THAN_NEIGHBORS * shared / (1 + (_CLOSER_THAN_NEIGHBORS - 1) * shared)
    if getattr(measured.family, "whole", False):
        bound = np.where(measured.sides == 0, _likeliest_count(measured), 1.0)
        return np.where(bound < 1, bound, np.maximum(chance, _WEAK_EVIDENCE))
    noise = np.abs(values - values[first][setting])
    if not noise.any():
        noise = np.abs(values[around] - values[first, None]) / _CLOSER_THAN_NEIGHBORS
    if not noise.any():
        noise = np.abs(values - np.median(values)) / _CLOSER_THAN_NEIGHBORS
    if not noise.any():
        return np.ones(len(values))
    unit = np.maximum(neighbors.last_digit(values[:, None]), np.diff(np.unique(values)).min())
    rounding = np.minimum(unit / np.median(noise[noise > 0]), _MOST_BY_ROUNDING)
    weak = (values == 0) | (measured.sides != 0)
    return np.maximum(np.maximum(chance, rounding), weak * _WEAK_EVIDENCE)


def _likeliest_count(measured: Measurements) -> Values:
    """The chance of each count at the rate that suits it best. Overdispersion only lowers it."""
    counts, trials = measured.values, measured.sizes
    if "trials" in measured.family.takes and np.all(counts <= trials):
        return scipy.stats.binom.pmf(counts, trials, counts / np.maximum(trials, 1))
    return scipy.stats.poisson.pmf(counts, counts)


def _multiples(setting: Codes, cell: Codes, chance: Values, telling: Mask) -> Mask:
    """If nearly every value is listed a multiple of k times, all but one in k of those rows.

    That must hold of the `telling` rows too, whose settings have more than the commonest value.
    """
    first, times = np.unique(cell, return_index=True, return_counts=True)[1:]
    divisors = np.zeros(setting.max() + 1, dtype=int)
    np.gcd.at(divisors, setting[first], times)
    divisors = divisors[setting[first]]

    def divides(k: int) -> bool:
        groups = divisors, divisors[telling[first]]
        return all(np.sum(each % k == 0) >= _MULTIPLIED * len(each) for each in groups)

    factor = max(filter(divides, {1, *divisors}))
    divisible = divisors % factor == 0
    if -np.log(chance[first][divisible]).sum() < _DECISIVE:
        return np.zeros(len(cell), dtype=bool)
    earlier = pd.Series(cell).groupby(cell).cumcount().to_numpy()
    return divisible[cell] & (earlier >= times[cell] // factor)


def _beyond_chance(setting: Codes, cell: Codes, chance: Values, telling: Mask) -> Mask:
    """As many of the equal repeats as are likely to be copies, if the table has copies at all.

    Each row after its setting's first is a copy with some probability, which is estimated by
    maximum likelihood. Otherwise it is a true repeat, and may equal an earlier row by chance.
    """
    later, equal = (pd.Series(each).duplicated().to_numpy() for each in (setting, cell))
    own = chance * ~equal
    tie = np.clip(pd.Series(own).groupby(setting).cumsum().to_numpy() - own, 1e-12, 1.0)
    repeated, mixed = (len(np.unique(setting[later & rows])) for rows in (telling, ~equal))
    nearly_all = mixed <= max(1.0, (1 - _NEARLY_ALL) * repeated)
    evidence = later if nearly_all else later & (tie < _WEAK_EVIDENCE)
    ties, unequal = tie[evidence & equal], np.sum(evidence & ~equal)

    def deviance(share: float) -> float:
        return -np.log1p(share * (1 / ties - 1)).sum() - unequal * np.log1p(-share)

    best = scipy.optimize.minimize_scalar(deviance, bounds=(0, 1), method="bounded")
    if -best.fun < _DECISIVE:
        return np.zeros(len(cell), dtype=bool)
    # A copy might have been of any earlier value in its setting, and a tie must be with this one.
    earlier = pd.Series(~equal).groupby(setting).cumsum().to_numpy()
    probability = equal * best.x / (best.x + (1 - best.x) * np.minimum(chance * earlier, tie))
    # To drop the plain copies and keep all the doubtful ones, mostly zeros, would bias the mean.
    doubtful = np.where(probability > _SURE, 0.0, probability)
    return (probability > _SURE) | (np.diff(np.round(np.cumsum(doubtful)), prepend=0) > 0)
