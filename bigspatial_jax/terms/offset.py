"""A column that is added to the predictor as it is."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.io import columns
from bigspatial_jax.terms.base import AbstractTerm


class Offset(AbstractTerm):
    """Its slope is one."""

    column: str

    @property
    def names(self) -> tuple[str, ...]:
        return (f"offset {self.column}",)

    def series(self, frame: pd.DataFrame) -> pd.Series:
        """Its column, which new sites need too."""
        if not columns.has_column(frame, self.column):
            raise InputError(
                f"There is no column {self.column!r}, the offset. Add it; or in prediction give "
                f"it one value, as in --at {self.column}=0 for one unit of a logged effort."
            )
        return columns.column(frame, self.column)

    def values(self, frame: pd.DataFrame, positions: np.ndarray) -> Float[np.ndarray, " n"]:
        return columns.numbers(self.series(frame))
