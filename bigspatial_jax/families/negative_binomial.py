"""Counts that vary more than Poisson's."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy
from jax.scipy.special import gammaln
from jaxtyping import Array
from numpyro.distributions import Distribution

from bigspatial_jax.families.dispersed import AbstractDispersed
from bigspatial_jax.families.tails import log_beta_tail
from bigspatial_jax.runtime.transforms import AnyArray


class NegativeBinomial(AbstractDispersed):
    """With the mean μ = size · exp(η), the variance is μ + μ² / dispersion."""

    whole, unsupported = True, "is not a count"

    dispersion: Any = 2.0

    def default_priors(self) -> dict[str, Distribution]:
        return {"dispersion": dist.LogNormal(1.0, 2.0)}

    def tilt(self, predictor: AnyArray, count: AnyArray, size: AnyArray) -> Array:
        odds = predictor + jnp.log(size / self.dispersion)
        return count * odds - (count + self.dispersion) * jax.nn.softplus(odds)

    def normalizer(self, count: AnyArray, size: AnyArray) -> Array:
        return gammaln(count + self.dispersion) - gammaln(self.dispersion) - gammaln(count + 1.0)

    def log_tail(self, predictor: AnyArray, limit: AnyArray, size: AnyArray, side: int) -> Array:
        odds = predictor + jnp.log(size / self.dispersion)
        return log_beta_tail(limit + (side < 0), self.dispersion, odds, -side)

    def supported(self, count: np.ndarray) -> np.ndarray:
        return (count >= 0) & (count % 1 == 0)

    def empirical(self, count: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.log((count + 0.5) / size)

    def variance(self, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        return size * rate * (1 + size * rate / self.dispersion)

    def above(self, threshold: float, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        chance = self.dispersion / (self.dispersion + size * rate)
        return scipy.stats.nbinom.sf(threshold, self.dispersion, chance)

    def draw(self, rng: np.random.Generator, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        mean = rng.gamma(self.dispersion, size * rate / self.dispersion)
        return rng.poisson(np.minimum(mean, 1e18))
