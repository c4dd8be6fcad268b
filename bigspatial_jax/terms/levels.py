"""The labels of a factor or a group: their order, and which of their spellings mean the same."""

import re
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from bigspatial_jax.base.errors import warn_of_data
from bigspatial_jax.io import columns

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?")
_DATE = re.compile(r"(\d{4}-\d\d-\d\d)(?:[T ]00:00(?::00(?:\.0+)?)?)?")


def in_order(labels: Iterable[str]) -> tuple[str, ...]:
    """By their values if all are numbers, and otherwise alphabetically."""
    found = sorted(labels)
    with suppress(ValueError):
        return tuple(sorted(found, key=float))
    return tuple(found)


def _meaning(label: str, fractions: bool) -> Hashable:
    """The same for 1, 01 and 1.00, and for a date and its midnight.

    Unless `fractions` are numbers too, 1.1 and 1.10 are two names, as for the hauls of a trip.
    """
    if date := _DATE.fullmatch(label):
        return date[1]
    if _NUMBER.fullmatch(label):
        if (number := Decimal(label)) == number.to_integral_value():
            return number
        if fractions:
            # A raster holds 0.1 in single precision.
            return format(float(label), ".7g")
    return label


def respelt(series: pd.Series, levels: Sequence[str], fractions: bool = False) -> np.ndarray:
    """A column's labels; each is spelt as among the `levels`, if it means just one of them."""
    # Looking each label up in a tuple would take the square of their number.
    known: Any = dict.fromkeys(levels)
    codes, distinct = pd.factorize(columns.labels(series, known).to_numpy())
    found = np.array(distinct, dtype=object)
    if strange := [k for k, label in enumerate(found) if label not in known]:
        meant: dict[Hashable, list[str]] = {}
        for level in levels:
            meant.setdefault(_meaning(level, fractions), []).append(level)
        for k in strange:
            if len(same := meant.get(_meaning(found[k], fractions), [])) == 1:
                found[k] = same[0]
    return found[codes]


def warn_of_twins(name: str, levels: Sequence[str], fractions: bool, any_case: bool) -> None:
    """Of the first two levels that mean the same, if there are any."""
    seen: dict[Hashable, str] = {}
    for level in levels:
        key = _meaning(level, fractions)
        key = key.casefold().rstrip(". ") if any_case and isinstance(key, str) else key
        if (twin := seen.setdefault(key, level)) != level:
            warn_of_data(f"In {name!r}, {twin!r} and {level!r} count as different labels.")
            return
