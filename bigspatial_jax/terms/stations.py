"""The places at which rows were measured, as the levels of a group that needs no column."""

from typing import Self

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bigspatial_jax.geometry.sites import distinct
from bigspatial_jax.geometry.spacing import search_tree
from bigspatial_jax.geometry.sphere import lonlat_to_cartesian
from bigspatial_jax.io import columns

# A place is a station's if the two differ only as single precision would make them: by this share
# of their coordinates. An instrument a few steps away is another, with an effect of its own.
_ROUNDING = 3e-7
# Where stations are so close that this says too little, the share of the distance to the next.
_OF_THE_SPACING = 0.01


class Stations(eqx.Module):
    """The distinct `places` of the training rows, in the table's own coordinates."""

    coords: tuple[str, ...]
    lonlat: bool
    places: Float[np.ndarray, "stations given"]

    @classmethod
    def learn(cls, frame: pd.DataFrame, coords: tuple[str, ...], lonlat: bool) -> Self:
        """Find the distinct places among the training rows."""
        written = cls(coords, lonlat, columns.matrix(frame, coords))
        first = np.unique(distinct(written.embedded(written.places))[1], return_index=True)[1]
        return cls(coords, lonlat, written.places[first])

    @property
    def labels(self) -> tuple[str, ...]:
        """Each station is labelled by its coordinates."""
        return tuple(" ".join(map(repr, place)) for place in self.places.tolist())

    def embedded(self, places: Float[np.ndarray, "n given"]) -> Float[np.ndarray, "n d"]:
        """Map coordinates to a space in which 350° east and 10° west are one place."""
        return np.c_[lonlat_to_cartesian(places[:, :2]), places[:, 2:]] if self.lonlat else places

    def codes(self, frame: pd.DataFrame, needed: bool) -> Int[np.ndarray, " n"]:
        """Number each row's station from one.

        Each other place is a new station if one is `needed`, and otherwise has the code 0.
        """
        known, points = (
            self.embedded(self.places),
            self.embedded(columns.matrix(frame, self.coords)),
        )
        tree = search_tree(known)
        distances, nearest = tree.query(points)
        spacings = tree.query(known, 2)[0][:, 1]
        reach = np.minimum(_ROUNDING * np.linalg.norm(known, axis=1), _OF_THE_SPACING * spacings)
        codes, elsewhere = nearest + 1, distances > reach[nearest]
        if elsewhere.any():
            codes[elsewhere] = needed * (1 + len(known) + distinct(points[elsewhere])[1])
        return codes
