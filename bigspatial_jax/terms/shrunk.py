"""Learning the terms whose coefficients are shrunk: splines, and groups in either form."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.geometry.sites import distinct
from bigspatial_jax.io import columns
from bigspatial_jax.terms.group import Group
from bigspatial_jax.terms.options import STATIONS
from bigspatial_jax.terms.stations import Stations

# Columns are exact, and cost the square of their number: always so many; or up to the second
# number, while the table of them has at most so many entries.
_FEW, _MOST, _ENTRIES = 40, 600, 1_000_000
# Neighbours hold only some of the rows of a large level, so up to so many may have a larger table.
_SOME, _LARGE_ENTRIES = 100, 10_000_000
_ENTRIES_IN_TIME = 20_000_000


def _named(
    frame: pd.DataFrame, names: Sequence[str], coords: tuple[str, ...], lonlat: bool
) -> list[Group]:
    """A/B stands for A, and B within it; unless the table has a column of that name."""
    found: dict[str, Group] = {}
    for name in names:
        whole, parent = columns.has_column(frame, name), None
        if name == STATIONS and not whole:
            stations = Stations.learn(frame, coords, lonlat)
            found[name] = Group(name, stations.labels, stations=stations)
            continue
        for part in [name] if whole else map(str.strip, name.split("/")):
            if part not in found:
                found[part] = Group.learn(frame, part, parent)
            elif found[part].within is not parent:
                raise InputError(f"{part!r} is listed twice in groups, and is nested differently.")
            parent = found[part]
    return list(found.values())


def learn_groups(
    frame: pd.DataFrame,
    names: Sequence[str],
    positions: np.ndarray,
    may_code: bool,
    coords: tuple[str, ...] = (),
    lonlat: bool = False,
    in_time: bool = False,
) -> tuple[Group, ...]:
    """Those with many levels are coded, as are those whose every level is at one place.

    In time, though, the rows of a place are many sites, of which a row's neighbours hold only a
    few. Its effect is then a column as long as there is room.
    """
    groups = _named(frame, names, coords, lonlat)
    for k, group in enumerate(groups):
        count = len(group.levels)
        if count == len(frame):
            raise InputError(
                f"Every row has its own label in {group.column!r}, so its effects cannot be told "
                f"from the noise. Leave it out."
            )
        nested = len(distinct(np.c_[positions, group.codes(frame)])[0]) == count
        many = count > _MOST or count * len(frame) > (_ENTRIES if count > _SOME else _LARGE_ENTRIES)
        coded = nested or many
        if nested and in_time:
            coded = count > _MOST or count * len(frame) > _ENTRIES_IN_TIME
        if may_code and count > _FEW and coded:
            groups[k] = dataclasses.replace(group, coded=True)
        elif count > _MOST:
            raise InputError(
                f"{group.column!r} has {count:,} levels. With a hurdle, several responses, "
                f"varying coefficients, a taper, knots alone or the dynamic model, the most is "
                f"{_MOST}."
            )
    return tuple(groups)
