"""Every special case of the blocked approximation, by every factorisation, against SciPy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

import bigspatial_jax as bsj
from bigspatial_jax.approximation.tuning import Tuning
from tests import reference
from tests.support import Growing, gaussian_field, growing_reference

N = 91
rng = np.random.default_rng(1)
COORDS, SITES, KNOTS = rng.random((N, 2)), rng.random((23, 2)), rng.random((7, 2))
Y, SHAPE = gaussian_field(rng, COORDS), rng.uniform(0.5, 2.0, N)
THETA = np.array([1.3, 0.25, 0.8, 0.15])

CASES = {
    "exact": (bsj.Exact(), None),
    "pp": (bsj.PredictiveProcess(KNOTS), None),
    "mpp": (bsj.PredictiveProcess(KNOTS, modified=True), None),
    "block fsa": (bsj.FSA(KNOTS, 10, 0), None),
    "smoothed fsa": (bsj.FSA(7, 10, 6), None),
    "vecchia": (bsj.FSA(0, 1, 8), None),
    "grouped vecchia": (bsj.FSA(0, 4, 9), Tuning(3, False, 2)),
    "lane-wise vecchia": (bsj.FSA(0, 1, 5), Tuning(8, True, 2)),
    "lane-wise smoothed fsa": (bsj.FSA(KNOTS, 3, 6), Tuning(4, True, 1)),
}


def prepare(case):
    approximation, tuning = CASES[case]
    plan = approximation.prepare(COORDS)
    return plan.retuned(tuning) if tuning else plan


def kernel(theta):
    return partial(reference.matern, variance=theta[0], range_=theta[1], smoothness=theta[2])


@pytest.mark.parametrize("case", CASES)
def test_likelihood_and_gradient(case):
    plan = prepare(case)

    def ours(theta, y):
        return plan.log_likelihood(bsj.Matern(*theta[:3]), theta[3] * SHAPE, y)

    def dense(theta):
        return reference.log_likelihood(kernel(theta), theta[3] * SHAPE, Y, plan)

    value, (by_theta, by_y) = jax.jit(jax.value_and_grad(ours, (0, 1)))(THETA, Y)
    assert value == pytest.approx(dense(THETA), rel=1e-7)
    np.testing.assert_allclose(by_theta, reference.gradient(dense, THETA), rtol=1e-6)
    smooth, _, rough = reference.split(kernel(THETA), THETA[3] * SHAPE, plan)
    np.testing.assert_allclose(by_y, -np.linalg.solve(smooth + rough, Y), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("case", list(CASES)[:7])
def test_prediction(case):
    plan = prepare(case)
    sets = [np.arange(0 if case in ("pp", "mpp") else N)] * len(SITES)
    if case == "block fsa":
        blocks = [block[block >= 0] for block in plan.layout.blocks]
        sets = [next(b for b in blocks if i in b) for i in cdist(SITES, COORDS).argmin(axis=1)]
    expected = reference.predict(kernel(THETA), THETA[3] * SHAPE, Y, plan, SITES, sets)
    found = plan.predict(bsj.Matern(*THETA[:3]), THETA[3] * SHAPE, Y, SITES)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8)


def test_the_special_cases_are_the_textbook_matrices():
    parent, noise = kernel(THETA)(COORDS, COORDS), THETA[3] * np.eye(N)
    smooth = reference.low_rank(kernel(THETA), KNOTS, COORDS, COORDS)
    same_block = np.zeros((N, N))
    for block in prepare("block fsa").layout.blocks:
        same_block[np.ix_(block[block >= 0], block[block >= 0])] = 1
    for plan, taper in [
        (bsj.FSA(0, N, 0).prepare(COORDS), 1),
        (bsj.FSA(KNOTS, 7, N).prepare(COORDS), 1),
        (prepare("pp"), 0),
        (bsj.FSA(KNOTS, 1, 0).prepare(COORDS), np.eye(N)),
        (prepare("block fsa"), same_block),
    ]:
        expected = stats.multivariate_normal(cov=smooth + taper * (parent - smooth) + noise).logpdf(
            Y
        )
        assert plan.log_likelihood(bsj.Matern(*THETA[:3]), THETA[3], Y) == pytest.approx(
            expected, rel=1e-7
        )


@pytest.mark.parametrize("case", ["smoothed fsa", "lane-wise vecchia"])
def test_a_users_own_covariance(case):
    plan, theta = prepare(case), np.array([1.2, 0.3, 0.7])
    value, gradient = jax.value_and_grad(lambda c: plan.log_likelihood(c, 0.1, Y))(Growing(*theta))

    def dense(theta):
        return reference.log_likelihood(growing_reference(*theta), 0.1, Y, plan)

    assert value == pytest.approx(dense(theta), rel=1e-8)
    np.testing.assert_allclose(
        jax.tree.leaves(gradient), reference.gradient(dense, theta), rtol=1e-6
    )


@settings(max_examples=6)
@given(st.integers(1, 40), st.integers(1, 3), st.integers(1, 12), st.integers(0, 12))
def test_any_sizes_with_repeated_sites(n, dimension, block_size, neighbors):
    rng = np.random.default_rng(n)
    coords, y = np.round(rng.random((n, dimension)), 1), rng.standard_normal(n)
    plan = bsj.FSA(0, block_size, neighbors).prepare(coords)
    expected = reference.log_likelihood(kernel([1.0, 0.3, 1.5]), 0.2, y, plan)
    assert plan.log_likelihood(bsj.Matern(1.0, 0.3, 1.5), 0.2, y) == pytest.approx(
        expected, rel=1e-9
    )


def test_vmap_of_the_gradient_with_large_blocks():
    """These sizes deadlock jaxlib 0.10 if its LAPACK calls are batched."""
    rng = np.random.default_rng(0)
    coords, y = rng.random((512, 2)), rng.standard_normal(512)
    plan = bsj.FSA(128, 128, 0).prepare(coords)
    function = jax.value_and_grad(lambda r: plan.log_likelihood(bsj.Matern(1.0, r), 0.5, y))
    ranges = jnp.linspace(0.1, 0.5, 8)
    values, slopes = jax.jit(jax.vmap(function))(ranges)

    def dense(r):
        return reference.log_likelihood(kernel([1.0, r[0], 0.5]), 0.5, y, plan)

    assert values[5] == pytest.approx(dense(ranges[5:6]), rel=1e-8)
    assert slopes[5] == pytest.approx(reference.gradient(dense, ranges[5:6])[0], rel=1e-6)
