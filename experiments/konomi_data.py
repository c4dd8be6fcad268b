"""The simulation of Konomi, Sang and Mallick (2014), section 5."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

from bigspatial_jax.approximation.simulation import draw_field
from bigspatial_jax.covariance.fields import RegionField
from bigspatial_jax.covariance.nonstationary import NonstationaryMatern, kernel_matrix

SIDE = 200.0
# The paper shows its split only in a figure, and does not give the smoothness.
SPLIT, SMOOTHNESS = 100.0, 0.5
VARIANCE, NUGGET = 5.0, 1.0
# For each region, from the south: ψ in radians, and B's eigenvalues, which are squared ranges.
REGIONS = np.array([[0.3, 70.0, 40.0], [0.1, 10.0, 30.0]])


def _simulate(n: int, seed: int, regions: np.ndarray) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, SIDE, (2, n))
    kernels = jnp.stack([kernel_matrix(np.sqrt(row[1:]), row[0]) for row in regions])
    covariance = NonstationaryMatern(VARIANCE, RegionField(kernels), SMOOTHNESS)
    field = draw_field(seed, covariance, np.c_[x, y, y > SPLIT], np.eye(2, 3))
    return pd.DataFrame({"x": x, "y": y, "z": field + rng.normal(0, NUGGET**0.5, n)})


def simulate_regions(n: int, seed: int) -> pd.DataFrame:
    """Two regions, knitted into one field."""
    return _simulate(n, seed, REGIONS)


def simulate_stationary(n: int, seed: int) -> pd.DataFrame:
    """The first region's covariance everywhere."""
    return _simulate(n, seed, REGIONS[[0, 0]])
