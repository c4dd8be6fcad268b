"""The simulations of Banerjee, Gelfand, Finley and Sang (2008), section 5.1."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

from bigspatial_jax.approximation.simulation import draw_field
from bigspatial_jax.covariance.fields import RegionField
from bigspatial_jax.covariance.nonstationary import NonstationaryMatern, kernel_matrix

SIDE = 1000.0
# The paper's Matérn argument is 2√ν·d/λ, and ours is √(2ν)·d/range.
LAMBDA_PER_RANGE = 2**0.5

VARIANCE, NUGGET, SMOOTHNESS = 1.0, 0.2, 0.5
# For each region: the intercept, the angle in degrees, λ₁ and λ₂.
STATIONARY = np.array([[1.0, 45.0, 300.0, 50.0]])
REGIONS = np.array([[50.0, 45.0, 16.69, 66.7], [10.0, 75.0, 5.0, 50.0], [25.0, 45.0, 66.7, 16.69]])


def region_of(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """1, 2 or 3, clockwise from a rounded region in the north-west.

    The paper shows its regions only in a figure, so these borders are our own.
    """
    return np.where(np.hypot(x, SIDE - y) < 0.65 * SIDE, 1, np.where(x + y > SIDE, 2, 3))


def _simulate(n: int, seed: int, regions: np.ndarray) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, SIDE, (2, n))
    region = region_of(x, y)
    number = region - 1 if len(regions) > 1 else np.zeros(n, dtype=int)
    kernels = [kernel_matrix(row[2:] / LAMBDA_PER_RANGE, np.radians(row[1])) for row in regions]
    covariance = NonstationaryMatern(VARIANCE, RegionField(jnp.stack(kernels)), SMOOTHNESS)
    field = draw_field(seed, covariance, np.c_[x, y, number], np.eye(2, 3))
    z = regions[number, 0] + field + rng.normal(0, NUGGET**0.5, n)
    return pd.DataFrame({"x": x, "y": y, "region": region, "z": z})


def simulate_stationary(n: int, seed: int) -> pd.DataFrame:
    """Section 5.1.1: one anisotropic exponential field."""
    return _simulate(n, seed, STATIONARY)


def simulate_regions(n: int, seed: int) -> pd.DataFrame:
    """Section 5.1.2: an intercept and an anisotropy in each of three regions."""
    return _simulate(n, seed, REGIONS)
