"""`GaussianProcess` with a batch of parameters, against dense normal densities."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jaxtyping import Array, Float
from numpyro.infer.util import log_density
from scipy import stats

import bigspatial_jax as bsj
from tests import monte_carlo, reference

SITES = np.random.default_rng(0).random((7, 2))
VALUES = np.random.default_rng(1).standard_normal((2, 7))
RANGES = np.array([0.1, 0.9])


@pytest.fixture(scope="module")
def plan():
    return bsj.Exact().prepare(SITES)


def dense(range_, nugget=0.1):
    return reference.matern(SITES, SITES, 1.0, range_, 0.5) + nugget * np.eye(7)


class Scaled(bsj.AbstractCovariance):
    variance: float
    scales: Float[Array, " d"]

    def pair(self, a, b):
        return self.variance * jnp.exp(-bsj.distance(a / self.scales, b / self.scales))


class Unannotated(Scaled):
    scales: jax.Array


def test_under_a_plate_of_two_each_field_has_its_own_range_and_level(plan):
    def model():
        with numpyro.plate("fields", 2):
            range_ = numpyro.sample("range", dist.Uniform(0.0, 1.0))
            process = bsj.GaussianProcess(plan, bsj.Matern(1.0, range_), range_ / 2, range_)
            numpyro.sample("z", process, obs=VALUES)

    expected = sum(
        stats.multivariate_normal.logpdf(z - r, cov=dense(r, r / 2))
        for z, r in zip(VALUES, RANGES, strict=True)
    )
    found = jax.jit(lambda r: log_density(model, (), {}, {"range": r})[0])(RANGES)
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_batches_of_parameters_and_values_broadcast(plan):
    nuggets = np.array([0.1, 0.2, 0.3])
    covariance = bsj.Matern(1.0, RANGES[:, None])
    process = bsj.GaussianProcess(plan, covariance, nuggets[:, None])
    assert (process.batch_shape, process.mean.shape) == ((2, 3), (2, 3, 7))
    expected = [
        [[stats.multivariate_normal.logpdf(z, cov=dense(r, t)) for t in nuggets] for r in RANGES]
        for z in VALUES
    ]
    np.testing.assert_allclose(process.log_prob(VALUES[:, None, None]), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("make", "single"),
    [
        (lambda r: bsj.Anisotropic(bsj.Matern(), jnp.array([1.0, 2.0]), r), True),
        (lambda r: bsj.Anisotropic(bsj.Matern(), jnp.stack([r, 1 - r], axis=-1)), False),
        (lambda r: bsj.NonstationaryMatern(r, jnp.eye(2)), True),
        (lambda r: bsj.NonstationaryMatern(1.0, r[..., None, None] * jnp.eye(2)), False),
        (lambda r: bsj.Transformed(bsj.Matern(smoothness=r), jnp.eye(2)) + bsj.Matern(r), False),
        (lambda r: Scaled(r, jnp.array([0.2, 0.5])), False),
    ],
)
def test_a_parameters_own_axes_are_not_taken_for_a_batch(plan, make, single):
    ranges = jnp.asarray(RANGES)
    assert bsj.GaussianProcess(plan, make(ranges[0]), 0.1).batch_shape == ()
    process = bsj.GaussianProcess(plan, make(ranges), 0.1)
    assert process.batch_shape == (2,)
    if single:
        expected = [plan.log_likelihood(make(r), 0.1, VALUES[0]) for r in ranges]
        np.testing.assert_allclose(process.log_prob(VALUES[0]), expected, rtol=1e-10)


@pytest.mark.statistical
def test_the_draws_of_a_batch_are_independent_and_each_has_its_own_covariance(plan):
    process = bsj.GaussianProcess(plan, bsj.Matern(1.0, RANGES), 0.1)
    drawn = np.asarray(process.sample(jax.random.key(0), (40, 100)))
    assert drawn.shape == (40, 100, 2, 7)
    expected = jax.scipy.linalg.block_diag(*map(dense, RANGES))
    monte_carlo.assert_covariance(drawn.reshape(-1, 14), 0.0, np.asarray(expected), 0.15)


def test_shapes_that_could_be_read_in_two_ways_are_refused(plan):
    process = bsj.GaussianProcess(plan, Unannotated(1.0, jnp.asarray(RANGES)), 0.1)
    assert process.expand((3,)).batch_shape == (3,)
    with pytest.raises(bsj.InputError, match="annotate"), numpyro.plate("fields", 2):
        numpyro.sample("z", process, obs=VALUES)
    with pytest.raises(bsj.InputError, match="either of the last two axes"):
        bsj.GaussianProcess(plan, bsj.Matern(1.0, np.ones((2, 2))), 0.1, np.ones((2, 1)))
    with pytest.raises(bsj.InputError, match="7 sites and 7 processes"):
        bsj.GaussianProcess(plan, bsj.Matern(1.0, np.ones(7)), 0.1, np.ones(7))
    with pytest.raises(bsj.InputError, match="give one value, or 7"):
        bsj.GaussianProcess(plan, bsj.Matern(), 0.1, np.ones(6))
    with pytest.raises(bsj.InputError, match="do not match"):
        bsj.GaussianProcess(plan, bsj.Matern(np.ones(3), RANGES), 0.1)
