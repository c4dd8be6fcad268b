"""The Gaussian spatial regression y = Xβ + w(s) + ε, with β and w integrated out."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bigspatial_jax.approximation.gram import Gram
from bigspatial_jax.approximation.kriging import Conditioned
from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.approximation.process import SplitProcess
from bigspatial_jax.approximation.weights import integrate_weights
from bigspatial_jax.covariance.base import Local
from bigspatial_jax.data.observations import Observations
from bigspatial_jax.posterior.covariance_model import AbstractCovarianceModel
from bigspatial_jax.posterior.knot_prior import KnotPrior
from bigspatial_jax.posterior.parameters import ParameterSpace, Values
from bigspatial_jax.posterior.repeats import Repeats
from bigspatial_jax.posterior.trend import Trend, prior_sds
from bigspatial_jax.runtime.transforms import AnyArray

# Added to the noise, relative to the residual variance. Noise-free smooth data would otherwise
# drive the nugget down until the factorisation fails.
_NOISE_FLOOR = 1e-10


def noise_floor(data: Observations) -> Float[np.ndarray, " rows"]:
    """The least noise variance of each row."""
    variances = np.array([each.scales().variance for each in data.by_response()])
    return _NOISE_FLOOR * variances[data.rows.response_of]


def trend_columns(data: Observations, trend: Trend) -> Float[np.ndarray, "rows columns"]:
    """The covariates of the trend's z, and then the response less the trend's prior mean."""
    covariates = data.rows.covariates
    return np.c_[covariates @ trend.scale, data.response - covariates @ trend.mean]


class GaussianModel(eqx.Module):
    """The posterior density of the covariance parameters, as a target for inference.

    The variance of ε is the nugget plus each row's known variance. `plan` is prepared for the
    distinct sites of the data. With a `knot_prior`, the knots are not the plan's: they are the
    first `n_knots` of the values called `knots`, which are points of the prior's unit cube.
    """

    space: ParameterSpace
    covariance: AbstractCovarianceModel
    plan: Plan
    values: Float[Array, "rows columns"]
    known_variance: Float[Array, " rows"]
    site_of: Int[Array, " rows"] | None
    repeats: Repeats | None
    knot_prior: KnotPrior | None
    spreads: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        space: ParameterSpace,
        covariance: AbstractCovarianceModel,
        trend: Trend,
        data: Observations,
        plan: Plan,
        knot_prior: KnotPrior | None = None,
    ) -> None:
        self.knot_prior, self.spreads = knot_prior, trend.spreads
        self.space, self.covariance, self.plan = space, covariance, plan
        self.values = jnp.asarray(trend_columns(data, trend))
        self.known_variance = jnp.asarray(data.rows.known_variance + noise_floor(data))
        site_of = data.distinct_sites()[1]
        self.site_of = None if site_of is None else jnp.asarray(site_of)
        self.repeats = None if site_of is None else Repeats(site_of)

    def __call__(self, position: Float[Array, " dimension"]) -> tuple[Array, tuple[Array, ...]]:
        """The log posterior, and the conditional mean and precision factor of the trend's z."""
        values, log_prior = self.space.constrain(position)
        log_likelihood, state = self.condition(values)
        return log_prior + log_likelihood, tuple(state.weights.last(self.values.shape[1] - 1))

    def with_plan(self, plan: Plan) -> "GaussianModel":
        """The same model under another plan for the same sites."""
        return eqx.tree_at(lambda model: model.plan, self, plan)

    def with_knots(self, knots: AnyArray, count: AnyArray) -> "GaussianModel":
        """The same model, given random knots."""
        fixed = self.space.fixed | {"knots": knots, "n_knots": count}
        return eqx.tree_at(
            lambda model: model.space, self, ParameterSpace(self.space.priors, fixed)
        )

    def knots(self, values: Values) -> tuple[Float[Array, "knots e"], Array | None]:
        """The knots as sites; and if they are random, how many of them are in use."""
        if self.knot_prior is None:
            return self.plan.knots, None
        return self.knot_prior.sites(values["knots"], self.plan.coords), values["n_knots"]

    def condition(self, values: Values) -> tuple[Float[Array, ""], Conditioned]:
        """The marginal log-likelihood at these parameters, and what prediction needs."""
        process, local, noise, columns, within = self.at_sites(values)
        gram = self.plan.gram(process, noise, columns, local).with_repeats(within)
        if self.spreads:
            gram = gram.with_prior(jnp.asarray(prior_sds(self.spreads, values)))
        log_likelihood, weights = integrate_weights(gram, len(self.values))
        return log_likelihood, Conditioned(process, noise, columns, weights)

    def at_sites(self, values: Values) -> tuple[SplitProcess, Local, Array, Array, Gram | None]:
        """The process, the sites as it sees them, and all that `pooled` gives."""
        covariance, noise = self.covariance.with_nugget(values)
        process = self.plan.process(covariance, *self.knots(values))
        # Together, so that a basis that they share is evaluated once.
        both = process.covariance, noise
        local, nugget = self.plan.at_sites(lambda f, site: (f[0].localize(site), f[1](site)), both)
        return process, local, *self.pooled(nugget, self.values)

    def pooled(self, nugget: Float[Array, " n"], values: Array) -> tuple[Array, Array, Gram | None]:
        """From each site's nugget and each row's values to each site's noise and values.

        The last result is the Gram matrix of any repeats about their site's values.
        """
        if self.repeats is None:
            return nugget + self.known_variance, values, None
        return self.repeats.pool(nugget[self.site_of] + self.known_variance, values)
