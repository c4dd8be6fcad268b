"""The simulations of Yang and Bradley, section 4, and one of ours with a known expansion."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy.signal import lfilter

from bigspatial_jax.covariance.basis import GaussianBasis
from bigspatial_jax.covariance.expansion import DimensionExpansion
from bigspatial_jax.covariance.stationary import Matern
from bigspatial_jax.spectral.fields import simulate

N = 1000
# In each case, the weight of Friedman's function; the rest is the stationary term's.
CASES = {1: 1.0, 2: 0.85, 3: 0.5, 4: 0.15, 5: 0.0}
_DECAY = 0.3
_PLAIN = Matern(1.0, 0.3, 1.5)
# Enough for the detail between close sites to be Gaussian too.
_FREQUENCIES = 200_000


def simulate_case(case: int, snr: float, missing: float, seed: int) -> pd.DataFrame:
    """Sites s = 1…1000, with the signal `truth`, its noisy `z`, and whether that is `seen`."""
    rng = np.random.default_rng(seed)
    x1, x2, x3, x4, x5 = rng.random((5, N))
    friedman = 10 * np.sin(np.pi * x1 * x2) + 20 * (x3 - 0.5) ** 2 + 10 * x4 + 5 * x5
    # On a lattice the exponential covariance is an autoregression.
    lag = np.exp(-_DECAY)
    shocks = rng.standard_normal(N) * np.r_[1.0, np.full(N - 1, np.sqrt(1 - lag**2))]
    stationary = friedman.std(ddof=1) * lfilter([1.0], [1.0, -lag], shocks)
    truth = CASES[case] * friedman + (1 - CASES[case]) * stationary
    noise = truth.var(ddof=1) / snr
    z = truth + rng.normal(0, noise**0.5, N)
    seen = rng.permutation(N) >= round(missing * N)
    known = {"s": np.arange(1.0, N + 1), "x1": x1, "x3": x3, "x4": x4, "x5": x5}
    return pd.DataFrame(known | {"truth": truth, "noise": noise, "z": z, "seen": seen})


def half_t_variance(scale: float) -> dist.Distribution:
    """The prior of a variance whose root is half-t. The paper does not say of how many degrees."""
    root = dist.LeftTruncatedDistribution(dist.StudentT(3.0, 0.0, scale), 0.0)
    return dist.TransformedDistribution(root, dist.transforms.PowerTransform(2.0))


def hills() -> DimensionExpansion:
    """On the unit square: a Matérn of smoothness 1.5 over a hill and a hollow."""
    basis = GaussianBasis(np.array([[0.3, 0.35], [0.75, 0.7]]), np.array([0.2, 0.15]))
    return DimensionExpansion(_PLAIN, jnp.array([[1.5, -1.0]]), basis)


def _noisy(covariance: DimensionExpansion | Matern, n: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    sites = rng.random((n, 2))
    field = np.asarray(simulate(jax.random.key(seed), covariance, sites, _FREQUENCIES))
    return pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "z": rng.normal(field, 0.05)})


def simulate_hills(n: int, seed: int) -> pd.DataFrame:
    """That field, with noise of sd 0.05. Its basis is not the one that a fit will use."""
    return _noisy(hills(), n, seed)


def simulate_plain(n: int, seed: int) -> pd.DataFrame:
    """The same without the hill and the hollow, which is stationary."""
    return _noisy(_PLAIN, n, seed)
