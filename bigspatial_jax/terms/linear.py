"""A slope for a column of numbers, of longitudes or of times."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from bigspatial_jax.geometry.sphere import longitude_near
from bigspatial_jax.io import columns
from bigspatial_jax.io.clock import Clock
from bigspatial_jax.terms.base import AbstractTerm


class Linear(AbstractTerm):
    """With a `central_longitude`, the values are spelt within 180° of it. A `clock` reads times.

    Values beyond any `ends` count as those.
    """

    column: str
    central_longitude: float | None = None
    clock: Clock | None = None
    ends: tuple[float, float] | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return (self.column,)

    def values(self, frame: pd.DataFrame, positions: np.ndarray) -> Float[np.ndarray, " n"]:
        values = self.read(frame)
        return values if self.ends is None else np.clip(values, *self.ends)

    def read(self, frame: pd.DataFrame) -> Float[np.ndarray, " n"]:
        """The column's own values."""
        if self.clock is not None:
            return self.clock.elapsed(frame)
        values, centre = columns.numbers(columns.column(frame, self.column)), self.central_longitude
        return values if centre is None else longitude_near(values, centre)
