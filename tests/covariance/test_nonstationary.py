from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bigspatial_jax as bsj
from bigspatial_jax.approximation.tuning import Tuning
from tests import reference


def random_regions(seed, dimension, n=40):
    rng = np.random.default_rng(seed)
    roots = rng.normal(0, 0.3, (3, dimension, dimension))
    kernels = roots @ roots.swapaxes(1, 2) + 1e-3 * np.eye(dimension)
    sites = np.c_[rng.random((n, dimension)), rng.integers(0, 3, n)]
    return sites, rng.uniform(0.2, 3, 3), kernels


def regional(variances, kernels, smoothness):
    return bsj.NonstationaryMatern(bsj.RegionField(variances), bsj.RegionField(kernels), smoothness)


@jax.jit
def matrix(sites, *parameters):
    return regional(*parameters).matrix(sites)


@given(st.integers(0, 999), st.integers(1, 3), st.floats(0.1, 5))
def test_it_is_paciorek_and_schervishs_and_positive_definite(seed, dimension, smoothness):
    sites, *parameters = random_regions(seed, dimension)
    found = matrix(sites, *parameters, smoothness)
    expected = reference.paciorek(sites, sites, *parameters, smoothness)
    np.testing.assert_allclose(found, expected, atol=1e-7)
    assert np.linalg.eigvalsh(found).min() > -1e-7


@pytest.mark.parametrize("dimension", [1, 2, 3, 4])
def test_the_gradient_in_every_entry_of_the_kernels_and_the_sites(dimension):
    sites, variances, kernels = random_regions(1, dimension, n=6)
    weights = np.triu(np.random.default_rng(2).normal(size=(6, 6)), 1)

    def total(matrix, theta):
        bends = theta[: kernels.size].reshape(kernels.shape)
        shifts = theta[kernels.size :].reshape(6, dimension) @ np.eye(dimension, dimension + 1)
        changed = kernels + np.eye(dimension) + bends + bends.swapaxes(1, 2)
        return (weights * matrix(sites + shifts, variances, changed, 1.5)).sum()

    def dense(at, *parameters):
        return reference.paciorek(at, at, *parameters)

    theta = np.random.default_rng(3).uniform(0.02, 0.1, kernels.size + 6 * dimension)
    expected = reference.gradient(partial(total, dense), theta)
    np.testing.assert_allclose(jax.grad(partial(total, matrix))(theta), expected, atol=1e-6)


def test_constant_fields_give_the_stationary_matern():
    sites = np.random.default_rng(0).random((20, 2))
    found = bsj.NonstationaryMatern(2.0, bsj.kernel_matrix([0.6, 0.1], 0.4), 1.5)
    expected = bsj.Anisotropic(bsj.Matern(2.0, 1.0, 1.5), [0.6, 0.1], 0.4)
    np.testing.assert_allclose(found.matrix(sites), expected.matrix(sites), atol=1e-12)


@pytest.mark.parametrize("tuning", [Tuning(1, False, 2), Tuning(4, True, 2)])
def test_likelihood_and_gradient_under_the_blocked_approximation(tuning):
    sites, variances, kernels = random_regions(0, 2)
    y = np.random.default_rng(1).standard_normal(35)
    plan = bsj.FSA(sites[35:], 2, 4).prepare(sites[:35], metric=np.eye(2, 3)).retuned(tuning)

    def parameters(theta):
        return theta[0] * variances, theta[1:4, None, None] * kernels, theta[4]

    def dense(theta):
        def kernel(a, b):
            return reference.paciorek(a, b, *parameters(theta))

        return reference.log_likelihood(kernel, 0.2, y, plan)

    theta = np.array([1.1, 0.7, 1.0, 1.6, 0.8])
    value, gradient = jax.value_and_grad(
        lambda t: plan.log_likelihood(regional(*parameters(t)), 0.2, y)
    )(theta)
    assert value == pytest.approx(dense(theta), rel=1e-7)
    np.testing.assert_allclose(gradient, reference.gradient(dense, theta), rtol=1e-6)


def test_a_site_in_no_region_has_no_likelihood():
    sites, variances, kernels = random_regions(0, 2, n=5)
    sites[0, -1] = 3
    plan = bsj.Exact().prepare(sites)
    assert plan.log_likelihood(regional(variances, kernels, 0.5), 0.2, np.ones(5)) == -np.inf


def test_no_rsqrt_keeps_the_pairs_from_being_vectorised():
    sites, *parameters = random_regions(0, 3)
    total = jax.value_and_grad(lambda *given: matrix(sites, *given, 0.5).sum(), argnums=(0, 1))
    assert " rsqrt(" not in jax.jit(total).lower(*parameters).compile().as_text()
