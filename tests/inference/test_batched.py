"""Inference by batches of evaluations, against targets that are known in closed form."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from bigspatial_jax.inference import laplace, optimize
from bigspatial_jax.inference.batched.copula import Copula, adapt_copula
from bigspatial_jax.inference.batched.differences import Differenced
from bigspatial_jax.inference.batched.evaluation import evaluate_many
from bigspatial_jax.inference.chains import advance, start_chains
from bigspatial_jax.inference.independence import Independence
from bigspatial_jax.inference.patchwork import Patchwork
from bigspatial_jax.inference.proposal import Proposal
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Problem
from bigspatial_jax.posterior.padded import for_batches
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
    "copula": Copula.fitted(ROUGH),
}


@pytest.mark.parametrize("name", PROPOSALS)
def test_chains_have_the_known_posterior_and_resume_exactly(name):
    target, key = Skewed(3.0), jax.random.key(1)
    start = evaluate_many(target, ROUGH[:16], 2)
    ready = evaluate_many(target, PROPOSALS[name].draws(np.random.default_rng(1), 70), 2)
    steps = advance(
        key, target, start_chains(Independence(PROPOSALS[name], 2, 5, ready), target, start), 2
    )
    middle, last = [[next(steps) for _ in range(count)][-1] for count in (39, 1)]
    u, v = np.moveaxis(last.kept.point.position, -1, 0)
    assert u.mean() == pytest.approx(special.digamma(3), abs=0.04)
    assert u.var() == pytest.approx(special.polygamma(1, 3), rel=0.1)
    assert (v - u).std() == pytest.approx(0.1, rel=0.04)
    np.testing.assert_array_equal(last.kept.point.extras, 2 * last.kept.point.position)
    assert eqx.tree_equal(next(advance(key, target, middle, 2)).kept, last.kept)


class Margins(eqx.Module):
    """Independent logarithms of Gamma(1.5)."""

    def __call__(self, position):
        return jnp.sum(1.5 * position - jnp.exp(position)), None


def test_a_copula_learns_skewed_margins_in_twelve_dimensions():
    rng = np.random.default_rng(2)
    population = evaluate_many(Margins(), rng.normal(0.4, 0.5, (128, 12)), 2)
    copula, _, rate = adapt_copula(rng, Margins(), population, 2, lambda _: None)
    assert rate > 0.35
    assert stats.skew(np.clip(copula.draws(rng, 4000), -6, 3)).mean() < -0.4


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
