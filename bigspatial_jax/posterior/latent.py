"""Counts and presences: g(rate) = xᵀβ + w(s) + ε(s) (Banerjee et al. 2008, section 2.5).

The rows at one site share its ε, whose variance is the nugget. The approximation applies to w + ε.
"""

from collections.abc import Iterator, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bigspatial_jax.approximation.gram import Sites
from bigspatial_jax.approximation.kriging import Conditioned
from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.approximation.process import SplitProcess
from bigspatial_jax.approximation.sweeps import Schedule
from bigspatial_jax.approximation.transport import Effects, Surrogate, Transport
from bigspatial_jax.approximation.weights import Weights
from bigspatial_jax.data.observations import Observations, Rows
from bigspatial_jax.families.base import AbstractFamily
from bigspatial_jax.posterior import predictive
from bigspatial_jax.posterior.covariance_model import AbstractCovarianceModel
from bigspatial_jax.posterior.draws import Draws, draw_count, picked
from bigspatial_jax.posterior.parameters import ParameterSpace, Values
from bigspatial_jax.posterior.trend import Trend

# The names of a draw's latent effects among its values.
WEIGHTS, RESIDUAL = "latent_weights", "latent_residual"
# Relative to the variance: without a nugget, a smooth process at close sites is singular.
_JITTER = 1e-8
# A field that is known without noise screens so well that kriging needs few sites: near, and far.
_KRIGING_SITES = (48, 16)

Frame = tuple[Transport, Array, Values]


class LatentModel(eqx.Module):
    """The joint density of the covariance parameters and the whitened effects."""

    space: ParameterSpace
    covariance: AbstractCovarianceModel
    family: AbstractFamily
    plan: Plan
    schedule: Schedule
    covariates: Float[Array, "rows p"]
    offset: Float[Array, " rows"]
    count: Float[Array, " rows"]
    size: Float[Array, " rows"]
    site_of: Int[Array, " rows"]

    def __init__(
        self,
        space: ParameterSpace,
        covariance: AbstractCovarianceModel,
        family: AbstractFamily,
        trend: Trend,
        data: Observations,
        plan: Plan,
    ) -> None:
        self.space, self.covariance, self.family, self.plan = space, covariance, family, plan
        self.schedule = Schedule(plan)
        self.covariates = jnp.asarray(data.rows.covariates @ trend.scale)
        self.offset = jnp.asarray(data.rows.covariates @ trend.mean)
        self.count, self.size = jnp.asarray(data.response), jnp.asarray(data.rows.size)
        self.site_of = jnp.asarray(data.site_numbers())

    def _sites(self, values: Values) -> tuple[SplitProcess, Sites]:
        process, coords = self.plan.process(self.covariance.build(values)), self.plan.coords
        local, basis = process.at(coords)
        noise = jax.vmap(self.covariance.nugget(values))(coords) + _JITTER * process.variance(local)
        return process, Sites(local, noise, noise, basis if process.n_knots else None)

    def _quadratic(self, family: AbstractFamily, predictor: Array, near: Effects) -> Surrogate:
        slope, curvature = family.derivatives(predictor + self.offset, self.count, self.size)
        return Surrogate(curvature, slope + curvature * predictor, near)

    def first_guide(self) -> Surrogate:
        """The log-likelihood's expansion about each row's own count."""
        predictor = self.family.empirical(np.asarray(self.count), np.asarray(self.size))
        k = len(self.plan.knots) + self.covariates.shape[1]
        near = jnp.zeros(k), jnp.zeros((*self.schedule.shape, 1))
        return eqx.filter_jit(LatentModel._quadratic)(
            self, self.family, predictor - self.offset, near
        )

    def frame(self, position: Array, guide: Surrogate) -> Frame:
        """The whitening at these parameters, their part of the log-density, and the family's."""
        values, log_prior = self.space.constrain(position)
        process, sites = self._sites(values)
        features = self.covariates
        if sites.basis is not None:
            features = jnp.concatenate([sites.basis[self.site_of], features], axis=1)
        regressions = self.schedule.regressions(process, sites)
        slots = self.schedule.slot_of[self.site_of]
        transport = Transport(self.schedule, regressions, features, slots, guide)
        own = {name: values[name] for name in self.family.default_priors()}
        return transport, log_prior + transport.log_determinant(), own

    def log_density(self, frame: Frame, standard: Array) -> tuple[Array, tuple[Effects, Array]]:
        """At whitened effects; and the effects themselves, with each row's predictor."""
        latent = frame[0](standard)
        kernel = self.family.at(frame[2]).kernel(
            latent.predictor + self.offset, self.count, self.size
        )
        prior = -0.5 * (jnp.sum(latent.weights**2) + jnp.sum(latent.innovations**2))
        effects = latent.weights, latent.residual
        return frame[1] + prior + kernel.sum(), (effects, latent.predictor)

    def whiten(self, frame: Frame, effects: Effects) -> Array:
        """The whitened form of some effects."""
        return frame[0].inverse(effects)

    def guide_at(self, frame: Frame, predictor: Array) -> Surrogate:
        """The log-likelihood's expansion about one draw."""
        return self._quadratic(
            self.family.at(frame[2]), predictor, (frame[0].mean.weights, frame[0].mean.residual)
        )

    def kept(self, effects: Effects) -> dict[str, Array]:
        """What prediction needs of a draw. Single precision is far finer than the jitter."""
        residual = effects[1].ravel()[self.schedule.slot_of]
        return {WEIGHTS: effects[0], RESIDUAL: residual.astype(np.float32)}

    def coefficients(self, effects: Effects) -> Array:
        """The trend's z."""
        return effects[0][len(self.plan.knots) :]

    def condition(self, values: Values) -> tuple[None, Conditioned]:
        """One draw, as if its field had been observed and its weights were certain."""
        process, sites = self._sites(values)
        weights, field = values[WEIGHTS], values[RESIDUAL].astype(float)
        if sites.basis is not None:
            field += sites.basis @ weights[: process.n_knots]
        columns = jnp.c_[jnp.zeros((len(field), self.covariates.shape[1])), field]
        certain = Weights(weights, 1e100 * jnp.eye(len(weights)))
        return None, Conditioned(process, sites.noise, columns, certain)


def marginals(
    model: LatentModel, trend: Trend, parameters: Sequence[Values], new: Rows, latent: bool
) -> Iterator[tuple[Int[np.ndarray, " rows"], predictive.Components, predictive.Components]]:
    """As `predictive.marginals`, for the predictor η."""
    kriging = model.plan.kriging(new.sites, *_KRIGING_SITES)
    # There are hundreds of draws, so their states are made anew for each batch and not kept.
    return predictive.kriged(
        model, trend, parameters, new, latent, kriging, lambda: predictive.states(model, parameters)
    )


map_draws = predictive.map_draws


def spread_draws(effects: Draws, count: int) -> list[Values]:
    """At most `count` of the draws that were kept whole, evenly from all the chains."""
    return picked(effects, np.unique(np.linspace(0, draw_count(effects) - 1, count).round()))
