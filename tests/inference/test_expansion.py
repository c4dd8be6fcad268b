"""Shrinkage in a linear model, where the posterior is known by quadrature over the spread."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from bigspatial_jax.fitting.shrinkage import Shrinkage
from bigspatial_jax.inference.chains import advance, start_chains
from bigspatial_jax.inference.expansion import fit_expansion, refine_expansion
from bigspatial_jax.inference.hamiltonian import SplitHMC
from bigspatial_jax.inference.laplace import differenced_curvature
from bigspatial_jax.inference.optimize import evaluate_on_host
from bigspatial_jax.inference.target import Point
from bigspatial_jax.inference.whitened import Whitened, place
from bigspatial_jax.posterior.covariance_model import Shrunk
from bigspatial_jax.posterior.parameters import ParameterSpace
from bigspatial_jax.runtime.linalg import normal_draw
from tests import monte_carlo as mc
from tests import reference

N, SIZE = 200, 120
SPACE = ParameterSpace(
    {
        "level": dist.Normal(0.0, 2.0),
        "spread": dist.LogNormal(np.full(1, -2.0), 1.0),
        "weights": dist.Normal(np.zeros(SIZE), 1.0),
    },
    {},
)


class Regression(eqx.Module):
    design: np.ndarray
    y: np.ndarray

    def __call__(self, position):
        values, log_prior = SPACE.constrain(position)
        mean = values["level"] + self.design @ (values["spread"] * values["weights"])
        return log_prior - 0.5 * jnp.sum((self.y - mean) ** 2), None


def quadrature(target):
    """The posterior mean and sd of the log spread, and of the first effect."""
    logs, masses, moments = np.linspace(-8, 1.5, 120), [], []
    for log in logs:
        variance = np.exp(2 * log)
        covariance = 4 + np.eye(N) + variance * target.design @ target.design.T
        masses.append(
            stats.multivariate_normal(cov=covariance).logpdf(target.y) - (log + 2) ** 2 / 2
        )
        cross = variance * target.design[:, 0]
        mean, explained = cross @ np.linalg.solve(covariance, np.c_[target.y, cross])
        moments.append([[log, mean], [log**2, mean**2 + variance - explained]])
    first, second = np.average(moments, axis=0, weights=np.exp(masses - np.max(masses)))
    return first, np.sqrt(second - first**2)


class Fragile(Regression):
    """In single precision, and it fails at a tenth of the places where it is far from `sound`."""

    sound: np.ndarray

    def __call__(self, position):
        nearby = jnp.linalg.norm(position - self.sound) < 1
        failing = ~nearby & (1e3 * position[0] % 1 < 0.1)
        found = super().__call__(position.astype("float32").astype(float))[0]
        return jnp.where(failing, jnp.nan, found), None


def test_a_normal_draw_has_the_gradient_of_its_dense_formula():
    rng = np.random.default_rng(0)
    theta, weights = rng.normal(size=24), rng.normal(size=(4, 1))

    def total(draw, theta):
        root, linear, standard = theta[:16].reshape(4, 4), theta[16:20, None], theta[20:, None]
        drawn, log_jacobian = draw(root @ root.T + np.eye(4), linear, standard)
        return (weights * drawn).sum() + 0.7 * log_jacobian

    def dense(precision, linear, standard):
        scale = np.linalg.inv(np.linalg.cholesky(precision)).T
        return np.linalg.solve(precision, linear) + scale @ standard, np.log(np.linalg.det(scale))

    value, gradient = jax.value_and_grad(partial(total, normal_draw))(theta)
    assert value == pytest.approx(total(dense, theta))
    np.testing.assert_allclose(gradient, reference.gradient(partial(total, dense), theta), 1e-5)


@pytest.mark.statistical
@pytest.mark.parametrize("rounded", [False, True])
def test_refining_mends_a_curvature_that_is_wrong_in_every_direction(rounded):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(N, SIZE)) * 0.98 ** np.arange(SIZE)
    target = Regression(design, 1 + design @ rng.normal(0, 1.0, SIZE) + rng.normal(size=N))
    mean, sd = quadrature(target)

    def too_sharp(at, _):
        return 3 * differenced_curvature(target, at, evaluate_on_host(target, at)[1])

    shrinkage = Shrinkage(SPACE, [Shrunk("weights", "spread", np.zeros(SIZE, dtype=int))])
    first = fit_expansion(target, shrinkage, too_sharp, np.r_[0, -2, np.zeros(SIZE)])
    standard, found = rng.normal(size=(1600, SIZE + 2)), []
    refining = Fragile(design, target.y, first.mode.position) if rounded else target
    for gaussian in (first, refine_expansion(refining, first, rounded)):
        positions = np.array([place(gaussian, draw) for draw in standard])
        found.append(np.c_[positions[:, 1], np.exp(positions[:, 1]) * positions[:, 2]])
    assert found[0][:, 1].std() < 0.7 * sd[1]
    # The slack is for the approximation itself.
    mc.assert_sd(found[1], sd, resolution=0.15, slack=0.05)
    mc.assert_mean((found[1] - mean) / sd, 0.0, resolution=0.2, slack=0.15)


class Walled(Regression):
    """The level is flat at its mode, and meets a quartic wall on either side."""

    def __call__(self, position):
        values, log_prior = SPACE.constrain(position)
        residuals = self.y - self.design @ (values["spread"] * values["weights"])
        return log_prior - residuals @ residuals / 2 - 1e3 * position[0] ** 4, None


def test_refining_keeps_its_centre_where_the_draws_are_far_steeper_than_the_mode():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(N, SIZE))
    target = Walled(design, design @ rng.normal(size=SIZE) + rng.normal(size=N))
    sd = stats.gennorm(4, scale=1e3**-0.25).std()

    def expected(at, _):
        matrix = differenced_curvature(target, at, evaluate_on_host(target, at)[1])
        matrix[0, 0] = sd**-2
        return matrix

    shrinkage = Shrinkage(SPACE, [Shrunk("weights", "spread", np.zeros(SIZE, dtype=int))])
    first = fit_expansion(target, shrinkage, expected, np.r_[0, -2, np.zeros(SIZE)])
    first = eqx.tree_at(lambda g: g.mode.position, first, first.mode.position + np.eye(122)[0] / 50)
    refined = refine_expansion(target, first)
    assert refined is not first
    assert abs(refined.mode.position[0]) < sd


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("spread", "informative"), [(1.0, 1), (0.0, 1), (0.0, 0)], ids=["strong", "absent", "flat"]
)
@pytest.mark.slow
def test_laplace_and_hmc_learn_how_much_to_shrink(spread, informative):
    rng = np.random.default_rng(0)
    design = informative * rng.normal(size=(N, SIZE)) * 0.98 ** np.arange(SIZE)
    target = Regression(design, 1 + design @ rng.normal(0, spread, SIZE) + rng.normal(size=N))
    mean, sd = quadrature(target)

    def errors(positions):
        found = np.stack([positions[..., 1], np.exp(positions[..., 1]) * positions[..., 2]], -1)
        return found, (found.mean(axis=(0, 1)) - mean) / sd, found.std(axis=(0, 1)) / sd

    gaussian = fit_expansion(
        target,
        Shrinkage(SPACE, [Shrunk("weights", "spread", np.zeros(SIZE, dtype=int))]),
        lambda at, _: differenced_curvature(target, at, evaluate_on_host(target, at)[1]),
        np.r_[0, -2, np.zeros(SIZE)],
    )
    standard = rng.normal(size=(1000, SIZE + 2))
    _, shift, ratio = errors(np.array([[place(gaussian, draw) for draw in standard]]))
    assert gaussian.converged
    assert np.abs(shift).max() < 0.45
    np.testing.assert_allclose(ratio[0], 1, atol=0.25)

    chains = start_chains(Whitened(SplitHMC(), gaussian), target, Point(standard[:4], None, None))
    chains = next(c for c in advance(jax.random.key(0), target, chains, 2) if c.draws >= 1500)
    found = mc.pooled(errors(chains.kept.point.position)[0])
    mc.assert_mean((found - mean) / sd, 0.0, resolution=0.2)
    mc.assert_sd(found[:, 0], sd[0], resolution=0.18)
    mc.assert_sd(found[:, 1], sd[1], resolution=0.4)
