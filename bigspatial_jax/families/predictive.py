"""Predictive distributions of rates and counts, given a mixture of Gaussians for the predictor."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri, roots_hermitenorm

from bigspatial_jax.families.mixture import Mixture, PerSite
from bigspatial_jax.families.rescaled import SCALES
from bigspatial_jax.runtime.devices import numerics

_NODES, _WEIGHTS = roots_hermitenorm(24)
_SIMULATED = 2000
# Of the simulated counts that are in memory at once.
SITES_AT_ONCE = 4096


def _in_turn(count: int, components: int) -> np.ndarray:
    return np.arange(-(-count // components) * components) % components


def _expected(mixture: Mixture, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """By Gauss-Hermite quadrature in each component. The function may add a leading axis."""
    sds = np.sqrt(mixture.variances)
    terms = (function(mixture.means + node * sds).mean(axis=-2) for node in _NODES)
    return sum(weight * term for weight, term in zip(_WEIGHTS, terms, strict=True)) / _WEIGHTS.sum()


@dataclass(frozen=True)
class Rates:
    """The chance of a success, or the events in a unit of exposure."""

    predictor: Mixture
    # An `AbstractFamily`. Any estimated field has a row for each component.
    family: Any

    @cached_property
    def _moments(self) -> tuple[PerSite, PerSite]:
        """The mean and the sd."""
        if self.family.has_log_link():
            lognormals = Mixture(*SCALES["log"].moments(*self.predictor))
            return lognormals.mean(), lognormals.sd()
        centre = self.family.rate(self.predictor.means).mean(axis=0)

        def powers(predictor: np.ndarray) -> np.ndarray:
            apart = self.family.rate(predictor) - centre
            return np.stack([apart, apart**2])

        first, second = _expected(self.predictor, powers)
        return centre + first, np.sqrt(np.maximum(second - first**2, 0.0))

    def mean(self) -> PerSite:
        return self._moments[0]

    def sd(self) -> PerSite:
        return self._moments[1]

    def spread(self, count: int) -> Float[np.ndarray, "simulated sites"]:
        """At least so many rates: every component in turn, at evenly spread quantiles."""
        means, variances = self.predictor
        which = _in_turn(count, len(means))
        normal = ndtri((np.arange(len(which)) + 0.5) / len(which))
        return self.family.rate(means[which] + np.sqrt(variances)[which] * normal[:, None])

    def quantile(self, probability: float) -> PerSite:
        return self.family.rate(self.predictor.quantile(probability))

    def exceedance(self, threshold: float) -> PerSite:
        return self.predictor.exceedance(float(self.family.link(np.asarray(threshold))))


@dataclass(frozen=True)
class Counts:
    """A new count, of a `size` of trials or exposure. Quantiles and CRPS are by simulation."""

    rates: Rates
    size: PerSite

    def mean(self) -> PerSite:
        return self.size * self.rates.mean()

    def sd(self) -> PerSite:
        family = self.rates.family
        within = _expected(
            self.rates.predictor, lambda at: family.variance(family.rate(at), self.size)
        )
        return np.sqrt(within + (self.size * self.rates.sd()) ** 2)

    @cached_property
    def _turns(self) -> tuple[np.ndarray, Any]:
        """The component of each simulated count, and the family with a row for each."""
        family, components = self.rates.family, len(self.rates.predictor.means)
        which = _in_turn(_SIMULATED, components)
        return which, family.at({n: getattr(family, n)[which] for n in family.default_priors()})

    @cached_property
    def _rates(self) -> Float[np.ndarray, "simulated sites"]:
        return self.rates.spread(_SIMULATED)

    @cached_property
    def _sorted(self) -> Float[np.ndarray, "simulated sites"]:
        with np.errstate(divide="ignore"):
            counts = self._turns[1].draw(np.random.default_rng(0), self._rates, self.size)
        return np.sort(np.ascontiguousarray(counts.T, dtype=float)).T

    def quantile(self, probability: float | PerSite) -> PerSite:
        ranks = np.maximum(np.ceil(np.multiply(probability, len(self._sorted))).astype(int) - 1, 0)
        return self._sorted[ranks, np.arange(self._sorted.shape[1])]

    def exceedance(self, threshold: float | PerSite) -> PerSite:
        with np.errstate(divide="ignore", invalid="ignore"):
            found = self._turns[1].above(threshold, self._rates, self.size).mean(axis=0)
        return np.where(self.size > 0, found, threshold < 0)

    def crps(self, observed: PerSite) -> PerSite:
        """E|X − y| − ½ E|X − X′|. For one trial it is the Brier score."""
        return np.abs(self._sorted - observed).mean(axis=0) - self.half_spread()

    def half_spread(self) -> PerSite:
        """½ E|X − X′|."""
        n = len(self._sorted)
        return (2 * np.arange(n) - n + 1) @ self._sorted / (n * (n - 1))

    def log_score(self, observed: PerSite) -> PerSite:
        """Minus the log-probability of the observed count."""
        family = self.rates.family
        start = family.empirical(observed, self.size)
        with numerics():
            kernel = _log_mean_kernel(family, *self.rates.predictor, observed, self.size, start)
        return -np.asarray(kernel) - family.log_constant(observed, self.size)


@eqx.filter_jit
def _log_mean_kernel(
    family: Any,
    means: np.ndarray,
    variances: Any,
    count: PerSite,
    size: PerSite,
    start: PerSite,
) -> Array:
    """By quadrature about each integrand's mode, since a large count makes it very narrow."""
    variances = jnp.maximum(variances, 1e-12)

    def newton(at: Array, limit: Array) -> tuple[Array, None]:
        slope, curvature = family.derivatives(at, count, size)
        step = (slope * variances + means - at) / (curvature * variances + 1)
        return at + jnp.clip(step, -limit, limit), None

    # Ever shorter steps cannot cycle.
    mode = jax.lax.scan(newton, start + 0 * means, 4 * 0.9 ** jnp.arange(30))[0]
    narrowing = 1 / jnp.sqrt(family.derivatives(mode, count, size)[1] * variances + 1)

    def add(total: Array, rule: tuple[Array, Array]) -> tuple[Array, None]:
        node, weight = rule
        at = mode + node * narrowing * jnp.sqrt(variances)
        term = family.tilt(at, count, size) + 0.5 * (node**2 - (at - means) ** 2 / variances)
        return jnp.logaddexp(total, term + jnp.log(weight * narrowing)), None

    rules = _NODES, _WEIGHTS / _WEIGHTS.sum()
    total = jax.lax.scan(add, jnp.full(means.shape, -jnp.inf), rules)[0]
    return jax.nn.logsumexp(total + family.normalizer(count, size), axis=0) - np.log(len(means))
