"""How a kind of sampler starts, and what it records. `fitting.sampling` runs any in one loop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.inference.chains import Chains, Record
from bigspatial_jax.posterior.draws import Draws
from bigspatial_jax.posterior.problem import Problem
from bigspatial_jax.posterior.result import Result, recover

MOST_DRAWS = 2000


def _recovered(problem: Problem, kept: Record) -> tuple[Draws, np.ndarray]:
    # For counts the coefficients are sampled, and not integrated out.
    values, coefficients = recover(problem, kept.point, at_mean=problem.family is not None)
    return values | kept.others, coefficients


@dataclass(frozen=True)
class Scheme:
    """A new fit takes the first scheme that `suits` it; saved chains, that of their `sampler`."""

    sampler: type | tuple[type, ...]
    suits: Callable[[Problem], bool]
    # From (problem, plan, show progress): the final plan, and the chains or else the result.
    begin: Callable[[Problem, Plan, bool], tuple[Plan, Chains | Result]]
    # From (problem, its model, chains): what the sampler sees, and the devices for the chains.
    target: Callable[[Problem, Any, Chains], tuple[Any, int]]
    # The parameters and the coefficients in some records.
    draws: Callable[[Problem, Record], tuple[Draws, np.ndarray]] = _recovered
    # Where chains stop short of the goal, unless the user has set their length.
    most_draws: Callable[[Problem], int] = lambda _: MOST_DRAWS
    # Whatever it adds to a result.
    finish: Callable[[Problem, Chains, Result], Result] = lambda _, __, result: result
    # If its draws have no posterior to converge to: the warning that stands for all checks.
    caveat: str | None = None
    # Traces that must converge beside the parameters', and what to say if the chains do not.
    watched: Callable[[Problem, Record], Draws] = lambda _, __: {}
    advice: Callable[[Problem], str | None] = lambda _: None
