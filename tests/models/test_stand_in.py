"""The cheap stand-in for a varying model, and the sampler that corrects it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bigspatial_jax as bsj
from bigspatial_jax.fitting import direct, stand_in
from bigspatial_jax.fitting.mode import find_mode
from bigspatial_jax.fitting.persistent import PersistentHMC
from bigspatial_jax.inference.chains import AbstractSampler, advance, start_chains
from bigspatial_jax.inference.expansion import refine_expansion
from bigspatial_jax.inference.laplace import Laplace, fit_laplace
from bigspatial_jax.inference.optimize import evaluate_on_host
from bigspatial_jax.inference.target import Point
from bigspatial_jax.io.runs import RunFolder
from bigspatial_jax.models.varying.tabulated import TabulatedBasis
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Problem
from tests import monte_carlo as mc
from tests.models.test_varying import line, on_the_line
from tests.support import simulated_frame


def posed(frame, coords, **options):
    problem = Problem.pose(frame, Options(coords, "z", model="varying", basis=4, **options))
    start = problem.space.unconstrain(problem.covariance.guesses(problem.data.scales())[1])
    position = np.asarray(start) + np.random.default_rng(1).normal(0, 0.8, len(start))
    return problem, problem.model(problem.prepare()), position


def test_the_stand_in_has_the_dense_density_far_from_the_origin():
    frame = line(60, 10)
    frame["x"] += 5e4
    model, position, dense = on_the_line(frame, approx="exact")
    cheap = stand_in.stand_in(posed(frame, "x")[0], model, model.plan.tuning)
    assert isinstance(cheap.covariance, TabulatedBasis)
    matrix, noise = dense(position)
    expected = stats.multivariate_normal(cov=matrix + np.diag(noise)).logpdf(frame["z"])
    found = eqx.filter_jit(lambda m: m(position)[0] - m.space.constrain(position)[1])(cheap)
    assert 1e-9 < abs(found - expected) < 2e-3


@pytest.mark.parametrize(
    ("unit", "options"),
    [(1e12, {"vary_with": "elevation", "knots": 3}), (60.0, {"lonlat": True})],
    ids=["a covariate, knots and huge units", "the globe"],
)
@pytest.mark.slow
def test_the_stand_in_has_the_models_gradient(unit, options):
    frame = simulated_frame()
    frame[["x", "y"]] *= unit / frame[["x", "y"]].max()
    problem, model, position = posed(frame, "x,y", block_size=2, neighbors=6, **options)
    (true, slope), (near, near_slope) = (
        evaluate_on_host(each, position)
        for each in (model, stand_in.stand_in(problem, model, model.plan.tuning))
    )
    assert near.log_density == pytest.approx(true.log_density, abs=0.01)
    np.testing.assert_allclose(near_slope, slope, atol=0.01)


@pytest.mark.parametrize(("nugget", "served"), [(0.1, True), (1e-9, False)])
def test_it_is_not_used_where_single_precision_is_too_coarse(nugget, served):
    frame = pd.DataFrame({"x": (x := np.linspace(0, 1, 60)), "z": np.sin(5 * x)})
    fixed = {"nugget": nugget, "range": 1.0}
    problem, model, position = posed(frame, "x", smoothness=2.5, fix=fixed, vary="variance")
    about = Laplace(Point(position, 0.0, None), 0.1 * np.eye(len(position)), True)
    assert (stand_in.checked(problem, model, about) is not None) == served


@pytest.mark.slow
def test_a_stand_in_that_fails_in_refining_is_given_up(frame, monkeypatch):
    problem, model, _ = posed(frame, "x,y", isotropic=True, vary="variance")
    first = find_mode(problem, model.plan)[1]
    broken = eqx.tree_at(lambda m: m.known_variance, model, model.known_variance * np.nan)
    monkeypatch.setattr(direct, "LARGE", 100)
    monkeypatch.setattr(stand_in, "checked", lambda *_: broken)
    better, served = direct.refined(problem, model, first, show=False)
    assert not served
    expected = refine_expansion(model, first).quadratic.information
    np.testing.assert_allclose(better.quadratic.information, expected, atol=1e-4 * expected.max())
    assert not np.allclose(first.quadratic.information, expected, atol=1e-3 * expected.max())


class Skewed(eqx.Module):
    """A standard normal prior, and a Poisson count of 2 at the sum of both entries."""

    weight: float
    error: float

    def __call__(self, position):
        likelihood = self.weight * (2 * position.sum() - jnp.exp(position.sum()))
        return likelihood - position @ position / 2 + self.error * jnp.sin(position[0]), None


def skewed_chains(weight, error, draws):
    true, wrong = (Skewed(jnp.asarray(weight), jnp.asarray(each)) for each in (0.0, error))
    sampler = PersistentHMC(fit_laplace(true, np.zeros(2)), rounded=True)
    starts = Point(np.array([[2.0, 2], [-2, -2], [2, -2], [-2, 2]]), None, None)
    steps = advance(jax.random.key(0), (true, wrong), start_chains(sampler, true, starts))
    return true, next(each for each in steps if each.draws >= draws).kept


def test_steps_in_halves_are_the_steps_of_one_program(monkeypatch):
    halves = skewed_chains(1.0, 1.0, 25)[1].point.position
    monkeypatch.setattr(PersistentHMC, "run", AbstractSampler.run)
    np.testing.assert_allclose(halves, skewed_chains(1.0, 1.0, 25)[1].point.position, atol=1e-7)
    assert len(np.unique(halves)) > 100


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("weight", "error"),
    [(0.0, 1.0), (1.0, 1.0), (1.0, np.nan)],
    ids=["flat likelihood", "posterior", "a stand-in that fails"],
)
def test_a_wrong_stand_in_is_corrected_to_the_quadrature(weight, error, monkeypatch):
    monkeypatch.setattr(PersistentHMC, "run", AbstractSampler.run)
    true, kept = skewed_chains(weight, error, 20_000)
    kept = kept.point
    np.testing.assert_allclose(kept.log_density, jax.vmap(jax.vmap(true))(kept.position)[0])
    axis = np.linspace(-6, 6, 601)
    first, second = np.meshgrid(axis, axis, indexing="ij")
    total = first + second
    mass = np.exp(weight * (2 * total - np.exp(total)) - (first**2 + second**2) / 2).sum(axis=1)
    below = np.interp(kept.position[..., 0], axis, (np.cumsum(mass) - mass / 2) / mass.sum())
    mc.assert_uniform(below, resolution=0.025)


@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore::bigspatial_jax.ConvergenceWarning")
@pytest.mark.slow
def test_large_data_take_the_stand_in_and_a_saved_run_goes_on(frame, monkeypatch, tmp_path):
    options = {"model": "varying", "basis": 4, "isotropic": True, "progress": False}
    plain = bsj.fit(frame, "x,y", "z", draws=300, **options)
    monkeypatch.setattr(direct, "LARGE", 100)
    whole = bsj.fit(frame, "x,y", "z", draws=300, **options)
    mc.assert_same_posterior(plain, whole, resolution=1.0)
    bsj.fit(frame, "x,y", "z", draws=25, out=tmp_path / "run", **options)
    assert isinstance(RunFolder(tmp_path / "run").read("checkpoint").sampler, PersistentHMC)
    assert bsj.resume(tmp_path / "run", draws=300, progress=False).posterior.equals(whole.posterior)
