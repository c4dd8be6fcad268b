"""Shares strictly between 0 and 1, such as cover."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jaxtyping import Array
from numpyro.distributions import Distribution
from scipy import special

from bigspatial_jax.families.base import (
    suited_family,
)
from bigspatial_jax.families.dispersed import AbstractDispersed
from bigspatial_jax.families.tails import log_beta_tail
from bigspatial_jax.runtime.transforms import AnyArray

# The least share of the concentration that either shape has, so that none underflows.
_LEAST = 1e-12


class Beta(AbstractDispersed):
    """With the mean μ = logistic(η), the variance is μ (1 − μ) / (1 + concentration)."""

    takes, unsupported = (), "is not strictly between 0 and 1"

    concentration: Any = 8.0

    def default_priors(self) -> dict[str, Distribution]:
        return {"concentration": dist.LogNormal(2.5, 2.0)}

    def tilt(self, predictor: AnyArray, count: AnyArray, size: AnyArray) -> Array:
        a, b = (self.concentration * jax.nn.sigmoid(sign * predictor) for sign in (1, -1))
        return a * jnp.log(count) + b * jnp.log1p(-count) - gammaln(a) - gammaln(b)

    def normalizer(self, count: AnyArray, size: AnyArray) -> Array:
        return gammaln(self.concentration) - jnp.log(count) - jnp.log1p(-count)

    def log_tail(self, predictor: AnyArray, limit: AnyArray, size: AnyArray, side: int) -> Array:
        a, b = (self.concentration * jax.nn.sigmoid(sign * predictor) for sign in (1, -1))
        return log_beta_tail(a, b, jnp.log(limit) - jnp.log1p(-limit), side)

    def supported(self, count: np.ndarray) -> np.ndarray:
        return (count > 0) & (count < 1)

    def advice(self, count: np.ndarray) -> str:
        if count.min() < 0 or count.max() > 100:
            return suited_family(count)
        if count.max() > 1:
            return "If these are percentages, divide them by 100."
        return (
            "If the shares are counts out of a total, use family binomial with --trials. If 0 and "
            "1 are only rounded, write them as limits, such as <0.005 and >0.995. For true zeros, "
            "use family hurdle-gamma or tweedie."
        )

    def rate(self, predictor: np.ndarray) -> np.ndarray:
        return special.expit(predictor)

    def link(self, rate: np.ndarray) -> np.ndarray:
        return special.logit(np.clip(rate, 0.0, 1.0))

    def empirical(self, count: np.ndarray, size: np.ndarray) -> np.ndarray:
        return self.link(0.01 + 0.98 * count / size)

    def _shapes(self, rate: np.ndarray) -> list[np.ndarray]:
        return [self.concentration * np.maximum(each, _LEAST) for each in (rate, 1 - rate)]

    def variance(self, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        return rate * (1 - rate) / (1 + self.concentration)

    def above(self, threshold: float, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        return special.betaincc(*self._shapes(rate), np.clip(threshold, 0.0, 1.0))

    def draw(self, rng: np.random.Generator, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        return rng.beta(*self._shapes(rate))
