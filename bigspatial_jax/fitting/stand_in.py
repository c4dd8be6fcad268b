"""A cheap stand-in for a Gaussian model: in single precision, and with its basis tabulated."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.approximation.tuning import Tuning, choose_tuning
from bigspatial_jax.fitting.persistent import PersistentHMC
from bigspatial_jax.inference.chains import Chains
from bigspatial_jax.inference.laplace import AbstractGaussian
from bigspatial_jax.inference.optimize import evaluate_on_host
from bigspatial_jax.inference.whitened import place
from bigspatial_jax.posterior import GaussianModel, Problem
from bigspatial_jax.posterior.gaussian import noise_floor
from bigspatial_jax.runtime import device_count, release_memory

# Times the usual floor of the noise, so that rounding does not stop a factorisation.
_FLOOR = 1e4
# In nats, of the stand-in's errors at some draws. Too many trajectories are refused if they differ
# by more than the first. If they are larger than the second, it is near to failing.
_WIDEST, _LARGEST, _DRAWS = 1.0, 2.0, 4


def stand_in(problem: Problem, model: GaussianModel, tuning: Tuning) -> GaussianModel | None:
    """None unless the covariance model offers one."""
    plan = model.plan
    if plan.taper or not (found := model.covariance.tabulated(jnp.r_[plan.coords, plan.knots])):
        return None
    noise = model.known_variance + _FLOOR * noise_floor(problem.data)
    return eqx.tree_at(
        lambda m: (m.covariance, m.known_variance, m.plan.coords, m.plan.knots),
        model.with_plan(plan.retuned(tuning).in_float32()),
        (found[0], noise, *jnp.split(found[1], [len(plan.coords)])),
    )


def _tuning(plan: Plan, devices: int, single: bool) -> Tuning:
    sizes = len(plan.layout.blocks), plan.system, len(plan.knots)
    return choose_tuning(*sizes, devices=devices, often=single, single=single)


def checked(problem: Problem, model: Any, gaussian: AbstractGaussian) -> GaussianModel | None:
    """The stand-in, if there is one and it is close at some draws of the `gaussian`."""
    if not isinstance(model, GaussianModel):
        return None
    if (cheap := stand_in(problem, model, _tuning(model.plan, device_count(), True))) is None:
        return None
    release_memory()
    errors = []
    for standard in np.random.default_rng(0).standard_normal((_DRAWS, problem.space.dimension)):
        position = place(gaussian, standard)
        if np.isfinite(true := evaluate_on_host(model, position)[0].log_density):
            errors.append(true - evaluate_on_host(cheap, position)[0].log_density)
    close = len(errors) > 1 and np.abs(errors).max() < _LARGEST and np.ptp(errors) < _WIDEST
    return cheap if close else None


def targets(problem: Problem, model: GaussianModel, chains: Chains) -> tuple[Any, int]:
    """For `PersistentHMC`. Devices that each have whole chains need never wait for each other."""
    assert isinstance(chains.sampler, PersistentHMC)
    plan, devices = model.plan, device_count()
    if not chains.sampler.rounded:
        return (model, model), plan.tuning.spare_devices
    # Compiling a trajectory takes a gigabyte, and the search's programs are not needed again.
    jax.clear_caches()
    whole = problem.options.chains % devices == 0 or plan.tuning.devices == 1
    for_chains = devices if whole else 1
    true, cheap = (_tuning(plan, devices // for_chains, single) for single in (False, True))
    return (model.with_plan(plan.retuned(true)), stand_in(problem, model, cheap)), for_chains
