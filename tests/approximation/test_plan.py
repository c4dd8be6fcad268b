from functools import partial

import jax
import numpy as np
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.approximation import kriging, methods
from bigspatial_jax.approximation.process import SplitProcess
from bigspatial_jax.approximation.simulation import ResidualSimulator
from bigspatial_jax.approximation.tuning import choose_tuning
from tests import monte_carlo as mc
from tests import reference
from tests.support import gaussian_field

KERNEL = partial(reference.matern, variance=1.0, range_=0.3, smoothness=0.5)
COVARIANCE = bsj.Matern(1.0, 0.3)


@pytest.fixture(scope="module")
def gappy():
    rng = np.random.default_rng(0)
    coords = rng.random((2400, 2))
    coords = coords[np.linalg.norm(coords - 0.5, axis=1) > 0.25]
    return coords, gaussian_field(rng, coords), rng.uniform(0.2, 0.8, (150, 2))


def test_prediction_deep_in_a_gap_is_nearly_exact_kriging(gappy):
    coords, y, sites = gappy
    mean, variance = bsj.FSA().prepare(coords).predict(COVARIANCE, 0.1, y, sites)
    exact_mean, exact_covariance = reference.krige(KERNEL, 0.1, coords, y, sites)
    np.testing.assert_allclose(variance, np.diag(exact_covariance), rtol=0.02)
    assert np.sqrt(np.mean((mean - exact_mean) ** 2 / variance)) < 0.08


def test_prediction_from_neighbour_sets_equals_the_dense_model(gappy):
    coords, y, sites = gappy[0][:500], gappy[1][:500], gappy[2][:20]
    plan = bsj.FSA(5, 4, 12).prepare(coords)
    groups = plan.kriging(sites).groups
    sets = [members[members >= 0] for members in groups.sets(groups.labels)]
    assert max(map(len, sets)) < 500
    expected = reference.predict(KERNEL, 0.1, y, plan, sites, sets)
    np.testing.assert_allclose(plan.predict(COVARIANCE, 0.1, y, sites), expected, rtol=1e-6)


def test_a_prediction_does_not_depend_on_the_other_sites_or_the_batches(gappy, monkeypatch):
    coords, y, sites = gappy
    predict = partial(bsj.FSA().prepare(coords).predict, COVARIANCE, 0.1, y)
    together = np.array(predict(sites))
    np.testing.assert_allclose(predict(sites[7:8]), together[:, 7:8], rtol=1e-9)
    monkeypatch.setattr(kriging, "_BATCH_SITES", 40)
    np.testing.assert_allclose(predict(sites[::-1]), together[:, ::-1], rtol=1e-9)


@pytest.mark.statistical
def test_blocked_prior_draws_have_the_models_covariance(gappy):
    coords = np.r_[gappy[0], gappy[0][:1]]
    process = SplitProcess(COVARIANCE, np.zeros((0, 2)))
    draws = ResidualSimulator(coords, np.eye(2)).draw(jax.random.key(0), process, 10_000)
    np.testing.assert_array_equal(draws[0], draws[-1])
    mc.assert_covariance(draws[:40].T, 0.0, KERNEL(coords[:40], coords[:40]), resolution=0.11)
    # The white noise that would give these draws under the exact model is standard.
    white = np.linalg.solve(np.linalg.cholesky(KERNEL(coords[:-1], coords[:-1])), draws[:-1])
    # The slack is for the blocks, which approximate that model.
    mc.assert_mean(np.mean(white**2, axis=0), 1.0, resolution=0.003, slack=0.003)


def test_a_matrix_that_is_not_positive_definite_has_zero_density():
    plan = bsj.FSA(0, 2, 4).prepare(np.zeros((9, 1)))
    assert plan.log_likelihood(COVARIANCE, 0.0, np.arange(9.0)) == -np.inf
    with pytest.raises(bsj.FitError, match="not positive definite"):
        plan.predict(COVARIANCE, 0.0, np.arange(9.0), [0.5])


def test_the_pass_lowers_for_cuda_without_host_callbacks(gappy):
    plan = bsj.FSA(4, 4, 8).prepare(gappy[0][:100])
    gradient = jax.jit(
        jax.grad(lambda r: plan.log_likelihood(bsj.Matern(1.0, r, 0.8), 0.1, gappy[1][:100]))
    )
    text = gradient.trace(0.3).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text


def test_automatic_choices():
    assert isinstance(methods.automatic(300), bsj.Exact)
    large = methods.automatic(100_000)
    tuning = choose_tuning(100_000 // large.block_size, large.block_size + large.neighbors, 0)
    assert (tuning.lanewise, tuning.devices) == (True, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bsj.FSA(block_size=0), "block_size must be a whole number"),
        (lambda: bsj.FSA(9).prepare(np.arange(5.0)), "9 knots .* only 5 sites"),
        (lambda: bsj.FSA(np.zeros((3, 2))).prepare(np.arange(5.0)), r"shape \(n, 1\)"),
        (lambda: bsj.FSA().prepare([0.0, np.nan]), "index 1"),
        (lambda: bsj.Exact().prepare(np.arange(2e6)), "approx auto"),
        (
            lambda: bsj.Exact().prepare([0, 1]).log_likelihood(COVARIANCE, 0.1, np.ones(3)),
            "2 sites",
        ),
        (
            lambda: bsj.Exact().prepare([0, 1]).log_likelihood(COVARIANCE, 0.1, [1, np.nan]),
            "missing",
        ),
        (
            lambda: bsj.Exact().prepare([0, 1]).log_likelihood(COVARIANCE, -1, [1, 2]),
            "zero or more",
        ),
        (
            lambda: bsj.Exact().prepare([0, 1]).log_likelihood(np.dot, 1, [1, 2]),
            "AbstractCovariance",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(bsj.InputError, match=message):
        call()
