"""An effect for each label in a column."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.io import columns
from bigspatial_jax.terms.base import AbstractTerm

_MOST_LEVELS = 200


class Factor(AbstractTerm):
    """The first of the `levels` is the baseline, and has no column."""

    column: str
    levels: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{self.column}={level}" for level in self.levels[1:])

    def codes(self, frame: pd.DataFrame) -> Int[np.ndarray, " n"]:
        """The number of each row's level."""
        series = columns.column(frame, self.column)
        codes = pd.Index(self.levels).get_indexer(pd.Index(columns.labels(series, self.levels)))
        advice = f"The fit saw only {', '.join(map(repr, self.levels[:20]))}."
        columns.refuse_rows(series, codes < 0, "has an unseen level", advice)
        return codes

    def values(self, frame: pd.DataFrame, positions: np.ndarray) -> Float[np.ndarray, "n k"]:
        return 1.0 * (self.codes(frame)[:, None] == np.arange(1, len(self.levels)))

    def typical(self, training: Float[np.ndarray, "n k"]) -> str:
        shares = training.mean(axis=0)
        return self.levels[np.argmax([1 - shares.sum(), *shares])]


def in_order(labels: Iterable[str]) -> tuple[str, ...]:
    """By their values if all are numbers, and otherwise alphabetically."""
    found = sorted(labels)
    with suppress(ValueError):
        return tuple(sorted(found, key=float))
    return tuple(found)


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
    return found
