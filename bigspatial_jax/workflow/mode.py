"""The posterior mode, and the plan that suits it."""

import numpy as np

from bigspatial_jax.approximation.methods import default_fsa
from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.inference.laplace import Laplace, fit_laplace
from bigspatial_jax.inference.optimize import maximize
from bigspatial_jax.workflow.problem import Problem
from bigspatial_jax.workflow.result import recover

# Below this ratio of ranges, the nearest sites are nearly the most correlated ones.
_MILD_ANISOTROPY = 1.5
_COSTLY_EXACT = 800


def _for_search(problem: Problem, plan: Plan) -> Plan:
    """The plan under which to look for the mode."""
    # Samplers only start from the mode, and so can do without the cubic cost of exact gradients.
    exact = len(plan.layout.blocks) == 1 and plan.residual
    if (
        exact
        and plan.system > _COSTLY_EXACT
        and problem.options.method != "map"
        and problem.space.priors
    ):
        return default_fsa(plan.system).prepare(plan.coords, plan.metric)
    # A few dozen gradients do not repay the compile time of the lane-wise path.
    return plan.retuned()


def find_mode(problem: Problem, plan: Plan) -> tuple[Plan, Laplace]:
    """The Laplace fit. Under strong anisotropy, the blocks are laid out anew in its metric."""
    model = problem.model(_for_search(problem, plan))
    guesses = problem.covariance.guesses(problem.data.scales())
    starts = [np.asarray(problem.space.unconstrain(guess)) for guess in guesses]
    mode = maximize(model, starts)[0]
    if len(plan.layout.blocks) > 1 and plan.system > 1:
        values = recover(problem, mode.take((None, None)), at_mean=True)[0]
        metric = problem.covariance.metric({name: value[0, 0] for name, value in values.items()})
        if metric is not None and np.linalg.cond(metric) > _MILD_ANISOTROPY:
            plan = problem.prepare(metric)
            model = model.with_plan(plan.retuned())
            mode = maximize(model, [mode.position])[0]
    return plan, fit_laplace(model, mode.position)
