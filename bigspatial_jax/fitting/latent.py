"""The scheme for counts: starting the chains, and reading the latent effects that they kept."""

import dataclasses

import numpy as np

from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.base.errors import RunError
from bigspatial_jax.inference.chains import Chains, start_chains
from bigspatial_jax.inference.latent import LatentGibbs
from bigspatial_jax.inference.target import Point
from bigspatial_jax.posterior import Draws, LatentModel, Problem, Result, Scheme, constrained
from bigspatial_jax.runtime.devices import device_count

# Each chain keeps this many values of the field, within these bounds on the number of draws.
_KEPT_VALUES, _FEWEST_KEPT, _MOST_KEPT = 2_000_000, 16, 250


def latent_model(problem: Problem, plan: Plan) -> LatentModel:
    """The target of `LatentGibbs`."""
    model = problem.model(plan)
    assert isinstance(model, LatentModel)
    return model


def begin_latent(problem: Problem, plan: Plan) -> Chains:
    """The chains start scattered about a middling range."""
    guesses = problem.covariance.guesses(problem.data.scales())
    own = {name: getattr(problem.family, name) for name in problem.likelihood.default_priors()}
    centre = np.asarray(problem.space.unconstrain(guesses[max(-4, -len(guesses))] | own))
    rng = np.random.default_rng([problem.options.seed, 2])
    positions = centre + rng.uniform(-0.5, 0.5, (problem.options.chains, len(centre)))
    capacity = int(np.clip(_KEPT_VALUES // len(plan.coords), _FEWEST_KEPT, _MOST_KEPT))
    rooted = np.isin(np.arange(len(centre)), problem.space.places().get("nugget", []))
    sampler = LatentGibbs(min(capacity, problem.options.draws or capacity), rooted)
    return start_chains(sampler, latent_model(problem, plan), Point(positions, None, None))


def require_same_layout(model: LatentModel, chains: Chains) -> None:
    """The chains hold the field in the order of the sweeps, which suits one kind of device."""
    if chains.states.guide.near[1].shape[1:-1] != tuple(model.schedule.shape):
        raise RunError(
            "This run of counts was begun on another kind of device; go on with it there."
        )


def kept_effects(problem: Problem, chains: Chains) -> Draws:
    """The parameters and latent effects of the draws that were kept whole."""
    kept = {name: each[:, : chains.draws] for name, each in chains.states.kept.items()}
    return constrained(problem, kept.pop("position")) | kept


def _target(problem: Problem, model: LatentModel, chains: Chains) -> tuple[LatentModel, int]:
    require_same_layout(model, chains)
    return model, device_count()


def _with_effects(problem: Problem, chains: Chains, result: Result) -> Result:
    return dataclasses.replace(result, effects=kept_effects(problem, chains))


SCHEME = Scheme(
    LatentGibbs,
    suits=lambda problem: problem.family is not None,
    begin=lambda problem, plan, _: (plan, begin_latent(problem, plan)),
    target=_target,
    finish=_with_effects,
)
