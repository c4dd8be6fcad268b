"""Amounts that are often exactly zero, such as catches: a Poisson sum of gammas."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jaxtyping import Array
from numpyro.distributions import Distribution
from scipy import special

from bigspatial_jax.families.dispersed import AbstractDispersed
from bigspatial_jax.families.tails import complement, log_gamma_tail
from bigspatial_jax.runtime.transforms import AnyArray

# Of a series that is summed about its largest term. A tail's terms fall more slowly on one side.
_TERMS, _TAIL_TERMS, _MOST_TERMS = 32, 96, 400


def _terms(centre: Array, sd: Array, count: int = _TERMS) -> tuple[Any, Any]:
    """Whole numbers from one up, along a first axis, that cover a smooth bell; and their stride.

    A sum over every stride-th term, times the stride, is the whole sum to 1 part in 10⁸.
    """
    stride = jnp.maximum(1.0, jnp.floor(0.8 * sd))
    first = jnp.maximum(1.0, jnp.round(centre) - stride * (count // 2 - 2))
    return first + stride * jnp.arange(count).reshape(-1, *[1] * centre.ndim), stride


class Tweedie(AbstractDispersed):
    """With the mean μ = size · exp(η), the variance is dispersion · μ^power.

    `typical` is the mean response: the dispersion has its units to the power 2 − power.
    """

    unsupported = "is negative"
    limits: ClassVar[Mapping[str, tuple[float, float]]] = {"power": (1.0, 2.0)}

    dispersion: Any = 2.0
    power: Any = 1.5
    typical: float = eqx.field(static=True, default=1.0)

    def scaled(self, variances: Sequence[float], means: Sequence[float]) -> Self:
        return type(self)(2 * means[0] ** 0.5, self.power, means[0])

    def default_priors(self) -> dict[str, Distribution]:
        # At the ends the density is spiky, and the series does not converge.
        dispersion = dist.LogNormal(np.log(self.typical) / 2, 2.0 + abs(np.log(self.typical)) / 4)
        return {"dispersion": dispersion, "power": dist.Uniform(1.02, 1.98)}

    def tilt(self, predictor: AnyArray, count: AnyArray, size: AnyArray) -> Array:
        log_mean, p = predictor + jnp.log(size), self.power
        first, second = (jnp.exp(each * log_mean) / each for each in (1 - p, 2 - p))
        return (count * first - second) / self.dispersion

    def normalizer(self, count: AnyArray, size: AnyArray) -> Array:
        """The series of Dunn and Smyth (2005), over the number of gammas in the sum."""
        p, shape = self.power, (2 - self.power) / (self.power - 1)
        amount = jnp.where(count > 0, count, 1.0)
        largest = jax.lax.stop_gradient(amount ** (2 - p) / (self.dispersion * (2 - p)))
        j, stride = _terms(largest, jnp.sqrt(largest * jax.lax.stop_gradient(p - 1)))
        each = shape * jnp.log(amount / (p - 1)) - (1 + shape) * jnp.log(self.dispersion)
        terms = j * (each - jnp.log(2 - p)) - gammaln(j + 1) - gammaln(j * shape)
        return jnp.where(count > 0, jax.nn.logsumexp(terms, 0) + jnp.log(stride / amount), 0.0)

    def log_tail(self, predictor: AnyArray, limit: AnyArray, size: AnyArray, side: int) -> Array:
        """The tail away from the mean is summed over the number of gammas, as the density is."""
        p, shape = self.power, (2 - self.power) / (self.power - 1)
        positive, limit = limit > 0, jnp.where(limit > 0, limit, 1.0)
        log_mean, log_limit = predictor + jnp.log(size), jnp.log(limit)
        log_number = (2 - p) * log_mean - jnp.log(self.dispersion * (2 - p))
        log_point = log_limit - (p - 1) * log_mean - jnp.log(self.dispersion * (p - 1))
        outward, number = jnp.where(positive & (log_limit > log_mean), 1, -1), jnp.exp(log_number)
        largest = jax.lax.stop_gradient(limit ** (2 - p) / (self.dispersion * (2 - p)))
        j, stride = _terms(largest, jnp.sqrt(largest * jax.lax.stop_gradient(p - 1)), _TAIL_TERMS)

        # A gradient would otherwise keep every node of every term.
        @jax.checkpoint
        def add(total: Array, j: Array) -> tuple[Array, None]:
            tail = log_gamma_tail(j * shape, log_point, outward)
            return jnp.logaddexp(total, j * log_number - gammaln(j + 1) + tail), None

        series = jax.lax.scan(add, jnp.full(log_point.shape, -1e300), j)[0] + jnp.log(stride)
        outer = jnp.where(outward < 0, positive * jax.nn.softplus(series), series) - number
        return jnp.where(outward == side, outer, complement(outer))

    def precision(self, size: AnyArray) -> Any:
        return 1 / self.dispersion

    def supported(self, count: np.ndarray) -> np.ndarray:
        return count >= 0

    def empirical(self, count: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.log((count + 0.1 * self.typical) / size)

    def _gammas(self, mean: np.ndarray) -> tuple[np.ndarray, Any, np.ndarray]:
        """Their expected number, and the shape and scale of each."""
        p = self.power
        scale = self.dispersion * (p - 1) * mean ** (p - 1)
        return mean ** (2 - p) / (self.dispersion * (2 - p)), (2 - p) / (p - 1), scale

    def variance(self, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        return self.dispersion * (size * rate) ** self.power

    def above(self, threshold: float, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        number, shape, scale = self._gammas(size * rate)
        some = np.where(threshold < 0, 1.0, -np.expm1(-number))
        if np.all(threshold <= 0):
            return some
        # Near a power of one, each gamma is all but constant, and the terms have a sharp edge.
        stride = np.maximum(1.0, np.floor(0.7 * np.sqrt(number * (self.power - 1))))
        total, first = 0.0, np.maximum(1.0, np.round(number - 7 * np.sqrt(number)))
        for j in (first + k * stride for k in range(_MOST_TERMS)):
            chance = np.exp(special.xlogy(j, number) - number - special.gammaln(j + 1))
            if np.all((chance < 1e-12) & (j > number)):
                break
            total = total + chance * special.gammaincc(j * shape, np.abs(threshold) / scale)
        return np.where(threshold <= 0, some, np.minimum(stride * total, 1.0))

    def draw(self, rng: np.random.Generator, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        number, shape, scale = self._gammas(size * rate)
        return rng.gamma(shape * rng.poisson(np.minimum(number, 1e18)), scale)
