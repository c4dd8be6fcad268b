"""Assertions about random draws, whose bounds come from the draws' own Monte Carlo error.

A sound sampler fails each assertion with a chance of `FALSE_ALARMS`, on any device and under any
seed. Each also states its `resolution`, the bound that its draws should achieve, so that draws
which are too few, or mix too slowly, fail rather than pass.

Draws lie along the first axis, and `pooled` lays several Markov chains end to end for that. Mark a
test that uses these assertions `statistical`.
"""

import numpy as np
from scipy import stats

from bigspatial_jax.evaluation.monte_carlo import Estimate, estimate
from bigspatial_jax.posterior import free_traces
from gpu_check.comparisons import posterior_differences

FALSE_ALARMS = 1e-4


def pooled(chains):
    """From (chains, draws, ...) to (draws, ...), one chain after another."""
    return np.concatenate(np.asarray(chains))


def assert_estimate(found, expected, resolution, slack=0.0):
    """`slack` allows for an error that is not random, such as that of a quadrature."""
    bound, missed = found.bound(FALSE_ALARMS), np.abs(found.value - np.asarray(expected))
    assert np.all(missed <= bound + slack), f"{found.value} for {expected}, with bounds of {bound}"
    # The errors are themselves estimates, and may come out this much too large by chance.
    degrees, chance = min(found.degrees_of_freedom, 1e9), FALSE_ALARMS / np.size(bound)
    widest = np.asarray(resolution) * np.sqrt(stats.chi2.isf(chance, degrees) / degrees)
    assert np.all(bound <= widest), f"too few draws: bounds of {bound} for {resolution}"


def assert_statistic(statistic, draws, expected, resolution, slack=0.0, batches=64):
    assert_estimate(estimate(statistic, draws, batches), expected, resolution, slack)


def assert_mean(draws, expected, resolution, slack=0.0, batches=64):
    assert_statistic(lambda own: own.mean(axis=0), draws, expected, resolution, slack, batches)


def assert_sd(draws, expected, resolution, slack=0.0, batches=64):
    """`resolution` and `slack` are shares of the expected sd."""

    def log_sd(own):
        return np.log(own.std(axis=0, ddof=1))

    assert_statistic(log_sd, draws, np.log(expected), resolution, slack, batches)


def assert_covariance(draws, mean, covariance, resolution):
    """Of the columns. `resolution` is on the scale of their correlations."""
    sds = np.sqrt(np.diag(covariance))
    standard = (np.asarray(draws) - mean) / sds
    assert_mean(standard, 0.0, resolution)
    expected = covariance / np.outer(sds, sds)
    assert_statistic(lambda own: own.T @ own / len(own), standard, expected, resolution, 0.0, 128)


def assert_uniform(levels, resolution):
    """That correlated draws of a distribution function's value are uniform, at its deciles."""
    deciles = np.arange(1, 10) / 10
    assert_mean(np.ravel(levels)[:, None] < deciles, deciles, resolution)


def assert_normal(value, expected, error, resolution, slack=0.0):
    """Of an average whose standard `error` is known beforehand."""
    value, error = np.broadcast_arrays(value, error)
    assert_estimate(Estimate(value, error, np.inf), expected, resolution, slack)


def assert_same_posterior(first, second, resolution):
    """That two fits by MCMC agree in each parameter's level and spread, in posterior sds."""
    traces = (
        free_traces(f.problem, f.result.values, f.result.coefficients) for f in (first, second)
    )
    assert_estimate(posterior_differences(*traces), 0.0, resolution)
