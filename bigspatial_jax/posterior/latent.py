"""Counts and presences: g(rate) = xᵀβ + w(s) + ε(s) (Banerjee et al. 2008, section 2.5).

The rows at one site share its ε, whose variance is the nugget. The approximation applies to w + ε.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bigspatial_jax.approximation.gram import Sites
from bigspatial_jax.approximation.kriging import Conditioned
from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.approximation.process import SplitProcess
from bigspatial_jax.approximation.sweeps import Regressions, Schedule
from bigspatial_jax.approximation.transport import Effects, Surrogate, Transport
from bigspatial_jax.approximation.weights import Weights
from bigspatial_jax.data.observations import Observations, Rows
from bigspatial_jax.families.base import AbstractLikelihood
from bigspatial_jax.geometry.sites import distinct
from bigspatial_jax.posterior import predictive
from bigspatial_jax.posterior.covariance_model import AbstractCovarianceModel
from bigspatial_jax.posterior.draws import Draws, draw_count, picked
from bigspatial_jax.posterior.measurements import Measurements
from bigspatial_jax.posterior.parameters import ParameterSpace, Values
from bigspatial_jax.posterior.trend import Trend, prior_sds
from bigspatial_jax.runtime import fenced

# The names of a draw's latent effects among its values.
WEIGHTS, RESIDUAL = "latent_weights", "latent_residual"
# Relative to the variance: without a nugget, a smooth process at close sites is singular.
_JITTER = 1e-8
# A field that is known without noise screens so well that kriging needs few sites: near, and far.
_KRIGING_SITES = (48, 16)

# The whitening, the parameters' part of the log-density, and the rows' likelihood.
Frame = tuple[Transport, Array, Measurements]


class Prior(NamedTuple):
    """All that the parameters decide: the effects' prior, and the family's own values and noise.

    `log_density` is that of the parameters, with the part of the likelihood that has no η in it.
    """

    regressions: Regressions
    features: Float[Array, "rows k"]
    own: Values
    noise: Float[Array, " rows"] | None
    log_density: Float[Array, ""]


class LatentModel(eqx.Module):
    """The joint density of the covariance parameters and the whitened effects."""

    space: ParameterSpace
    covariance: AbstractCovarianceModel
    measurements: Measurements
    plan: Plan
    schedule: Schedule
    covariates: Float[Array, "rows p"]
    offset: Float[Array, " rows"]
    site_of: Int[Array, " rows"]
    slots: Int[Array, " rows"]
    floor: Float[Array, ""]
    spreads: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        space: ParameterSpace,
        covariance: AbstractCovarianceModel,
        family: AbstractLikelihood,
        trend: Trend,
        data: Observations,
        plan: Plan,
    ) -> None:
        self.space, self.covariance, self.plan, self.spreads = (
            space,
            covariance,
            plan,
            trend.spreads,
        )
        self.measurements, self.schedule = Measurements.of(family, data), Schedule(plan)
        self.covariates = jnp.asarray(data.rows.covariates @ trend.scale)
        self.offset = jnp.asarray(data.rows.covariates @ trend.mean)
        self.site_of = jnp.asarray(site_of := data.site_numbers())
        self.slots = jnp.asarray(np.asarray(self.schedule.slot_of)[site_of])
        self.floor = jnp.asarray(_JITTER * data.scales().variance)

    @property
    def family(self) -> AbstractLikelihood:
        return self.measurements.family

    def _sites(self, values: Values) -> tuple[SplitProcess, Sites]:
        """The sites' values are their nuggets, whether or not those are part of the field."""
        process = self.plan.process(self.covariance.build(values))
        both = process.covariance, self.covariance.nugget(values)
        local, nugget = fenced(
            lambda *both: both,
            *self.plan.at_sites(lambda f, at: (f[0].localize(at), f[1](at)), both),
        )
        noise = _JITTER * process.variance(local) + (not self.family.noise_is_nugget) * nugget
        return process, Sites(
            local, noise, nugget, process.basis(local) if process.n_knots else None
        )

    def prior(self, position: Array) -> Prior:
        """At a position of the parameters."""
        values, log_prior = self.space.constrain(position)
        process, sites = self._sites(values)
        features = self.covariates * (prior_sds(self.spreads, values) if self.spreads else 1.0)
        if sites.basis is not None:
            features = jnp.concatenate([sites.basis[self.site_of], features], axis=1)
        own = {name: values[name] for name in self.family.default_priors()}
        noise = sites.values[self.site_of] + self.floor if self.family.noise_is_nugget else None
        log_prior += self.measurements.at(own, noise).normalizer()
        return Prior(self.schedule.regressions(process, sites), features, own, noise, log_prior)

    def expanded(self, measured: Measurements, predictor: Array, near: Effects) -> Surrogate:
        """A guide about a predictor. It is for a precision of one, so any family can scale it."""
        slope, curvature = (
            v / measured.precision() for v in measured.derivatives(predictor + self.offset)
        )
        return Surrogate(curvature, slope + curvature * predictor, near)

    def no_effects(self) -> Effects:
        """Zeros."""
        k = len(self.plan.knots) + self.covariates.shape[1]
        return jnp.zeros(k), jnp.zeros((*self.schedule.shape, 1))

    def first_guide(self) -> Surrogate:
        """The log-likelihood's expansion about each row's own count."""
        predictor = self.measurements.empirical() - self.offset
        return eqx.filter_jit(LatentModel.expanded)(
            self, self.measurements, predictor, self.no_effects()
        )

    def frame(self, position: Array, guide: Surrogate) -> Frame:
        """At these parameters."""
        prior = self.prior(position)
        measured = self.measurements.at(prior.own, prior.noise)
        precision = measured.precision()
        guide = Surrogate(precision * guide.curvature, precision * guide.slope, guide.near)
        transport = Transport(self.schedule, prior.regressions, prior.features, self.slots, guide)
        return transport, prior.log_density + transport.log_determinant(), measured

    def log_density(self, frame: Frame, standard: Array) -> tuple[Array, tuple[Effects, Array]]:
        """At whitened effects; and the effects themselves, with each row's predictor."""
        latent = frame[0](standard)
        kernel = frame[2].tilt(latent.predictor + self.offset)
        prior = -0.5 * (jnp.sum(latent.weights**2) + jnp.sum(latent.innovations**2))
        effects = latent.weights, latent.residual
        return frame[1] + prior + kernel.sum(), (effects, latent.predictor)

    def whiten(self, frame: Frame, effects: Effects) -> Array:
        """The whitened form of some effects."""
        return frame[0].inverse(effects)

    def guide_at(self, frame: Frame, predictor: Array) -> Surrogate:
        """The log-likelihood's expansion about one draw."""
        mean: Any = frame[0].mean
        return self.expanded(frame[2], predictor, (mean.weights, mean.residual))

    def centring_guide(self, frame: Frame, predictor: Array, present: Surrogate) -> Surrogate:
        """From one draw. The mean of these gives a guide that is centred on the posterior mean.

        That of `guide_at` is not, since a row's curvature is correlated with its predictor.
        """
        met, mean = self.guide_at(frame, predictor), frame[0].mean
        assert mean is not None
        surplus = (met.curvature - present.curvature) * (predictor - mean.predictor)
        return Surrogate(met.curvature, met.slope - surplus, met.near)

    def kept(self, effects: Effects) -> dict[str, Array]:
        """What prediction needs of a draw. Single precision is far finer than the jitter."""
        residual = effects[1].ravel()[self.schedule.slot_of]
        return {WEIGHTS: effects[0], RESIDUAL: residual.astype(np.float32)}

    def coefficients(self, effects: Effects) -> Array:
        """The trend's z, in units of its prior sds."""
        return effects[0][len(self.plan.knots) :]

    def condition(self, values: Values) -> tuple[None, Conditioned]:
        """Draws of the effects, as if their fields and their weights had been observed.

        The state has a column of values and of weights for each.
        """
        process, sites = self._sites(values)
        weights, fields = (jnp.atleast_2d(values[name]).T for name in (WEIGHTS, RESIDUAL))
        if sites.basis is not None:
            fields += sites.basis @ weights[: process.n_knots]
        columns = jnp.c_[jnp.zeros((len(fields), self.covariates.shape[1])), fields]
        return None, Conditioned(process, sites.noise, columns, Weights(weights, jnp.zeros(0)))


