"""Distributions of counts given a predictor η and a size: the number of trials, or the exposure."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import special, stats

from bigspatial_jax.transforms import AnyArray


class AbstractFamily(eqx.Module):
    """The mean count is size × rate(η). All methods work elementwise, and but two on the host."""

    @abc.abstractmethod
    def kernel(self, predictor: AnyArray, count: AnyArray, size: AnyArray) -> Array:
        """The part of the log-probability that depends on η."""

    @abc.abstractmethod
    def log_constant(self, count: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The rest of it."""

    @abc.abstractmethod
    def rate(self, predictor: np.ndarray) -> np.ndarray:
        """The inverse of the link."""

    @abc.abstractmethod
    def link(self, rate: np.ndarray) -> np.ndarray:
        """η for a rate; infinite for a rate at or beyond its limits."""

    @abc.abstractmethod
    def empirical(self, count: np.ndarray, size: np.ndarray) -> np.ndarray:
        """A finite η that nearly explains each count."""

    @abc.abstractmethod
    def variance(self, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Of a count."""

    @abc.abstractmethod
    def above(self, threshold: float, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The chance of a count above the threshold."""

    @abc.abstractmethod
    def draw(self, rng: np.random.Generator, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Counts."""

    def derivatives(
        self, predictor: AnyArray, count: AnyArray, size: AnyArray
    ) -> tuple[Array, Array]:
        """The kernel's slope in η, and minus its curvature."""
        slope = jax.grad(lambda at: self.kernel(at, count, size).sum())
        first, second = jax.jvp(slope, (predictor,), (jnp.ones_like(predictor),))
        return first, jnp.maximum(-second, 0.0)


class Binomial(AbstractFamily):
    """Successes in `size` trials, with the logit link or the `probit`."""

    probit: bool = eqx.field(static=True, default=False)

    def kernel(self, predictor: AnyArray, count: AnyArray, size: AnyArray) -> Array:
        if not self.probit:
            return count * predictor - size * jax.nn.softplus(predictor)
        log_cdf = jax.scipy.special.log_ndtr
        return count * log_cdf(predictor) + (size - count) * log_cdf(-predictor)

    def log_constant(self, count: np.ndarray, size: np.ndarray) -> np.ndarray:
        return -np.log1p(size) - special.betaln(count + 1, size - count + 1)

    def rate(self, predictor: np.ndarray) -> np.ndarray:
        return (special.ndtr if self.probit else special.expit)(predictor)

    def link(self, rate: np.ndarray) -> np.ndarray:
        return (special.ndtri if self.probit else special.logit)(np.clip(rate, 0.0, 1.0))

    def empirical(self, count: np.ndarray, size: np.ndarray) -> np.ndarray:
        return self.link((count + 0.5) / (size + 1))

    def variance(self, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        return size * rate * (1 - rate)

    def above(self, threshold: float, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        return stats.binom.sf(threshold, size, rate)

    def draw(self, rng: np.random.Generator, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        return rng.binomial(size.astype(int), rate)


class Poisson(AbstractFamily):
    """Events in an exposure of `size`, with the log link."""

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
        return stats.poisson.sf(threshold, size * rate)

    def draw(self, rng: np.random.Generator, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        # NumPy refuses a mean whose counts would overflow its integers.
        return rng.poisson(np.minimum(size * rate, 1e18))


def family_named(name: str, link: str | None) -> AbstractFamily | None:
    """None for the Gaussian, whose latent effects are integrated out."""
    return {"binomial": Binomial(link == "probit"), "poisson": Poisson()}.get(name)
