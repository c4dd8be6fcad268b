"""The dimension-expansion model, and the paper's collapsed sampler."""

import jax
import numpy as np
import pandas as pd
import pytest
from bigspatial_jax.experiments import yang_data
from scipy import stats
from scipy.spatial.distance import cdist

import bigspatial_jax as bsj
from bigspatial_jax.inference.target import Point
from bigspatial_jax.models.spectral.collapsed import CollapsedGibbs
from bigspatial_jax.models.spectral.scheme import collapsed_target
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


COLLAPSED = {"model": "spectral", "sampler": "collapsed", "n_frequencies": 16, "chains": 1}


@pytest.mark.slow
def test_the_collapsed_sampler_warns_and_predicts_only_the_trend_at_new_sites(frame, tmp_path):
    with pytest.warns(bsj.ConvergenceWarning, match="predicts the trend alone"):
        fitted = bsj.fit(
            frame[:100], "x,y", "z", draws=300, out=tmp_path, progress=False, **COLLAPSED
        )
    with pytest.warns(bsj.ConvergenceWarning, match="not a posterior"):
        found = bsj.load(tmp_path).predict(frame, latent=True)
    intercept = fitted.summary().loc["intercept", "mean"]
    np.testing.assert_allclose(found["mean"][100:], intercept)
    assert intercept == pytest.approx(frame["z"][:100].mean(), abs=0.5)
    assert np.corrcoef(found["mean"][:100], frame["z"][:100])[0, 1] > 0.999
    with pytest.raises(bsj.InputError, match="no posterior of maps"):
        fitted.sample(frame)


@pytest.mark.slow
def test_the_collapsed_steps_have_their_published_conditionals(frame):
    problem = Problem.pose(frame[:30], Options("x,y", "z", **COLLAPSED))
    target, sampler, z = (
        collapsed_target(problem)[0],
        CollapsedGibbs(16, 0),
        frame["z"][:30].to_numpy(),
    )
    values, _ = sampler.init(target, Point(None, 0.0, None))
    given = {"variance": 0.7, "fine_variance": 0.4, "nugget": 0.2, "trend_variance": 0.5}
    state = values | jax.tree.map(np.asarray, given), z - 10

    def step(key):
        return sampler.step(key, target, state, 0)[0]

    found, field = jax.tree.map(
        np.asarray,
        jax.jit(lambda k: jax.lax.map(step, k))(jax.random.split(jax.random.key(0), 3000)),
    )
    beta, precision = found["coefficients"], 30 / 0.2 + 1 / 0.5
    assert stats.kstest(beta[:, 0], stats.norm(1500 / precision, precision**-0.5).cdf).pvalue > 1e-3
    rest = field - 2 / 3 * (z - beta)
    np.testing.assert_allclose([rest.mean(), rest.var()], [0, 0.7 / 9 + 0.4 / 3], atol=0.012)
    scale = 0.01 * z.var() + np.sum((z - beta - field) ** 2, axis=1) / 2
    assert stats.kstest(scale / found["nugget"], stats.gamma(16).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"basis": 0}, "use model stationary"),
        ({"vary": "range"}, "needs regions or model varying"),
        ({"n_frequencies": 10}, "for sampler collapsed"),
        ({"sampler": "collapsed", "fix": {"nugget": 1}}, "takes no fix"),
        ({"sampler": "collapsed", "method": "map"}, "takes no method map"),
        ({"model": "varying", "basis_kind": "bisquare"}, "is for model spectral"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(bsj.InputError, match=message):
        bsj.fit(pd.DataFrame(), "x,y", "z", **{"model": "spectral"} | options)
