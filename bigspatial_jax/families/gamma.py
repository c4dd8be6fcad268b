"""Positive amounts whose sd grows with their mean."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jaxtyping import Array
from numpyro.distributions import Distribution
from scipy import special

from bigspatial_jax.families.dispersed import AbstractDispersed
from bigspatial_jax.families.tails import log_gamma_tail
from bigspatial_jax.runtime.transforms import AnyArray


class Gamma(AbstractDispersed):
    """With the mean μ = size · exp(η), the variance is μ² / shape."""

    shape: Any = 4.0

    def default_priors(self) -> dict[str, Distribution]:
        return {"shape": dist.LogNormal(1.5, 2.0)}

    def tilt(self, predictor: AnyArray, count: AnyArray, size: AnyArray) -> Array:
        return -self.shape * (predictor + count / size * jnp.exp(-predictor))

    def normalizer(self, count: AnyArray, size: AnyArray) -> Array:
        return (
            self.shape * jnp.log(self.shape * count / size) - gammaln(self.shape) - jnp.log(count)
        )

    def precision(self, size: AnyArray) -> Any:
        return self.shape

    def log_tail(self, predictor: AnyArray, limit: AnyArray, size: AnyArray, side: int) -> Array:
        return log_gamma_tail(self.shape, jnp.log(self.shape * limit / size) - predictor, side)

    def variance(self, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        return (size * rate) ** 2 / self.shape

    def above(self, threshold: float, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        return special.gammaincc(self.shape, self.shape * np.maximum(threshold, 0) / (size * rate))

    def draw(self, rng: np.random.Generator, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        return rng.gamma(self.shape, size * rate / self.shape)
