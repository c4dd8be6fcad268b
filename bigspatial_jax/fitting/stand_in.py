"""Trajectories on a cheap stand-in for the posterior, each of which the true one then judges.

The stand-in is in single precision, and has any basis tabulated. Its kernel is reversible, so one
Metropolis test of the two densities' ratio keeps the posterior exact (Liu 2001, section 9.4.3).
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.proposal import static_binomial_sampling
from jaxtyping import Array, PRNGKeyArray, PyTree

from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.approximation.tuning import Tuning, choose_tuning
from bigspatial_jax.inference.chains import AbstractSampler, Chains, Record
from bigspatial_jax.inference.laplace import AbstractGaussian
from bigspatial_jax.inference.optimize import evaluate_on_host
from bigspatial_jax.inference.target import Point, Target, evaluate
from bigspatial_jax.inference.whitened import Whitened, place
from bigspatial_jax.posterior import GaussianModel, Problem
from bigspatial_jax.posterior.gaussian import noise_floor
from bigspatial_jax.runtime import device_count

# Times the usual floor of the noise, so that rounding does not stop a factorisation.
_FLOOR = 1e4
# In nats: the stand-in's error at some draws, beyond which too many trajectories would be refused.
_WORST_ERROR, _DRAWS = 0.5, 4


class Corrected(AbstractSampler):
    """Steps take the true target and its stand-in; `init` needs only the first.

    A state is that of `sampler`, the true point, and by how much the stand-in is lower there.
    """

    sampler: Whitened

    @property
    def name(self) -> str:
        return self.sampler.name

    @property
    def warmup(self) -> int:
        return self.sampler.warmup

    def init(self, target: Target, point: Point) -> PyTree:
        true = evaluate_on_host(target, place(self.sampler.gaussian, point.position))[0]
        return self.sampler.init(target, point), true, jnp.zeros(())

    def step(
        self, key: PRNGKeyArray, target: Any, state: PyTree, iteration: Array
    ) -> tuple[PyTree, Record]:
        (true, cheap), (move_key, test_key) = target, jax.random.split(key)
        moved, record = self.sampler.step(move_key, cheap, state[0], iteration)
        point = evaluate(true, record.point.position)
        error = point.log_density - record.point.log_density
        state, (_, rate, _) = static_binomial_sampling(
            test_key, jnp.nan_to_num(error - state[2], nan=-np.inf), state, (moved, point, error)
        )
        both = {"acceptance_rate": rate * record.statistics["acceptance_rate"]}
        return state, Record(state[1], record.statistics | both)


def stand_in(problem: Problem, model: GaussianModel, tuning: Tuning) -> GaussianModel:
    """The model in single precision."""
    plan = model.plan.retuned(tuning).in_float32()
    covariance, sites = model.covariance.tabulated(jnp.r_[plan.coords, plan.knots])
    noise = model.known_variance + _FLOOR * noise_floor(problem.data)
    return eqx.tree_at(
        lambda m: (m.covariance, m.known_variance, m.plan.coords, m.plan.knots),
        model.with_plan(plan),
        (covariance, noise, *jnp.split(sites, [len(plan.coords)])),
    )


def _tuning(plan: Plan, devices: int, single: bool) -> Tuning:
    sizes = len(plan.layout.blocks), plan.system, len(plan.knots)
    return choose_tuning(*sizes, devices=devices, often=single, single=single)


def checked(problem: Problem, model: Any, gaussian: AbstractGaussian) -> GaussianModel | None:
    """The stand-in, if there is one and it is close at some draws of the `gaussian`."""
    if not isinstance(model, GaussianModel) or model.plan.taper is not None:
        return None
    both = model, stand_in(problem, model, _tuning(model.plan, device_count(), True))
    for standard in np.random.default_rng(0).standard_normal((_DRAWS, problem.space.dimension)):
        position = place(gaussian, standard)
        true, near = (evaluate_on_host(each, position)[0].log_density for each in both)
        if not np.isclose(near, true, rtol=0, atol=_WORST_ERROR):
            return None
    return both[1]


def targets(problem: Problem, model: GaussianModel, _: Chains) -> tuple[Any, int]:
    """For `Corrected`. Devices that can each have whole chains need never wait for each other."""
    plan, devices = model.plan, device_count()
    for_chains = devices if problem.options.chains % devices == 0 else 1
    true, cheap = (_tuning(plan, devices // for_chains, single) for single in (False, True))
    return (model.with_plan(plan.retuned(true)), stand_in(problem, model, cheap)), for_chains