_condition = eqx.filter_jit(LatentModel.condition)


def predictors(model: LatentModel, values: Values, rows: np.ndarray) -> np.ndarray:
    """η at some fitted rows, nugget and all, for each of the fields in a draw."""
    p, weights = model.covariates.shape[1], np.atleast_2d(values[WEIGHTS])
    fields = np.asarray(_condition(model, values)[1].values)[np.asarray(model.site_of)[rows], p:]
    trend = weights[:, weights.shape[1] - p :] @ np.asarray(model.covariates)[rows].T
    return fields.T + trend + np.asarray(model.offset)[rows]


def shared_nuggets(model: LatentModel, new: Rows) -> predictive.SharedNuggets | None:
    """Which new rows share an ε with each other or with the data. None if it is a row's noise."""
    if model.family.noise_is_nugget:
        return None
    training = np.asarray(model.plan.coords)
    sites, site_of = distinct(np.r_[training, new.sites])
    fitted = np.full(len(sites), -1)
    fitted[site_of[: len(training)]] = np.arange(len(training))
    own = site_of[len(training) :]
    return predictive.SharedNuggets(np.unique(own, return_inverse=True)[1], fitted[own])


def marginals(
    model: LatentModel, trend: Trend, parameters: Sequence[Values], new: Rows, latent: bool
) -> Iterator[tuple[Int[np.ndarray, " rows"], predictive.Components, predictive.Components]]:
    """As `predictive.marginals`, for the predictor η, with a Gaussian for each stored field."""
    return predictive.kriged(
        model,
        trend,
        parameters,
        new,
        latent,
        kriging=predictive.kriging_for(model.plan, new, *_KRIGING_SITES),
        # There are hundreds of draws, so their states are made anew for each batch and not kept.
        each_state=lambda: predictive.states(model, parameters),
        shared=None if latent else shared_nuggets(model, new),
    )


