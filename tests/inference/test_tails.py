"""Chains that mix in the bulk but stick in a tail are not taken for converged."""

import dataclasses

import numpy as np

from bigspatial_jax.fitting import convergence, sampling
from bigspatial_jax.inference import diagnostics


def test_chains_go_on_and_are_warned_of_while_a_tail_is_short(fitted):
    problem, scheme = fitted.problem, sampling._FROM_MODE
    kept, shape = fitted.chains.kept, fitted.chains.kept.point.log_density.shape
    rng = np.random.default_rng(0)
    trace = rng.standard_normal(shape)
    # In each half of each chain, the highest twentieth of the draws come all in one visit.
    for half in trace.reshape(2 * len(trace), -1):
        high = half > np.quantile(half, 0.95)
        half[:] = np.insert(half[~high], rng.integers(len(half) // 2), half[high])
    assert diagnostics.tail_ess(trace) < 200 < 400 < diagnostics.convergence(trace)[1]

    assert convergence.verdict(problem, scheme, fitted.chains) == "done"
    watching = dataclasses.replace(scheme, watched=lambda *_: {"sticky": trace})
    assert convergence.verdict(problem, watching, fitted.chains) == "go on"
    asked = dataclasses.replace(problem, options=problem.options.replace(ess=400))
    result = fitted.result
    found, (warning,) = convergence.checked(
        asked, result.values, result.coefficients, kept, watching
    )
    assert "sticky (tail ESS" in warning
    assert found["ess_tail"] == diagnostics.tail_ess(trace)


def test_a_count_that_seldom_changes_has_no_tail_to_judge():
    trace = np.ones((4, 200))
    trace[0, 7] = 2
    assert not diagnostics.short_in_the_tails({"n_regions": trace}, 400)
