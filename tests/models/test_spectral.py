"""The dimension-expansion model."""

import jax
import numpy as np
import pandas as pd
import pytest
from bigspatial_jax.experiments import yang_data
from scipy import stats
from scipy.spatial.distance import cdist

import bigspatial_jax as bsj
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior.problem import Problem
from tests import reference


def test_the_likelihood_is_dense_and_all_that_is_reported_survives_the_symmetry(frame):
    options = {
        "extra_dimensions": 2,
        "basis": 26,
        "basis_kind": "bisquare",
        "fix": {"intercept": 11},
    }
    problem = Problem.pose(frame, Options("x,y", "z", model="spectral", **options))
    model, rng, sites = problem.covariance, np.random.default_rng(0), problem.data.rows.sites
    assert model.levels == (("coarse", 6), ("fine", 20))
    values = {"variance": 2.0, "range": 0.4, "nugget": 0.1, "log_stretch": np.array([0.3, 0.0])}
    values |= {
        "expansion_weights": rng.normal(size=(2, 26)),
        "expansion_spread": np.array([0.5, 0.2]),
    }
    values = jax.tree.map(np.asarray, values)
    lengths = values["expansion_weights"] * np.repeat([0.5, 0.2], [6, 20]) * model.basis.widths

    def extra(sites):
        return (
            np.maximum(1 - (cdist(sites, model.basis.centres) / model.basis.widths) ** 2, 0) ** 2
            @ lengths.T
        )

    expanded = np.c_[sites * np.exp([-0.3, 0.3]), extra(sites)]
    matrix = reference.matern(expanded, expanded, 2.0, 0.4, 0.5) + 0.1 * np.eye(len(sites))
    target = problem.model(problem.prepare())
    found = jax.jit(lambda values: target.condition(values)[0])
    expected = stats.multivariate_normal(cov=matrix).logpdf(frame["z"] - 11)
    assert float(found(values)) == pytest.approx(expected, abs=1e-5)

    turned = values | {"expansion_weights": [[0.6, 0.8], [0.8, -0.6]] @ values["expansion_weights"]}
    assert float(found(turned)) == pytest.approx(expected, abs=1e-5)
    first, second = (each["expansion_weights"] for each in model.aligned([values, turned]))
    np.testing.assert_allclose(first, second, atol=1e-9)
    slopes = np.stack(
        [(extra(sites + h) - extra(sites - h)) / 2e-6 for h in 1e-6 * np.eye(2)], axis=2
    )
    log_range = -0.25 * np.linalg.slogdet(np.diag(np.exp([-0.6, 0.6])) + slopes.mT @ slopes)[1]
    both = {name: np.array([[values[name], turned[name]]]) for name in values}
    np.testing.assert_allclose(model.report(both)["nonstationarity"], log_range.std(), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::bigspatial_jax.ConvergenceWarning")
@pytest.mark.slow
def test_a_known_expansion_is_found_mapped_and_saved(tmp_path):
    frame = yang_data.simulate_hills(700, 0)
    train, test = frame[:300], frame[300:]
    options = {"smoothness": 1.5, "isotropic": True, "method": "laplace", "progress": False}
    fitted = bsj.fit(train, "x,y", "z", model="spectral", basis=16, out=tmp_path, **options)
    assert fitted.summary().loc["nonstationarity", "lower"] > 0.15
    scores = bsj.load(tmp_path).score(test, parameter_draws=8)
    assert (
        scores["crps"]
        < 0.95 * bsj.fit(train, "x,y", "z", **options | {"method": "map"}).score(test)["crps"]
    )
    local, truth = fitted.local_parameters(test, parameter_draws=20), yang_data.hills()
    hill = np.hypot(test["x"] - 0.3, test["y"] - 0.35)
    assert local["range"][hill.between(0.1, 0.2)].median() < 0.7 * local["range"].quantile(0.9)
    heights = np.asarray(truth.basis.matrix(test[["x", "y"]].to_numpy()) @ truth.weights[0])
    assert abs(np.corrcoef(local["dimension_1"][hill < 0.35], heights[hill < 0.35])[0, 1]) > 0.8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"basis": 0}, "use model stationary"),
        ({"vary": "range"}, "needs regions or model varying"),
        ({"n_frequencies": 10}, "for sampler collapsed"),
        ({"sampler": "collapsed", "fix": {"angle": 1}}, "takes no angle"),
        ({"sampler": "collapsed", "method": "map"}, "takes no method map"),
        ({"model": "varying", "basis_kind": "bisquare"}, "is for model spectral"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(bsj.InputError, match=message):
        bsj.fit(pd.DataFrame(), "x,y", "z", **{"model": "spectral"} | options)