def map_draws(
    model: LatentModel, trend: Trend, parameters: Sequence[Values], new: Rows, *rest: Any
) -> Iterator[tuple[slice, np.ndarray]]:
    """As `predictive.map_draws`, for the predictor η."""
    draw = partial(predictive.map_draws, sizes=_KRIGING_SITES, shared=shared_nuggets(model, new))
    return draw(model, trend, parameters, new, *rest)


def field_count(values: Values) -> int:
    """How many draws of the latent effects go with one draw of the parameters; one if none do."""
    return len(np.atleast_2d(values.get(WEIGHTS, 0.0)))


def with_fields_shuffled(rng: np.random.Generator, values: Values) -> Values:
    """One draw of the parameters, with any draws of its latent effects in a random order."""
    if field_count(values) == 1:
        return values
    order = rng.permutation(field_count(values))
    return values | {name: values[name][order] for name in (WEIGHTS, RESIDUAL)}


def in_units(trend: Trend, effects: Draws) -> Draws:
    """With the trend's z for its standard normal weights."""
    if not trend.spreads:
        return effects
    weights, sds = effects[WEIGHTS].copy(), prior_sds(trend.spreads, effects)
    weights[..., -len(trend.spreads) :] *= sds if weights.ndim == 3 else sds[:, :, None]
    return effects | {WEIGHTS: weights}


def spread_draws(effects: Draws, count: int) -> list[Values]:
    """At most `count` of the draws that were kept whole, evenly from all the chains."""
    return picked(effects, np.unique(np.linspace(0, draw_count(effects) - 1, count).round()))
