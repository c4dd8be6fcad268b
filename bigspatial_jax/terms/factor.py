"""An effect for each label in a column."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.io import columns
from bigspatial_jax.terms.base import AbstractTerm
from bigspatial_jax.terms.levels import in_order, respelt, warn_of_twins

_MOST_LEVELS = 200


class Factor(AbstractTerm):
    """The first of the `levels` is the baseline, and has no column."""

    column: str
    levels: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{self.column}={level}" for level in self.levels[1:])

    def known_codes(self, series: pd.Series) -> Int[np.ndarray, " n"]:
        """The number of each label's level, or −1."""
        return pd.Index(self.levels).get_indexer(pd.Index(respelt(series, self.levels, True)))

    def codes(self, frame: pd.DataFrame) -> Int[np.ndarray, " n"]:
        """The number of each row's level."""
        codes = self.known_codes(series := columns.column(frame, self.column))
        advice = f"The fit saw only {', '.join(map(repr, self.levels[:20]))}."
        advice += " New levels can be predicted only for a column in --groups."
        columns.refuse_rows(series, codes < 0, "has an unseen level", advice)
        return codes

    def values(self, frame: pd.DataFrame, positions: np.ndarray) -> Float[np.ndarray, "n k"]:
        return 1.0 * (self.codes(frame)[:, None] == np.arange(1, len(self.levels)))

    def typical(self, training: Float[np.ndarray, "n k"]) -> str:
        shares = training.mean(axis=0)
        return self.levels[np.argmax([1 - shares.sum(), *shares])]


def levels_of(series: pd.Series, numeric: bool = False) -> tuple[str, ...]:
    """The labels in a training column: alphabetically, or if they are `numeric`, by value."""
    labels = columns.labels(series).unique()
    found = in_order(labels) if numeric else tuple(sorted(labels))
    if len(found) == 1:
        raise InputError(f"The column {series.name!r} is constant ({found[0]!r}); leave it out.")
    if len(found) > _MOST_LEVELS:
        raise InputError(
            f"The column {series.name!r} has {len(found):,} different labels, such as "
            f"{found[0]!r}; at most {_MOST_LEVELS} are allowed. If it is an identifier, give it "
            f"to --groups; if it is a date, to --time."
        )
    if numeric:
        warn_of_twins(str(series.name), found, fractions=True, any_case=False)
    return found
