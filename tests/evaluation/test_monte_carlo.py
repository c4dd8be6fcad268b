"""The Monte Carlo errors are the true ones, and their bounds have the stated rate of alarms."""

import numpy as np
import pytest
from scipy import signal, stats

from bigspatial_jax.evaluation.monte_carlo import estimate
from tests import monte_carlo

COUNT, REPLICATES, MEMORY = 6400, 600, 0.7


@pytest.fixture(scope="module")
def chains():
    """Autoregressions with a standard normal margin, a column each."""
    noise = np.random.default_rng(0).standard_normal((COUNT + 100, REPLICATES))
    return signal.lfilter([(1 - MEMORY**2) ** 0.5], [1, -MEMORY], noise, axis=0)[100:]


@pytest.mark.parametrize(
    ("statistic", "truth", "variance"),
    [
        (np.mean, 0.0, (1 + MEMORY) / (1 - MEMORY)),
        (np.var, 1.0, 2 * (1 + MEMORY**2) / (1 - MEMORY**2)),
    ],
)
def test_errors_of_correlated_draws_and_the_rate_of_alarms(chains, statistic, truth, variance):
    found = estimate(lambda own: statistic(own, axis=0), chains, 32)
    assert np.mean(found.error**2) == pytest.approx(variance / COUNT, rel=0.05)
    alarms = np.sum(np.abs(found.value - truth) > found.bound(0.1 * REPLICATES))
    assert stats.binomtest(alarms, REPLICATES, 0.1).pvalue > monte_carlo.FALSE_ALARMS


def test_an_assertion_fails_on_a_bias_and_on_too_few_draws(chains):
    monte_carlo.assert_mean(chains[:, 0], 0.0, resolution=0.2)
    with pytest.raises(AssertionError, match="with bounds of"):
        monte_carlo.assert_mean(chains[:, 0] + 0.3, 0.0, resolution=0.2)
    with pytest.raises(AssertionError, match="too few draws"):
        monte_carlo.assert_mean(chains[:640, 0], 0.0, resolution=0.2)
