"""A sweep by itself, with births that are tried far more often in some cells than in others."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from bigspatial_jax.knots.sweep import Knots, sweep
from tests import monte_carlo as mc

CAP, CHAINS = 4, 6500
BIRTHS = np.random.default_rng(0).random((3, 3)) ** 4 * [[8], [1], [0]]


class Product(eqx.Module):
    """Each knot has the factor 6x², whose mean is 2; or if it is `flat`, none."""

    logs: jax.Array
    flat: bool

    @property
    def log_density(self):
        return self.logs.sum()

    def proposed(self, slot, deleting, adding, place):
        own = jnp.where(adding & (not self.flat), jnp.log(6 * place[0] ** 2), 0.0)
        return Stepped(self.logs.at[slot].set(own))

    def accepted(self, change):
        return Product(change.logs, self.flat)


class Stepped(eqx.Module):
    logs: jax.Array
    log_density = Product.log_density


def last_states(flat, log_mass, start):
    """Independent draws: the ends of many sweeps."""
    knots = Knots(jnp.full((CAP, 2), 6**-0.5), jnp.asarray(start), jnp.asarray(BIRTHS))

    def chain(key):
        return sweep(key, Product(jnp.zeros(CAP), flat), knots, jnp.asarray(log_mass), 250)

    found, info = jax.lax.map(chain, jax.random.split(jax.random.key(0), CHAINS))
    counts, alive = np.asarray(found.count), np.arange(CAP) < np.asarray(found.count)[:, None]
    logs = np.log(6 * np.asarray(found.places)[..., 0] ** 2) * (not flat)
    np.testing.assert_allclose(info.log_density, np.sum(logs, axis=1, where=alive), atol=1e-9)
    return np.bincount(counts, minlength=CAP + 1), np.asarray(found.places)[alive], info


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("mass", "start"),
    [(stats.poisson.pmf(range(5), 1.0), CAP), (np.array([3.0, 1, 2, 1, 4]), 0)],
    ids=["the paper's", "heavy at both ends"],
)
def test_a_flat_likelihood_gives_the_prior(mass, start):
    counts, knots, _ = last_states(True, np.log(mass), start)
    assert stats.chisquare(counts, CHAINS * mass / mass.sum()).pvalue > mc.FALSE_ALARMS
    assert min(stats.kstest(axis, "uniform").pvalue for axis in knots.T) > 0.001


@pytest.mark.statistical
def test_a_likelihood_with_a_known_posterior():
    # The factor doubles a Poisson rate, and makes x Beta(3, 1).
    counts, knots, info = last_states(False, stats.poisson.logpmf(range(5), 1.0), 0)
    mass = stats.poisson.pmf(range(5), 2.0)
    assert stats.chisquare(counts, CHAINS * mass / mass.sum()).pvalue > mc.FALSE_ALARMS
    assert stats.kstest(knots[:, 0], stats.beta(3, 1).cdf).pvalue > mc.FALSE_ALARMS
    assert stats.kstest(knots[:, 1], "uniform").pvalue > mc.FALSE_ALARMS
    # Though tried least where x is high, births are learnt to pay there.
    born = np.asarray(info.born).sum(axis=(0, 2))
    assert born[2] > born[0]
