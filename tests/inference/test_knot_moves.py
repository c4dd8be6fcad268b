"""The reversible-jump kernel by itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from bigspatial_jax.inference import knot_moves
from tests import monte_carlo as mc

CAP, CHAINS = 4, 8000


def last_states(log_density, log_mass, start):
    """Independent draws: the ends of many parallel chains."""
    kernel = knot_moves.build_kernel()

    def chain(key):
        def step(state, key):
            return kernel(key, state, log_density, jnp.asarray(log_mass))[0], None

        state = knot_moves.init(jnp.full((CAP, 2), 0.9), jnp.asarray(start), log_density)
        return jax.lax.scan(step, state, jax.random.split(key, 250))[0]

    found = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), CHAINS))
    sizes = np.asarray(found.size)
    return np.bincount(sizes, minlength=CAP + 1), np.asarray(found.knots)[
        np.arange(CAP) < sizes[:, None]
    ]


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("mass", "start"),
    [(stats.poisson.pmf(range(5), 1.0), CAP), (np.array([3.0, 1, 2, 1, 4]), 0)],
    ids=["the paper's", "heavy at both ends"],
)
def test_a_flat_likelihood_gives_the_prior_at_no_knots_and_at_the_cap_too(mass, start):
    counts, knots = last_states(lambda knots, size: (jnp.zeros(()), None), np.log(mass), start)
    assert stats.chisquare(counts, CHAINS * mass / mass.sum()).pvalue > mc.FALSE_ALARMS
    assert min(stats.kstest(axis, "uniform").pvalue for axis in knots.T) > 0.001


@pytest.mark.statistical
def test_a_likelihood_with_a_known_posterior():
    # Each knot has a factor 6x², with mean 2. That doubles a Poisson rate, and makes x Beta(3, 1).
    def log_density(knots, size):
        return jnp.sum(jnp.where(jnp.arange(CAP) < size, jnp.log(6 * knots[:, 0] ** 2), 0)), None

    counts, knots = last_states(log_density, stats.poisson.logpmf(range(5), 1.0), 0)
    mass = stats.poisson.pmf(range(5), 2.0)
    assert stats.chisquare(counts, CHAINS * mass / mass.sum()).pvalue > mc.FALSE_ALARMS
    assert stats.kstest(knots[:, 0], stats.beta(3, 1).cdf).pvalue > mc.FALSE_ALARMS
