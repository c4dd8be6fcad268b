"""A covariance of the user's, whatever its leaves are; and what a wrapper leaves to its model."""

import inspect

import jax.numpy as jnp
import numpy as np
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import AbstractCovarianceModel, AbstractWrapper, Problem
from tests.support import Growing, simulated_frame

FRAME = simulated_frame(60).assign(year=np.arange(60) % 3, boat=np.arange(60) % 45)


def fitted(covariance):
    return bsj.fit(FRAME, "x,y", "z", covariance=covariance, method="map", progress=False)


def test_an_anisotropic_covariance_is_fitted_and_predicts():
    fit = fitted(bsj.Anisotropic(bsj.Matern(np.array(1.0), jnp.array(0.3)), [1.0, 2.0]))
    assert {"base.variance", "base.range", "stretch", "angle"} <= fit.problem.space.priors.keys()
    assert fit.diagnostics["converged"]
    assert np.corrcoef(fit.predict(FRAME)["mean"], FRAME["z"])[0, 1] > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("leaf", [np.float64, np.float32, np.asarray, jnp.asarray])
def test_leaves_of_any_type_give_the_fit_of_plain_floats(leaf):
    plain, other = (fitted(bsj.Matern(kind(1.0), kind(0.25))).summary() for kind in (float, leaf))
    np.testing.assert_allclose(other["mean"], plain["mean"], rtol=1e-3)


def test_a_wrapper_forwards_every_method_that_does_not_depend_on_its_own_covariance():
    methods = {name for name, v in vars(AbstractCovarianceModel).items() if name[0] != "_"}
    methods = {name for name in methods if callable(inspect.getattr_static(AbstractWrapper, name))}
    own = {"build", "with_nugget", "fields", "metric", "tabulated"}
    assert methods - vars(AbstractWrapper).keys() == own


@pytest.mark.parametrize("smoothness", [0.5, 2.5])
@pytest.mark.parametrize(
    "options",
    [
        {"time": "year"},
        {"time": "year", "time_model": "ar1", "lasting_field": True},
        {"regions": "soil"},
        {"response": "z,elevation"},
        {"model": "varying"},
        {"model": "treed", "tree": "x=0.5", "fixed_tree": True},
    ],
    ids=str,
)
def test_a_model_is_as_smooth_as_the_one_that_it_extends(options, smoothness):
    options = Options(**{"coords": "x,y", "response": "z", "smoothness": smoothness} | options)
    assert Problem.pose(FRAME, options).covariance.smooth() == (smoothness > 1)


@pytest.mark.parametrize(
    ("covariance", "smooth"),
    [
        (bsj.Matern(), False),
        (bsj.Anisotropic(bsj.Matern(), [1.0, 2.0]) + bsj.Matern(), False),
        (bsj.Matern() + bsj.Matern(smoothness=2.5), True),
        (bsj.SquaredExponential(), True),
        (Growing(1.0, 0.3, 0.1), True),
    ],
)
def test_a_covariance_may_be_smooth_unless_it_is_made_of_exponentials(covariance, smooth):
    problem = Problem.pose(FRAME, Options("x,y", "z", covariance=covariance))
    assert problem.covariance.smooth() == smooth
