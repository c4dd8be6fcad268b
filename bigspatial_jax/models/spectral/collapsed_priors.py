"""The collapsed sampler's priors: the paper's, or a user's own, or fixed values in their place."""

from collections.abc import Callable
from typing import Any, Self

import blackjax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import Distribution

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.data.observations import Scales
from bigspatial_jax.models.spectral.covariance import SPREAD, SpectralModel
from bigspatial_jax.posterior import Problem
from bigspatial_jax.posterior.parameters import ParameterSpace, Values

FINE, TREND = "fine_variance", "trend_variance"
# Each variance is inverse gamma with shape 1, and this share of its natural unit as the scale.
PRIOR_SCALE = 0.01
_SETTABLE = ("variance", "range", "nugget", FINE, TREND, SPREAD)


class CollapsedModel(SpectralModel):
    """The spectral model, with the two further variances of the collapsed sampler."""

    def default_priors(self, scales: Scales) -> dict[str, Distribution]:
        vague = dist.InverseGamma(1.0, PRIOR_SCALE * scales.variance)
        return super().default_priors(scales) | dict.fromkeys((FINE, TREND), vague)


def own_trend(problem: Problem) -> bool:
    """Whether a coefficient is fixed or has a prior, so that σ²β has no part to play."""
    return bool({*problem.options.fix, *problem.options.priors} & {*problem.trend.names})


class Chosen(eqx.Module):
    """What the user has fixed or given a prior. Every other parameter has the paper's."""

    space: ParameterSpace

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """From a fit's options."""
        space, options = problem.space, problem.options
        priors = {name: space.priors[name] for name in _SETTABLE if name in options.priors}
        fixed = {name: space.fixed[name] for name in _SETTABLE if name in options.fix}
        if "nugget" in fixed and not fixed["nugget"]:
            raise InputError("The collapsed sampler needs a positive nugget.")
        if SPREAD in fixed and jnp.ptp(fixed[SPREAD]):
            raise InputError(f"The collapsed sampler has one {SPREAD}, for all levels.")
        if own_trend(problem):
            if TREND in {*priors, *fixed}:
                raise InputError(f"Set either {TREND} or the coefficients, not both.")
            fixed[TREND] = jnp.ones(())
        return cls(ParameterSpace(priors, fixed))

    def start(self, values: Values) -> Values:
        """These values, moved to where the priors allow."""
        return values | self.space.constrain(self.space.unconstrain(values))[0]

    def log_prior(self, name: str, log_value: Array) -> Array:
        """The density of a parameter's logarithm under the user's prior."""
        prior = self.space.priors[name]
        value = jnp.broadcast_to(jnp.exp(log_value), prior.shape())
        density = jnp.where(prior.support(value), prior.log_prob(value), -jnp.inf)
        return density.ravel()[0] + log_value

    def variance(
        self, key: PRNGKeyArray, name: str, now: Array, unit: Any, count: int, squares: Array
    ) -> Array:
        """A variance, given the sum of `squares` of so many normal values that have it.

        The spread alone is an sd, both as it is given and as it is returned.
        """
        power = 2 if name == SPREAD else 1
        if name in self.space.fixed:
            return now
        if name not in self.space.priors:
            drawn = (PRIOR_SCALE * unit + squares / 2) / jax.random.gamma(key, 1 + count / 2)
            return drawn ** (1 / power)

        def log_density(at: Array) -> Array:
            misfit = count * power * at + squares * jnp.exp(-power * at)
            return self.log_prior(name, at) - 0.5 * misfit

        return jnp.exp(_slice(key, log_density, jnp.log(now)))


def _slice(key: PRNGKeyArray, log_density: Callable[[Array], Array], now: Array) -> Array:
    kernel = blackjax.coordinate_slice(lambda at: log_density(at[0]))
    return kernel.step(key, kernel.init(now[None]))[0].position[0]
