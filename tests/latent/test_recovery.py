"""Simulated truths are recovered, and Laplace's posterior is that of the exact chains."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bigspatial_jax as bsj
from tests.latent.simulated import RESPONSES, censored, survey
from tests.support import gaussian_field

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]
PLAIN = {"isotropic": True, "progress": False}


def missed(fitted, truth):
    """The parameters that lie over 3 posterior sds from the truth."""
    found = fitted.summary().loc[list(truth)]
    print(found.assign(truth=pd.Series(truth)).round(3))
    return found.index[(found["mean"] - pd.Series(truth)).abs() > 3 * found["sd"]].tolist()


@pytest.mark.parametrize(
    "family", ["negative-binomial", "gamma", "beta", "student-t", "poisson", "binomial"]
)
def test_laplace_agrees_with_the_chains(family):
    frame, options = survey(family, 600), PLAIN | {"family": family, "covariates": "a"}
    fits = [bsj.fit(frame[:500], "x,y", "z", method=m, **options) for m in ("laplace", "mcmc")]
    assert not fits[1].result.warnings
    quick, exact = (each.summary() for each in fits)
    print(pd.concat([quick, exact], axis=1).round(3).to_string())
    assert ((quick["mean"] - exact["mean"]).abs() <= 0.5 * exact["sd"]).all()
    np.testing.assert_allclose(*(t["upper"] - t["lower"] for t in (quick, exact)), rtol=0.45)
    quick, exact = (each.predict(frame[500:], latent=True) for each in fits)
    assert np.mean(np.abs(quick["mean"] - exact["mean"]) / exact["sd"]) < 0.1
    assert np.mean(quick["sd"] / exact["sd"]) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("method", ["laplace", "mcmc"])
def test_a_field_that_is_two_fifths_censored_is_recovered_where_half_the_limit_fails(method):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((1500, 2)), columns=["x", "y"])
    values = np.exp(1 + gaussian_field(rng, frame.to_numpy(), 4.0, 0.04, nugget=0.2))
    limit, options = float(np.quantile(values, 0.4)), PLAIN | {"transform": "log", "method": method}
    truth = {"intercept": 1.0, "variance": 4.0}
    assert not missed(
        bsj.fit(frame.assign(z=censored(values, limit)), "x,y", "z", **options), truth
    )
    halves = frame.assign(z=np.where(values < limit, limit / 2, values))
    assert "variance" in missed(bsj.fit(halves, "x,y", "z", **options), truth)


def test_negative_binomial_counts_show_a_variance_that_changes():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((3000, 2)), columns=["x", "y"])
    sd = np.exp(1.4 * (frame["x"] - 0.6))
    at = 2.5 + sd * gaussian_field(rng, frame.to_numpy(), 1.0, 0.06, nugget=1e-9)
    frame["z"] = RESPONSES["negative-binomial"](rng, at.to_numpy(), 8.0)
    options = {"family": "negative-binomial", "model": "varying", "vary": "variance"}
    fitted = bsj.fit(frame, "x,y", "z", method="laplace", **options, **PLAIN)
    assert not missed(fitted, {"intercept": 2.5, "dispersion": 8.0})
    local = fitted.local_parameters(frame)
    held = np.mean((local["variance_lower"] < sd**2) & (sd**2 < local["variance_upper"]))
    print("held", held, "correlation", agreement := np.log(local["variance"]).corr(np.log(sd)))
    assert held > 0.8
    assert agreement > 0.9


def test_binomial_counts_show_the_border_of_two_regions():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((2000, 2)), columns=["x", "y"])
    field = gaussian_field(rng, frame.to_numpy(), 1.0, 0.06, nugget=0.02)
    frame["z"] = rng.binomial(30, special.expit(np.where(frame["y"] < 0.6, 0.5, 1.5) * field))
    options = {"family": "binomial", "trials": "n", "model": "treed", "method": "laplace"}
    with pytest.warns(bsj.DataWarning, match="found on a Gaussian stand-in"):
        fitted = bsj.fit(frame.assign(n=30), "x,y", "z", **options, **PLAIN)
    print(regions := fitted.regions())
    assert regions["y_to"].tolist() == pytest.approx([0.6, 1.0], abs=0.04)
    assert not missed(fitted, {"variance[1]": 0.25, "variance[2]": 2.25, "range[2]": 0.06})


@pytest.mark.parametrize("method", ["laplace", "mcmc"])
def test_two_responses_of_different_families_show_their_correlation(method):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((700, 2)), columns=["x", "y"])
    u, v = (gaussian_field(rng, frame.to_numpy(), 1.0, 0.1, nugget=1e-9) for _ in range(2))
    frame["a"] = RESPONSES["negative-binomial"](rng, 2 + u)
    frame["b"] = RESPONSES["gamma"](rng, 0.7 * u + 0.51**0.5 * v - 1)
    fitted = bsj.fit(frame, "x,y", "a,b", family="negative-binomial,gamma", method=method, **PLAIN)
    truth = {"correlation[a,b]": 0.7, "variance[a]": 1.0, "variance[b]": 1.0, "intercept[a]": 2.0}
    assert not missed(fitted, truth | {"dispersion[a]": 4.0, "shape[b]": 5.0})
    assert fitted.summary().loc["correlation[a,b]", "lower"] > 0.4
