"""Positive amounts whose logarithms are normal: the second part of a hurdle."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions import Distribution
from scipy import special

from bigspatial_jax.families.dispersed import AbstractDispersed
from bigspatial_jax.runtime.transforms import AnyArray


class LogNormal(AbstractDispersed):
    """The mean is size · exp(η), and the logarithm's sd is `log_sd`."""

    log_sd: Any = 0.5

    def default_priors(self) -> dict[str, Distribution]:
        return {"log_sd": dist.LogNormal(-0.5, 1.0)}

    def tilt(self, predictor: AnyArray, count: AnyArray, size: AnyArray) -> Array:
        return -0.5 * ((jnp.log(count / size) - predictor) / self.log_sd + self.log_sd / 2) ** 2

    def normalizer(self, count: AnyArray, size: AnyArray) -> Array:
        return -jnp.log(count * self.log_sd * np.sqrt(2 * np.pi))

    def precision(self, size: AnyArray) -> Any:
        return self.log_sd**-2

    def variance(self, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        return (size * rate) ** 2 * np.expm1(self.log_sd**2)

    def above(self, threshold: float, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        apart = np.log(size * rate) - self.link(np.asarray(threshold))
        return special.ndtr(apart / self.log_sd - self.log_sd / 2)

    def draw(self, rng: np.random.Generator, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        return rng.lognormal(np.log(size * rate) - self.log_sd**2 / 2, self.log_sd)
