from functools import partial

import jax
import numpy as np
import pytest
from scipy import stats

import bigspatial_jax as bsj
from bigspatial_jax.covariance.stationary import kanter
from tests import reference


def test_kanters_function_at_known_points():
    np.testing.assert_allclose(
        kanter(np.array([0, 0.5, 1, 3])), [1, 2 / np.pi**2, 0, 0], atol=1e-15
    )


@pytest.mark.parametrize(("dimension", "knots", "length"), [(1, 0, 0.05), (2, 7, 0.2)])
def test_the_likelihood_its_gradient_and_prediction_equal_the_dense_ones(dimension, knots, length):
    rng = np.random.default_rng(0)
    coords, new, y = rng.random((101, dimension)), rng.random((9, dimension)), rng.normal(size=101)
    plan = bsj.Tapered(knots, length).prepare(coords)
    assert plan.tapered.slab < 50

    def kernel(variance, range_):
        parent = partial(reference.matern, variance=variance, range_=range_, smoothness=1.5)
        return reference.tapered(parent, np.asarray(plan.knots), length)

    def dense(at):
        return stats.multivariate_normal(
            cov=kernel(*at[:2])(coords, coords) + at[2] * np.eye(101)
        ).logpdf(y)

    at = np.array([1.3, 0.3, 0.2])
    value, slope = jax.value_and_grad(
        lambda p: plan.log_likelihood(bsj.Matern(p[0], p[1], 1.5), p[2], y)
    )(at)
    np.testing.assert_allclose(value, dense(at), rtol=1e-8)
    np.testing.assert_allclose(slope, reference.gradient(dense, at), rtol=1e-6)
    mean, variance = plan.predict(bsj.Matern(1.3, 0.3, 1.5), 0.2, y, new)
    expected = reference.krige(kernel(1.3, 0.3), 0.2, coords, y, new)
    np.testing.assert_allclose([mean, variance], [expected[0], np.diag(expected[1])], atol=1e-8)


def test_on_many_sites_prediction_from_those_around_is_nearly_the_dense_one(monkeypatch):
    monkeypatch.setattr("bigspatial_jax.approximation.plan.MOST_KRIGED", 500)
    rng = np.random.default_rng(0)
    coords, new = rng.random((1200, 2)), rng.random((40, 2))
    plan = bsj.Tapered(9, 0.1).prepare(coords)
    parent = partial(reference.matern, variance=1.0, range_=0.2, smoothness=0.5)
    kernel = reference.tapered(parent, np.asarray(plan.knots), 0.1)
    y = np.linalg.cholesky(kernel(coords, coords) + 0.1 * np.eye(1200)) @ rng.normal(size=1200)
    assert plan.kriging(new).groups.size < 600
    mean, variance = plan.predict(bsj.Matern(1.0, 0.2, 0.5), 0.1, y, new)
    expected = reference.krige(kernel, 0.1, coords, y, new)
    np.testing.assert_allclose([mean, variance], [expected[0], np.diag(expected[1])], atol=2e-3)


def test_a_taper_that_joins_too_many_sites_is_refused():
    assert bsj.Tapered(0, 2.0).prepare(np.arange(40_000.0)).tapered.slab == 16
    with pytest.raises(bsj.InputError, match="shorten it, or use blocks"):
        bsj.Tapered(0, 5000.0).prepare(np.arange(6000.0))
