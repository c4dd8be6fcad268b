"""Events in an exposure."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array
from scipy import special

from bigspatial_jax.families.base import AbstractLogLinked
from bigspatial_jax.families.tails import log_gamma_tail
from bigspatial_jax.runtime.transforms import AnyArray

_OVERDISPERSED = 1.3


class Poisson(AbstractLogLinked):
    """Events in an exposure of `size`, with the log link."""

    whole, takes = True, ("exposure",)

    def kernel(self, predictor: AnyArray, count: AnyArray, size: AnyArray) -> Array:
        return count * predictor - size * jnp.exp(predictor)

    def log_constant(self, count: np.ndarray, size: np.ndarray) -> np.ndarray:
        return special.xlogy(count, size) - special.gammaln(count + 1)

    def log_tail(self, predictor: AnyArray, limit: AnyArray, size: AnyArray, side: int) -> Array:
        return log_gamma_tail(limit + (side < 0), predictor + jnp.log(size), -side)

    def faults(self, count: Any, size: Any, rates: Any, nugget: Any) -> Iterator[str]:
        means = size * rates
        # The variance over the mean: within the fitted rates, and by the latent nugget.
        pearson = np.median(np.mean((count - means) ** 2 / (means + 0.5), axis=1))
        pearson /= np.mean(means / (means + 0.5))
        extra = np.mean(count) * np.expm1(np.quantile(nugget, 0.05))
        if max(pearson - 4 * np.sqrt(3 / len(count)), 1 + extra) > _OVERDISPERSED:
            yield (
                f"The counts are overdispersed: their variance is at least "
                f"{max(pearson, 1 + extra):.1f} times the Poisson's"
                f"{', which the nugget takes up' * bool(extra > pearson - 1)}. Compare family "
                f"negative-binomial by cross-validation."
            )
        zeros = np.exp(-means)
        seen, expected = np.sum(count == 0), zeros.sum(axis=1)
        if seen > expected.mean() + 3 * np.sqrt(
            np.sum(zeros * (1 - zeros), 1).mean() + expected.var()
        ):
            yield (
                f"The fit has too few zeros: it expects {expected.mean():,.0f} among "
                f"{len(count):,} rows, which have {seen:,}. Try family negative-binomial."
            )

    def empirical(self, count: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.log((count + 0.5) / size)

    def variance(self, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        return size * rate

    def above(self, threshold: float, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        return scipy.stats.poisson.sf(threshold, size * rate)

    def draw(self, rng: np.random.Generator, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        # NumPy refuses a mean whose counts would overflow its integers.
        return rng.poisson(np.minimum(size * rate, 1e18))
