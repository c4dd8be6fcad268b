"""Measurements with outliers."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions import Distribution
from scipy import special

from bigspatial_jax.families.identity import AbstractIdentity
from bigspatial_jax.families.tails import log_beta_tail
from bigspatial_jax.runtime.transforms import AnyArray


class StudentT(AbstractIdentity):
    """η plus `scale` times Student's t. `typical` is the response's sd about its trend."""

    limits: ClassVar[Mapping[str, tuple[float, float]]] = {"degrees_of_freedom": (2.0, np.inf)}

    scale: Any = 0.5
    degrees_of_freedom: Any = 5.0
    typical: float = eqx.field(static=True, default=1.0)

    def scaled(self, variances: Sequence[float], means: Sequence[float]) -> Self:
        return type(self)(variances[0] ** 0.5 / 3, self.degrees_of_freedom, variances[0] ** 0.5)

    def default_priors(self) -> dict[str, Distribution]:
        # Above two, so that a prediction has an sd.
        return {
            "scale": dist.LogNormal(np.log(self.typical / 3), 1.5),
            "degrees_of_freedom": dist.Pareto(2.0, 1.0),
        }

    def tilt(self, predictor: AnyArray, count: AnyArray, size: AnyArray) -> Array:
        nu = self.degrees_of_freedom
        return -(nu + 1) / 2 * jnp.log1p(((count - predictor) / self.scale) ** 2 / nu)

    def normalizer(self, count: AnyArray, size: AnyArray) -> Array:
        law = dist.StudentT(self.degrees_of_freedom, 0.0, self.scale)
        return law.log_prob(jnp.zeros_like(count))

    def log_tail(self, predictor: AnyArray, limit: AnyArray, size: AnyArray, side: int) -> Array:
        """2 asinh(t / √ν) is the logit of a beta whose shapes are both ν / 2."""
        nu = self.degrees_of_freedom
        logit = 2 * jnp.arcsinh((limit - predictor) / (self.scale * jnp.sqrt(nu)))
        return log_beta_tail(nu / 2, nu / 2, logit, side)

    def precision(self, size: AnyArray) -> Any:
        """Fisher's information about η."""
        return (self.degrees_of_freedom + 1) / (self.degrees_of_freedom + 3) / self.scale**2

    def derivatives(
        self, predictor: AnyArray, count: AnyArray, size: AnyArray
    ) -> tuple[Array, Array]:
        """The true curvature is negative at an outlier. This one is not, and has the same mean."""
        nu, error = self.degrees_of_freedom, jnp.asarray(count - predictor)
        weight = (nu + 1) / (nu * self.scale**2 + error**2)
        return weight * error, weight * (nu + 1) / (nu + 3)

    def variance(self, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        nu = self.degrees_of_freedom
        return np.zeros_like(rate) + self.scale**2 * nu / (nu - 2)

    def above(self, threshold: float, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        return special.stdtr(self.degrees_of_freedom, (rate - threshold) / self.scale)

    def draw(self, rng: np.random.Generator, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        return rate + self.scale * rng.standard_t(self.degrees_of_freedom, rate.shape)
