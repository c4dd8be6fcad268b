"""The covariance of the varying model, as `fit` builds it."""

from functools import cache

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, special
from scipy.spatial.distance import cdist

import bigspatial_jax as bsj
from bigspatial_jax.covariance import bessel
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior.problem import Problem
from tests import reference

EVERYTHING = "variance,range,anisotropy,smoothness,nugget"
CASES = {
    "line": {"coords": "x", "vary": "variance,range,smoothness,nugget"},
    "plane": {"coords": "x,y", "vary": EVERYTHING},
    "axes": {"coords": "x,y", "vary": "variance,range_1,range_2,angle,smoothness,nugget"},
    "region": {"coords": "x,y", "lonlat": True, "vary": EVERYTHING},
    "globe": {"coords": "lon,lat", "lonlat": True, "vary": EVERYTHING},
}


@cache
def problem(case):
    x, y, height, z = np.random.default_rng(0).random((4, 50))
    lat = np.r_[90, -90, 180 * y[2:] - 90]
    frame = pd.DataFrame({"x": x, "y": y, "lon": 360 * x, "lat": lat, "height": height, "z": z})
    options = Options(response="z", model="varying", vary_with="height", **CASES[case])
    return Problem.pose(frame, options)


def random_values(posed, seed, weight):
    rng = np.random.default_rng(seed)
    start = posed.space.unconstrain(posed.covariance.guesses(posed.data.scales())[0])
    values = constrain(posed.space, start + rng.normal(0, 0.7, len(start)))
    return {
        name: np.asarray(value) * (weight if name.endswith("_weights") else 1)
        for name, value in values.items()
    }


constrain = eqx.filter_jit(lambda space, position: space.constrain(position)[0])
matrix = eqx.filter_jit(lambda model, values, sites: model.build(values).matrix(sites))


@pytest.mark.parametrize("case", CASES)
@given(seed=st.integers(0, 10**6), weight=st.floats(0.5, 8.0))
def test_it_is_positive_definite_with_everything_varying(case, seed, weight):
    posed = problem(case)
    found = np.asarray(
        matrix(posed.covariance, random_values(posed, seed, weight), posed.data.rows.sites)
    )
    sd = np.sqrt(np.diag(found))
    assert np.ptp(sd) > 0
    np.testing.assert_allclose(found, found.T, rtol=1e-9, atol=1e-12)
    # To within the table's accuracy.
    assert np.linalg.eigvalsh(found / sd / sd[:, None]).min() > -1e-7


@pytest.mark.parametrize("case", CASES)
@given(seed=st.integers(0, 10**6))
def test_it_is_stationary_at_zero_weights(case, seed):
    posed = problem(case)
    values, rows = random_values(posed, seed, 0.0), posed.data.rows
    metric = posed.covariance.within.metric(values)
    points = rows.positions if metric is None else rows.positions @ metric.T
    range_ = values.get("range") or np.sqrt(values["range_1"] * values["range_2"])
    expected = reference.matern(points, points, values["variance"], range_, values["smoothness"])
    found = matrix(posed.covariance, values, rows.sites)
    np.testing.assert_allclose(found, expected, rtol=0, atol=2e-7 * values["variance"])


@pytest.mark.parametrize("case", ["plane", "axes"])
def test_it_equals_the_formulas(case):
    posed = problem(case)
    values, basis = random_values(posed, 1, 3.0), posed.covariance.basis

    def local(sites):
        bumps = np.exp(-((cdist(sites[:, :2], basis.centres) / basis.widths) ** 2))

        def change(name):
            spread, weights = values[f"{name}_spread"], values[f"{name}_weights"]
            return np.c_[spread[0] * bumps, spread[1] * sites[:, 2]] @ weights.T

        def bounded(name, low, high):
            probit = special.ndtri((values[name] - low) / (high - low))
            return low + (high - low) * special.ndtr(probit + change(name))

        def exponential(along, across):
            return linalg.expm(np.array([[along, across], [across, -along]]))

        if case == "axes":
            turn = np.radians(bounded("angle", 0, 90))
            axes = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
            roots = (axes * [values[n] * np.exp(change(n)) for n in ("range_1", "range_2")]).T
        else:
            size = np.linalg.norm(change("anisotropy"), axis=1, keepdims=True)
            own = [exponential(*s) for s in change("anisotropy") * np.arcsinh(size) / size]
            roots = exponential(*values["log_stretch"]) @ np.array(own)
            roots *= values["range"] * np.exp(change("range"))[:, None, None]
        variance = values["variance"] * np.exp(change("variance"))
        return variance, roots.swapaxes(1, 2) @ roots, bounded("smoothness", 0.1, 5)

    sites = posed.data.rows.sites
    found = matrix(posed.covariance, values, sites)
    np.testing.assert_allclose(found, reference.stein(sites, sites, local), atol=1e-6 * found.max())


def test_the_table_of_every_smoothness_matches_scipy_with_its_slopes():
    rng = np.random.default_rng(0)
    nu = np.r_[0.05, 5.0, np.exp(rng.uniform(np.log(0.05), np.log(5), 3000))]
    x = np.exp(rng.uniform(-20, 4, len(nu)))

    def exact(nu, x):
        return 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)

    ours = jax.jit(jax.vmap(jax.value_and_grad(bessel.varying_correlation, (0, 1))))
    value, (by_nu, by_squared) = ours(nu, x**2)
    np.testing.assert_allclose(value, exact(nu, x), rtol=0, atol=1e-7)
    up, down = 1 + 1e-5, 1 - 1e-5
    np.testing.assert_allclose(
        by_nu * nu, (exact(nu * up, x) - exact(nu * down, x)) / 2e-5, atol=1e-4
    )
    by_log = (exact(nu, x * up) - exact(nu, x * down)) / 2e-5
    np.testing.assert_allclose(2 * by_squared * x**2, by_log, atol=1e-4)
    value, slopes = ours(nu, 0 * x)
    assert (value == 1).all()
    assert not np.any(slopes)


def test_a_smoothness_beyond_the_table_is_not_extrapolated():
    covariance = bsj.NonstationaryMatern(1.0, np.eye(1), bsj.ConstantField(6.0))
    assert np.isnan(covariance(0.0, 1.0))


def test_a_basis_that_does_not_fit_is_refused():
    with pytest.raises(bsj.InputError, match="one width or k"):
        bsj.GaussianBasis([0.0, 1.0], [1.0, 1.0, 1.0])
    with pytest.raises(bsj.InputError, match="has 2 functions"):
        bsj.BasisField(1.0, np.zeros(3), bsj.GaussianBasis([0.0, 1.0], 1.0))(np.zeros(1))
