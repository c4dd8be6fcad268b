"""Spherical harmonics, for a trend over the globe."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from bigspatial_jax.geometry.harmonics import harmonic_orders, spherical_harmonics
from bigspatial_jax.terms.base import AbstractTerm


class Harmonics(AbstractTerm):
    """All those up to a `degree`, but for the constant."""

    degree: int

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"Y{n},{m}" for n, m in harmonic_orders(self.degree))

    def values(self, frame: pd.DataFrame, positions: np.ndarray) -> Float[np.ndarray, "n k"]:
        return spherical_harmonics(positions[:, :3], self.degree)
