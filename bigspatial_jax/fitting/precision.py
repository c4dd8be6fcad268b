"""Sampling in single precision, and what that costs in accuracy on the data at hand."""

import dataclasses

import equinox as eqx
import numpy as np

from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.posterior import Problem, Result, draw_count, picked

_DRAWS = 12
# In nats. With errors of this spread, importance weights would lose 1% of the draws.
_WORST_ERROR = 0.1

_log_likelihood = eqx.filter_jit(lambda model, values: model.condition(values)[0])


def for_sampling(problem: Problem, plan: Plan) -> Plan:
    """The plan in the precision that was asked for."""
    return plan.in_float32() if problem.options.precision == "float32" else plan


def checked(problem: Problem, plan: Plan, result: Result) -> Result:
    """The result, with the sd over its draws of the log-likelihood's error, and any warning.

    An error that is the same at every draw does not change the posterior.
    """
    if problem.options.precision != "float32":
        return result
    models = problem.model(plan.in_float32()), problem.model(plan.retuned())
    draws = picked(result.values, np.linspace(0, draw_count(result.values) - 1, _DRAWS))
    single, double = np.array(
        [[_log_likelihood(model, each) for each in draws] for model in models]
    )
    error = float(np.std(single - double)) if np.isfinite(single + double).all() else np.inf
    warnings = result.warnings
    if error > _WORST_ERROR:
        warnings += (
            f"float32 is too coarse for these data: its error in the log-likelihood varies by "
            f"{error:.2g} between draws, and the limit is {_WORST_ERROR}. Use precision float64.",
        )
    found = result.diagnostics | {"float32_error": error}
    return dataclasses.replace(result, diagnostics=found, warnings=warnings)
