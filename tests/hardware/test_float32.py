from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.approximation.tuning import Tuning
from tests import monte_carlo as mc
from tests import reference
from tests.support import gaussian_field


@pytest.mark.parametrize(
    ("knots", "smoothness", "tuning"), [(0, 0.5, Tuning(8, True, 2)), (5, 0.8, Tuning(3, False, 1))]
)
def test_the_likelihood_is_close_even_far_from_the_origin(knots, smoothness, tuning):
    rng = np.random.default_rng(0)
    coords = rng.random((90, 2)) + 1e5
    y, theta = gaussian_field(rng, coords), np.array([1.3, 0.25])
    plan = bsj.FSA(knots, 2, 5).prepare(coords).in_float32().retuned(tuning)

    def dense(theta):
        kernel = partial(
            reference.matern, variance=theta[0], range_=theta[1], smoothness=smoothness
        )
        return reference.log_likelihood(kernel, np.full(90, 0.1), y, plan)

    both = jax.value_and_grad(lambda t: plan.log_likelihood(bsj.Matern(*t, smoothness), 0.1, y))
    value, gradient = jax.jit(both)(theta)
    assert value.dtype == np.float64
    assert 1e-7 < abs(value - dense(theta)) < 1e-3
    np.testing.assert_allclose(gradient, reference.gradient(dense, theta), rtol=2e-3)


@pytest.mark.statistical
def test_a_fit_measures_its_error(frame, fitted):
    options = {"covariates": "elevation,soil", "precision": "float32", "progress": False}
    single = bsj.fit(frame, "x,y", "z", **options)
    assert 0 < single.diagnostics["float32_error"] < 0.01
    assert single.diagnostics["warnings"] == []
    mc.assert_same_posterior(single, fitted, resolution=0.6)


@pytest.mark.filterwarnings("ignore:The Laplace", "ignore:The optimiser")
def test_a_smooth_field_with_little_noise_is_warned_about():
    rng = np.random.default_rng(0)
    x = rng.random((120, 1))
    data = pd.DataFrame({"x": x[:, 0], "z": gaussian_field(rng, x, smoothness=2.5, nugget=2e-6)})
    options = {"smoothness": 2.5, "fix": {"nugget": 2e-6}, "method": "laplace", "progress": False}
    with pytest.warns(bsj.ConvergenceWarning, match="float32 is too coarse"):
        bsj.fit(data, "x", "z", precision="float32", **options)


def test_it_is_refused_where_it_would_do_nothing(frame):
    with pytest.raises(bsj.InputError, match="not offered with method map"):
        bsj.fit(frame, "x,y", "z", precision="float32", method="map")
