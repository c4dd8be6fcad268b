"""Learning the terms whose coefficients are shrunk: splines, and groups in either form."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.geometry.sites import distinct
from bigspatial_jax.terms.group import Group

# Columns are exact, and cost the square of their number: always so many; or up to the second
# number, while the table of them has at most so many entries.
_FEW, _MOST, _ENTRIES = 40, 600, 1_000_000


def learn_groups(
    frame: pd.DataFrame, names: Sequence[str], positions: np.ndarray, may_code: bool
) -> tuple[Group, ...]:
    """Those with many levels are coded, as are those whose every level is at one place."""
    groups = [Group.learn(frame, name) for name in names]
    for k, group in enumerate(groups):
        count = len(group.levels)
        if count == len(frame):
            raise InputError(
                f"Every row has its own label in {group.column!r}, so its effects cannot be told "
                f"from the noise. Leave it out."
            )
        nested = len(distinct(np.c_[positions, group.codes(frame)])[0]) == count
        many = count > _MOST or count * len(frame) > _ENTRIES
        if may_code and count > _FEW and (nested or many):
            groups[k] = dataclasses.replace(group, coded=True)
        elif count > _MOST:
            raise InputError(
                f"{group.column!r} has {count:,} levels. With several responses, varying "
                f"coefficients, a taper, knots alone or the dynamic model, the most is {_MOST}."
            )
    return tuple(groups)
