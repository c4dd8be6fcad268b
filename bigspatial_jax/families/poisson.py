"""Events in an exposure."""

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array
from scipy import special

from bigspatial_jax.families.base import AbstractFamily
from bigspatial_jax.runtime.transforms import AnyArray


class Poisson(AbstractFamily):
    """Events in an exposure of `size`, with the log link."""

    whole, takes = True, ("exposure",)

    def kernel(self, predictor: AnyArray, count: AnyArray, size: AnyArray) -> Array:
        return count * predictor - size * jnp.exp(predictor)

    def log_constant(self, count: np.ndarray, size: np.ndarray) -> np.ndarray:
        return special.xlogy(count, size) - special.gammaln(count + 1)

    def rate(self, predictor: np.ndarray) -> np.ndarray:
        return np.exp(predictor)

    def link(self, rate: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(rate, 0.0))

    def empirical(self, count: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.log((count + 0.5) / size)

    def variance(self, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        return size * rate

    def above(self, threshold: float, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        return scipy.stats.poisson.sf(threshold, size * rate)

    def draw(self, rng: np.random.Generator, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        # NumPy refuses a mean whose counts would overflow its integers.
        return rng.poisson(np.minimum(size * rate, 1e18))
