"""The latent field integrated out by Laplace, against the same approximation done densely."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bigspatial_jax as bsj
from bigspatial_jax.latent import draws, marginal
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Problem
from bigspatial_jax.posterior.latent import WEIGHTS
from tests import monte_carlo as mc
from tests import reference
from tests.support import gaussian_field


def surveyed(n):
    rng = np.random.default_rng(0)
    coords, a, boat = rng.random((n, 2)), rng.standard_normal(n), rng.integers(0, 4, n)
    mean = np.exp(
        0.7 + 0.5 * a + gaussian_field(rng, coords, nugget=0.0) + rng.normal(0, 0.5, 4)[boat]
    )
    z = rng.negative_binomial(4, 4 / (4 + mean))
    return pd.DataFrame({"x": coords[:, 0], "y": coords[:, 1], "a": a, "boat": boat, "z": z})


def dense_laplace(problem, plan, position):
    """The log-density, and the mode and covariance of η."""
    values, log_prior = problem.space.constrain(position)
    v = {name: float(each) for name, each in values.items()}
    smooth, _, rough = reference.split(
        lambda a, b: reference.matern(a, b, v["variance"], v["range"], 0.5),
        1e-8 * v["variance"],
        plan,
    )
    data, trend, r = problem.data, problem.trend, v["dispersion"]
    columns = data.rows.covariates @ trend.scale * [v.get(name, 1.0) for name in trend.spreads]
    prior, offset, z = (
        smooth + rough + columns @ columns.T,
        data.rows.covariates @ trend.mean,
        data.response,
    )
    at, precision = offset.copy(), np.linalg.inv(prior)
    for _ in range(40):
        share = special.expit(at - np.log(r))
        curvature = precision + np.diag((z + r) * share * (1 - share))
        at += np.clip(
            np.linalg.solve(curvature, z - (z + r) * share - precision @ (at - offset)), -1, 1
        )
    total = stats.nbinom(r, 1 - share).logpmf(z).sum() - 0.5 * (at - offset) @ precision @ (
        at - offset
    )
    return (
        float(log_prior) + total - 0.5 * np.linalg.slogdet(prior @ curvature)[1],
        at,
        np.linalg.inv(curvature),
    )


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("n", "approximation", "error"),
    [
        (60, {"approx": "exact"}, 1e-3),
        pytest.param(220, {"block_size": 1, "neighbors": 6}, 0.12, marks=pytest.mark.slow),
        (120, {"block_size": 4, "neighbors": 6, "knots": 3}, 0.12),
    ],
)
def test_density_gradient_and_draws_are_the_dense_ones(n, approximation, error, monkeypatch):
    # So many probes that the estimate's own error is small, and a wrong term would show.
    monkeypatch.setattr(marginal, "_PROBES", {np.inf: (256, 40)})
    settings = {
        "family": "negative-binomial",
        "covariates": "a",
        "groups": "boat",
        "isotropic": True,
    }
    problem = Problem.pose(surveyed(n), Options("x,y", "z", **settings, **approximation))
    plan = problem.prepare()
    target, position = marginal.Marginal(problem.model(plan), 0), np.log([3.0, 0.2, 0.4, 1.5])
    point, gradient = target.evaluated(position)
    expected, mode, covariance = dense_laplace(problem, plan, position)
    assert point.log_density == pytest.approx(expected, abs=error)
    slopes = reference.gradient(lambda at: dense_laplace(problem, plan, at)[0], position)
    np.testing.assert_allclose(gradient, slopes, atol=error)
    np.testing.assert_allclose(
        target.mode(position).top.latent.predictor + target.model.offset, mode, atol=1e-4
    )
    ((_, apart),) = draws._deviations(np.random.default_rng(0), target, target.mode(position), 1)
    ratios = np.mean(apart.predictor**2, axis=1) / np.diag(covariance)
    mc.assert_mean(np.mean(apart.predictor.T**2 / np.diag(covariance), axis=1), 1.0, 0.09)
    assert ratios.std() < 0.12


@pytest.mark.statistical
def test_the_correction_finds_the_mean_of_a_sparse_count_where_the_mode_misses_it():
    """Sites so far apart that each one's posterior is known by quadrature."""
    z = np.arange(90) % 3
    fix = {"variance": 1.5, "range": 1e-3, "nugget": 0.0, "intercept": -0.5}
    frame = pd.DataFrame({"x": np.arange(90.0), "z": z})
    fitted = bsj.fit(frame, "x", "z", family="poisson", fix=fix, method="laplace", progress=False)
    grid, found = np.linspace(-8, 5, 2001), fitted.predict(frame, latent=True)["mean"]
    for count in range(3):

        def density(at, count=count):
            return stats.poisson.pmf(count, np.exp(at)) * stats.norm.pdf(at, -0.5, 1.5**0.5)

        exact = np.average(np.exp(grid), weights=density(grid))
        mode = optimize.minimize_scalar(lambda at: -density(at), bounds=(-4, 3)).x
        assert np.exp(mode + 0.5 / (np.exp(mode) + 1 / 1.5)) > 1.15 * exact
        assert found[z == count].mean() == pytest.approx(exact, rel=0.06)


def test_lone_presences_in_a_strong_field_are_warned_of():
    frame = pd.DataFrame({"x": np.arange(90.0), "z": np.arange(90) % 2})
    options = {"family": "binomial", "method": "laplace", "progress": False}
    with pytest.warns(bsj.ConvergenceWarning, match="Laplace's approximation is biased"):
        bsj.fit(frame, "x", "z", fix={"variance": 6.0, "range": 1e-3}, **options)


@pytest.mark.statistical
def test_a_level_with_only_zeros_has_the_upper_bound_that_quadrature_gives():
    frame = pd.DataFrame({"x": np.arange(90.0), "deep": np.arange(90) // 80})
    frame["z"] = (2 + frame.index % 3) * (1 - frame["deep"])
    fix = {"variance": 1e-6, "range": 1e-3, "nugget": 0.0, "intercept": 1.0}
    priors = {"beta[deep]": "Normal(0, 8)", "beta[x]": "Normal(0, 0.000001)"}
    options = {"covariates": "deep,x", "priors": priors, "fix": fix}
    fitted = bsj.fit(frame, "x", "z", family="poisson", method="laplace", progress=False, **options)
    grid = np.linspace(-40, 5, 4001)
    density = stats.norm.pdf(grid, 0, 8) * np.exp(-10 * np.exp(1 + grid))
    exact = np.interp([0.5, 0.9, 0.9999], np.cumsum(density) / density.sum(), grid)
    drawn = fitted.result.coefficients[..., 1]
    np.testing.assert_allclose(np.quantile(drawn, [0.5, 0.9]), exact[:2], atol=1.0)
    assert drawn.max() < exact[2] + 0.3
    # So it is from Laplace's own Gaussian, which puts much of its mass beyond that bound.
    target = marginal.Marginal(fitted.problem.model(fitted.plan), 0)
    weights = draws.drawn_effects(np.random.default_rng(0), target, np.zeros(0), np.zeros(90), 200)
    assert 8 * weights[WEIGHTS][:, -2].max() < exact[2] + 0.3
