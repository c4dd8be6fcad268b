"""A random effect for each label in a column."""

import dataclasses
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.io import columns
from bigspatial_jax.terms.base import AbstractTerm, parameter_name
from bigspatial_jax.terms.levels import in_order, respelt, warn_of_twins
from bigspatial_jax.terms.stations import Stations

# Added to a code, it stands for that level's effect alone, without the field.
ALONE = 0.25


class Group(AbstractTerm):
    """The effects are independent, and normal about zero.

    They are columns of the trend, unless they are `coded`: then a site carries its level's code,
    and the covariance has the effects. A group `within` another has a level for each pair of
    their labels, PARENT/OWN, and its `own_labels` are those of its column alone. A group of
    `stations` reads no column: a row's level is its place.
    """

    column: str
    levels: tuple[str, ...]
    coded: bool = False
    within: "Group | None" = None
    own_labels: tuple[str, ...] = ()
    stations: Stations | None = None

    @classmethod
    def learn(cls, frame: pd.DataFrame, name: str, within: "Group | None" = None) -> Self:
        """With the labels of the training rows."""
        levels = in_order(columns.labels(columns.column(frame, name)).unique())
        if len(levels) == 1:
            raise InputError(f"The column {name!r} is constant ({levels[0]!r}); leave it out.")
        warn_of_twins(name, levels, fractions=False, any_case=True)
        if within is None:
            return cls(name, levels)
        nested = cls(name, (), within=within, own_labels=levels)
        return dataclasses.replace(nested, levels=tuple(np.unique(nested.labels(frame))))

    def labels(self, frame: pd.DataFrame) -> np.ndarray:
        """Each row's level, old or new."""
        own = respelt(columns.column(frame, self.column), self.own_labels or self.levels)
        if self.within is None:
            return own
        if not columns.has_column(frame, parent := self.within.column):
            raise InputError(f"{self.column!r} is nested in {parent!r}, so give that column too.")
        # The slash that joins them must not be mistaken for one in a label.
        return (
            self.within.labels(frame) + "/" + pd.Series(own).str.replace("/", "∕").to_numpy(object)
        )

    @property
    def names(self) -> tuple[str, ...]:
        return () if self.coded else tuple(f"{self.column}:{level}" for level in self.levels)

    @property
    def spread(self) -> str:
        return parameter_name("sd", self.column)

    def codes(self, frame: pd.DataFrame, needed: bool = False) -> Int[np.ndarray, " n"]:
        """The levels count from one, and new labels go on from there.

        Without the column, every row has a new level if one is `needed`, and otherwise none: 0.
        """
        if self.stations is not None:
            return self.stations.codes(frame, needed)
        if not columns.has_column(frame, self.column):
            return needed * (1 + len(self.levels) + np.arange(len(frame)))
        labels = self.labels(frame)
        codes = pd.Index(self.levels).get_indexer(pd.Index(labels))
        codes[codes < 0] = len(self.levels) + pd.factorize(labels[codes < 0])[0]
        return codes + 1

    def values(self, frame: pd.DataFrame, positions: np.ndarray) -> Float[np.ndarray, "n k"]:
        return 1.0 * (self.codes(frame)[:, None] == 1 + np.arange(len(self.names)))
