"""Beside other responses, each keeps the latent nugget that it would have alone."""

import jax
import numpy as np
import pandas as pd
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Problem
from tests.support import gaussian_field


def survey(n=60, nugget=0.6):
    rng = np.random.default_rng(0)
    coords = rng.random((n, 2))
    field = gaussian_field(rng, coords, variance=0.3, nugget=1e-9)
    frame = pd.DataFrame(coords, columns=["x", "y"]).assign(depth=rng.random(n))
    frame["count"] = rng.poisson(np.exp(2.5 + field + rng.normal(0, nugget**0.5, n)))
    frame["other"] = rng.poisson(np.exp(1 + field))
    frame["present"] = rng.binomial(1, 0.5, n)
    return frame.assign(level=field + rng.normal(0, 0.3, n), amount=rng.gamma(5, np.exp(field)))


def posed(response, family, **options):
    return Problem.pose(survey(), Options("x,y", response, family=family, **options))


@pytest.mark.parametrize(
    ("response", "family", "options", "expected"),
    [
        ("level,count", "gaussian,poisson", {}, ("count",)),
        ("count,amount", "poisson,gamma", {"varying_coefficients": "depth"}, ("count",)),
        ("count,present,other", "poisson,binomial,poisson", {}, ("count", "other")),
        ("count,other", "poisson", {}, ("count", "other")),
        ("level,count", "gaussian,poisson", {"priors": {"nugget": "Gamma(2, 1)"}}, None),
    ],
)
def test_only_the_responses_that_need_a_nugget_have_one(response, family, options, expected):
    problem = posed(response, family, **options)
    expected, rows = expected or problem.design.responses, problem.data.rows
    assert problem.covariance.labels("nugget") == (expected,)
    assert problem.space.priors["nugget"].shape() == (len(expected),)
    nuggets = dict(zip(expected, [0.3, 0.7], strict=False))
    found = jax.vmap(problem.covariance.nugget({"nugget": np.array([*nuggets.values()])}))
    by_response = np.array([nuggets.get(name, 0.0) for name in problem.design.responses])
    np.testing.assert_allclose(found(rows.sites), by_response[rows.response_of])


def test_families_with_noise_of_their_own_still_have_none():
    assert not posed("level,amount", "gaussian,gamma").space.fixed["nugget"].any()


@pytest.mark.slow
@pytest.mark.statistical
def test_a_counts_nugget_is_recovered_beside_a_gaussian_response():
    options = {"family": "gaussian,poisson", "isotropic": True, "method": "laplace"}
    fit = bsj.fit(survey(300), "x,y", "level,count", progress=False, **options)
    found = fit.summary().loc["nugget[count]"]
    assert abs(found["mean"] - 0.6) < 3 * found["sd"] < 0.4
    assert np.isfinite(fit.predict(survey(20))["count_sd"]).all()
