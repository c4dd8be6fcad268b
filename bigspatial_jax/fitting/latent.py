"""The scheme for counts: starting the chains, and reading the latent effects that they kept."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.approximation.sweeps import Schedule
from bigspatial_jax.fitting import marginalized
from bigspatial_jax.inference.chains import AbstractSampler, Chains, start_chains
from bigspatial_jax.inference.laplace import Laplace
from bigspatial_jax.inference.latent import LatentGibbs
from bigspatial_jax.inference.target import Point
from bigspatial_jax.latent.sampler import CarriedGibbs
from bigspatial_jax.posterior import Draws, LatentModel, Problem, Result, Scheme, constrained
from bigspatial_jax.posterior.latent import in_units
from bigspatial_jax.runtime.devices import device_count

# Each chain keeps this many values of the field, within these bounds on the number of draws.
_KEPT_VALUES, _FEWEST_KEPT, _MOST_KEPT = 2_000_000, 16, 250
# From so many sites, Laplace's fit takes less time than the warm-up that it saves.
_PRIMED_FROM, _PRIMED_WARMUP = 1000, 75
# In its sds: how far apart the chains start, and half of the first step.
_SCATTER, _STRIDE = 1.5, 0.3


def latent_model(problem: Problem, plan: Plan) -> LatentModel:
    """The target of `LatentGibbs`."""
    model = problem.model(plan)
    assert isinstance(model, LatentModel)
    return model


def begin_latent(problem: Problem, plan: Plan) -> Chains:
    """The chains start scattered: about Laplace's fit if that pays, or else a middling range."""
    options, model = problem.options, latent_model(problem, plan)
    rng, size = np.random.default_rng([options.seed, 2]), (options.chains, problem.space.dimension)
    capacity = int(np.clip(_KEPT_VALUES // len(plan.coords), _FEWEST_KEPT, _MOST_KEPT))
    rooted = np.isin(np.arange(size[1]), problem.space.places().get("nugget", []))
    sampler = LatentGibbs(min(capacity, options.draws or capacity), rooted)
    many = bool(problem.covariance.shrunk())
    if not many and (len(plan.coords) <= _PRIMED_FROM or not size[1]):
        guesses = problem.guesses()
        centre = np.asarray(problem.space.unconstrain(guesses[max(-4, -len(guesses))]))
        return start_chains(
            sampler, model, Point(centre + rng.uniform(-0.5, 0.5, size), None, None)
        )
    marginal, gaussian = marginalized.find_mode(problem, plan)
    field = marginal.gaussian(gaussian.mode.position)
    assert field is not None
    found = field.mode
    measured = model.measurements.at(found.prior.own, found.prior.noise)
    guide = model.expanded(measured, found.top.latent.predictor, found.top.effects)
    positions = _SCATTER * rng.standard_normal(size)
    if not isinstance(gaussian, Laplace):
        sampler = dataclasses.replace(sampler, gaussian=gaussian)
        return _started(sampler, model, positions, guide, np.full((1, 1), _STRIDE), None)
    centre = np.asarray(gaussian.mode.position)
    # The nugget moves on the scale of its sd.
    scale = gaussian.scale * np.where(rooted, np.exp(centre / 2) / 2, 1.0)[:, None]
    carried = CarriedGibbs(dataclasses.replace(sampler, warmup=_PRIMED_WARMUP), scale)
    positions = centre + positions @ gaussian.scale.T
    return _started(carried, model, positions, guide, 2 * _STRIDE * scale)


def _started(
    sampler: AbstractSampler, model: LatentModel, positions: np.ndarray, *shared: Any
) -> Chains:
    each = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (len(positions), *leaf.shape)), shared)
    return start_chains(sampler, model, Point(positions, None, each))


def _begin(problem: Problem, plan: Plan, show: bool) -> tuple[Plan, Chains | Result]:
    if problem.options.method == "mcmc":
        return plan, begin_latent(problem, plan)
    return plan, marginalized.by_laplace(problem, plan, show)


def _laid_out_for(model: LatentModel, chains: Chains) -> LatentModel:
    """The model with its sites in the chains' order, which suits the device that they began on."""
    if (chunk := chains.states.guide.near[1].shape[2]) == model.schedule.shape[1]:
        return model
    schedule = Schedule(model.plan, chunk=chunk)
    laid_out = schedule, schedule.slot_of[model.site_of]
    return eqx.tree_at(lambda own: (own.schedule, own.slots), model, laid_out)


def kept_effects(problem: Problem, chains: Chains) -> Draws:
    """The parameters and latent effects of the draws that were kept whole."""
    kept = {name: each[:, : chains.draws] for name, each in chains.states.kept.items()}
    return in_units(problem.trend, constrained(problem, kept.pop("position")) | kept)


def _target(problem: Problem, model: LatentModel, chains: Chains) -> tuple[LatentModel, int]:
    return _laid_out_for(model, chains), device_count()


def _with_effects(problem: Problem, chains: Chains, result: Result) -> Result:
    return dataclasses.replace(result, effects=kept_effects(problem, chains))


SCHEME = Scheme(
    (LatentGibbs, CarriedGibbs),
    suits=lambda problem: problem.family is not None,
    begin=_begin,
    target=_target,
    finish=_with_effects,
)
