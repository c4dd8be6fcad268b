"""Inference by batches of evaluations, against targets that are known in closed form."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro.distributions import biject_to, constraints
from scipy import special, stats

import bigspatial_jax as bsj
from bigspatial_jax.fitting import convergence
from bigspatial_jax.inference import laplace, optimize
from bigspatial_jax.inference.batched.chart import FactorChart, MatrixPlaces
from bigspatial_jax.inference.batched.differences import Differenced
from bigspatial_jax.inference.batched.evaluation import evaluate_many
from bigspatial_jax.inference.batched.flow import Flows, adapt_flows
from bigspatial_jax.inference.chains import advance, start_chains
from bigspatial_jax.inference.independence import Independence
from bigspatial_jax.inference.patchwork import Patchwork
from bigspatial_jax.inference.proposal import Proposal
from bigspatial_jax.io.runs import RunFolder
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Problem
from bigspatial_jax.posterior.padded import for_batches
from tests import monte_carlo as mc
from tests.support import Skewed, simulated_frame

RNG = np.random.default_rng(0)
# Too narrow, and off centre, so that a wrong ratio would show.
ROUGH = RNG.multivariate_normal([0.3, 0.3], [[0.6, 0.59], [0.59, 0.6]], 400)
ROUGH[:, 0] -= 0.2 * ROUGH[:, 0] ** 2
ROUGH[:, 1] = ROUGH[:, 0] + RNG.normal(0, 0.13, 400)
SCALE = np.linalg.cholesky(np.cov(ROUGH.T))
PROPOSALS = {
    "skewed": Proposal(ROUGH.mean(0), SCALE, np.linalg.inv(SCALE), np.r_[-0.2, 0], np.r_[0.9, 1.1]),
    "patchwork": Patchwork.fitted(ROUGH, np.ones(400)),
    "flow": Flows.fitted([FactorChart()], ROUGH),
}


@pytest.mark.statistical
@pytest.mark.parametrize("name", PROPOSALS)
def test_chains_have_the_known_posterior_and_resume_exactly(name):
    target, key = Skewed(3.0), jax.random.key(1)
    start = evaluate_many(target, ROUGH[:16], 2)
    ready = evaluate_many(target, PROPOSALS[name].draws(np.random.default_rng(1), 70), 2)
    steps = advance(
        key, target, start_chains(Independence(PROPOSALS[name], 2, 5, ready), target, start), 2
    )
    middle, last = [[next(steps) for _ in range(count)][-1] for count in (79, 1)]
    u, v = mc.pooled(last.kept.point.position).T
    mc.assert_mean(u, special.digamma(3), resolution=0.06)
    mc.assert_sd(np.c_[u, v - u], [special.polygamma(1, 3) ** 0.5, 0.1], resolution=0.09)
    np.testing.assert_array_equal(last.kept.point.extras, 2 * last.kept.point.position)
    assert eqx.tree_equal(next(advance(key, target, middle, 2)).kept, last.kept)


class Margins(eqx.Module):
    """Independent logarithms of Gamma(1.5)."""

    def __call__(self, position):
        return jnp.sum(1.5 * position - jnp.exp(position)), None


@pytest.mark.statistical
def test_a_flow_learns_skewed_margins_in_twelve_dimensions():
    rng = np.random.default_rng(2)
    population = evaluate_many(Margins(), rng.normal(0.4, 0.5, (128, 12)), 2)
    flow, _, rate = adapt_flows(rng, Margins(), [FactorChart()], population, 2, lambda _: None)
    assert rate > 0.35
    assert stats.skew(np.clip(flow.draws(rng, 4000), -6, 3)).mean() < -0.4


@settings(derandomize=True, max_examples=20, deadline=None)
@given(st.integers(2, 4), st.booleans(), st.integers(0, 1000))
def test_a_chart_is_the_cholesky_factor_with_its_inverse_and_jacobian(q, slopes, seed):
    rng, below = np.random.default_rng(seed), np.tril_indices(q, -1)
    places = rng.permutation(q + len(below[0]) + 1)
    chart = FactorChart((MatrixPlaces(places[:q], places[q:-1], slopes),))
    x = rng.normal(size=(1, len(places)))
    (y,), (log_jacobian,) = chart(x)
    correlations = biject_to(constraints.corr_matrix)(x[0, places[q:-1]])
    factor = np.exp(x[0, places[:q], None] / 2) * np.linalg.cholesky(correlations)
    np.testing.assert_allclose(np.exp(y[places[:q]]), np.diag(factor) ** 2, rtol=1e-6)
    np.testing.assert_allclose(y[places[q:-1]], (factor / np.diag(factor) ** slopes)[below], 1e-6)
    np.testing.assert_allclose(chart.inverse(y[None]), x, atol=1e-9)
    up, down = (chart(x + sign * 1e-6 * np.eye(len(y)))[0] for sign in (1, -1))
    assert log_jacobian == pytest.approx(np.linalg.slogdet((up - down) / 2e-6)[1], abs=1e-5)


@pytest.mark.statistical
def test_flows_in_two_charts_draw_from_the_density_that_they_state():
    rng = np.random.default_rng(3)
    charts = [FactorChart((MatrixPlaces(np.arange(2), np.array([2]), False),)), FactorChart()]
    # Wider than the standard normal, and with a bend and a changing sd to learn.
    x = 1.3 * rng.standard_normal((600, 3))
    x[:, 0] = x[:, 0] * np.exp(0.1 * x[:, 1]) + 0.1 * x[:, 2] ** 2
    flows = Flows.fitted(charts, x)
    drawn = flows.draws(rng, 100_000)
    weights = 2 * np.exp(stats.norm.logpdf(drawn).sum(axis=1) - flows.log_density(drawn))
    mc.assert_mean(weights, 1.0, resolution=0.025)
    products = weights[:, None, None] * drawn[:, None] * drawn[..., None]
    mc.assert_mean(products, np.eye(3), resolution=0.045)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bigspatial_jax.DataWarning")
def test_stalled_flows_are_refitted_to_the_chains_and_survive_saving(tmp_path, monkeypatch):
    frame = simulated_frame(40, 0)
    frame["w"] = frame["z"] + np.random.default_rng(4).normal(0, 0.5, 40)
    verdicts = iter(["go on", "go on", "stalled", "go on", "go on", "done"])
    monkeypatch.setattr(convergence, "verdict", lambda *_: next(verdicts))
    with pytest.warns(bsj.ConvergenceWarning):
        fitted = bsj.fit(frame, "x,y", "z,w", noise="full", out=tmp_path / "run", progress=False)
    flows = fitted.chains.sampler.proposal
    saved = RunFolder(tmp_path / "run").read("checkpoint").sampler.proposal
    assert (saved.refits, [len(part.chart.matrices) for part in saved.parts]) == (1, [2, 1])
    x = fitted.chains.states.position
    np.testing.assert_array_equal(saved.log_density(x), flows.log_density(x))


def test_differences_give_the_mode_and_the_curvature():
    target = Differenced(Skewed(3.0), 2, 1e-3)
    found = laplace.fit_laplace(target, optimize.maximize(target, [np.zeros(2)])[0].position)
    assert found.converged
    np.testing.assert_allclose(found.mode.position, np.log(3), atol=1e-4)
    np.testing.assert_allclose(found.scale @ found.scale.T, 1 / 3 + np.diag([0, 0.01]), rtol=1e-2)
    walled = Differenced(Skewed(3.0, wall=1.0), 2, 1e-3)
    assert not laplace.fit_laplace(walled, np.full(2, 0.9995)).converged


@pytest.mark.parametrize("sizes", [(100, 107), (430, 490)], ids=["exact", "blocked"])
def test_padding_changes_no_density_and_like_sizes_share_a_program(sizes):
    shapes = []
    for n in sizes:
        options = Options("x,y", "z", covariates="elevation", smoothness=0.5)
        problem = Problem.pose(simulated_frame(n, n), options)
        model, position = problem.model(problem.prepare()), np.r_[0.1, -0.2, -2, -1, 0.3]
        target, devices = for_batches(model)
        found = evaluate_many(target, position[None], devices).take(0)
        expected = eqx.filter_jit(model)(position)
        assert found.log_density == pytest.approx(float(expected[0]), abs=1e-8)
        np.testing.assert_allclose(found.extras[0], expected[1][0], rtol=1e-7)
        shapes.append([np.shape(leaf) for leaf in jax.tree.leaves(target)])
    assert shapes[0] == shapes[1]
