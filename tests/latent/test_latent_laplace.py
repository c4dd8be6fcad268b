"""The latent field integrated out by a Gaussian, against the same approximation done densely."""

import dataclasses
import threading

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bigspatial_jax as bsj
from bigspatial_jax.fitting import direct, marginalized
from bigspatial_jax.latent import draws, krylov, marginal
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Problem
from bigspatial_jax.posterior.latent import WEIGHTS
from bigspatial_jax.runtime import devices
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


def dense_bound(problem, plan, position):
    """The greatest evidence lower bound, and the mean and covariance of η that attain it."""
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
    mean, variances, precision = offset.copy(), 0 * offset, np.linalg.inv(prior)
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    weights /= weights.sum()
    for _ in range(40):
        share = special.expit(mean + nodes[:, None] * np.sqrt(variances) - np.log(r))
        covariance = np.linalg.inv(precision + np.diag(weights @ ((z + r) * share * (1 - share))))
        slope = z - weights @ ((z + r) * share) - precision @ (mean - offset)
        mean, variances = mean + np.clip(covariance @ slope, -1, 1), np.diag(covariance)
    divergence = np.sum(precision * covariance) + (mean - offset) @ precision @ (mean - offset)
    divergence -= len(z) + np.linalg.slogdet(precision @ covariance)[1]
    expected = np.sum(weights @ stats.nbinom(r, 1 - share).logpmf(z))
    return float(log_prior) + expected - 0.5 * divergence, mean, covariance


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("n", "approximation", "error"),
    [
        (60, {"approx": "exact"}, 2e-3),
        pytest.param(220, {"block_size": 1, "neighbors": 6}, 0.12, marks=pytest.mark.slow),
        (120, {"block_size": 4, "neighbors": 6, "knots": 3}, 0.12),
    ],
)
def test_density_gradient_and_draws_are_the_dense_ones(n, approximation, error, monkeypatch):
    # So many probes that the estimate's own error is small, and a wrong term would show.
    monkeypatch.setattr(marginal, "_PROBES", {np.inf: (64, 40)})
    settings = {
        "family": "negative-binomial",
        "covariates": "a",
        "groups": "boat",
        "isotropic": True,
    }
    problem = Problem.pose(surveyed(n), Options("x,y", "z", **settings, **approximation))
    plan = problem.prepare()
    target, position = marginal.Marginal(problem.model(plan), 0), np.log([3.0, 0.2, 0.4, 1.5])
    target.gaussian(position, tolerance=1e-6)
    point, gradient = target.evaluated(position)
    expected, mode, covariance = dense_bound(problem, plan, position)
    assert point.log_density == pytest.approx(expected, abs=error)
    slopes = reference.gradient(lambda at: dense_bound(problem, plan, at)[0], position)
    np.testing.assert_allclose(gradient, slopes, atol=error)
    found, rng = target.gaussian(position), np.random.default_rng(0)
    predictor = found.mode.top.latent.predictor + target.model.offset
    np.testing.assert_allclose(predictor, mode, atol=error / 10)
    np.testing.assert_allclose(found.variances, np.diag(covariance), rtol=error)
    apart = np.hstack([draws.deviations(rng, target, found.mode)[1].predictor for _ in range(20)])
    mc.assert_sd(apart.T, np.sqrt(np.diag(covariance)), resolution=0.14)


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


def lone_counts(n):
    """Small counts at sites so far apart that the variance's posterior is known by quadrature."""
    rng = np.random.default_rng(0)
    z = rng.poisson(np.exp(rng.normal(-1.0, 1.5**0.5, n)))
    logs, field = np.linspace(-0.5, 1.2, 1000), np.linspace(-9, 9, 600)
    rates = np.exp(np.exp(logs / 2)[:, None] * field - 1.0)
    counts, times = np.unique(z, return_counts=True)
    evidence = stats.poisson.pmf(counts[:, None, None], rates) @ stats.norm.pdf(field)
    mass = special.softmax(times @ np.log(evidence) - logs**2 / 2)
    mean = mass @ logs
    return (
        pd.DataFrame({"x": np.arange(float(n)), "z": z}),
        mean,
        (mass @ (logs - mean) ** 2) ** 0.5,
    )


LONE = {"family": "poisson", "method": "laplace", "priors": {"variance": "LogNormal(0, 1)"}}
LONE |= {"fix": {"range": 1e-3, "nugget": 0.0, "intercept": -1.0}, "progress": False}
LONE |= {"block_size": 1, "neighbors": 0}


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("large", "check"),
    [pytest.param(10**6, "importance_ess", marks=pytest.mark.slow), (1000, "misfit")],
)
def test_the_variance_behind_small_counts_has_the_posterior_of_a_quadrature(
    large, check, monkeypatch
):
    """On either side of the size at which importance sampling gives way to a check."""
    monkeypatch.setattr(direct, "LARGE", large)
    frame, mean, sd = lone_counts(6000)
    fitted = bsj.fit(frame, "x", "z", **LONE)
    assert check in fitted.diagnostics
    assert not fitted.result.warnings
    standard = (np.log(fitted.result.values["variance"]) - mean) / sd
    error = min(1000, fitted.diagnostics.get("importance_ess", np.inf)) ** -0.5
    # The slack is for the approximation. The plain Laplace approximation is several sds out.
    mc.assert_normal([standard.mean(), standard.std()], [0, 1], error, resolution=0.3, slack=0.1)


def test_a_gaussian_that_misses_the_posterior_fails_its_check_on_large_data(monkeypatch):
    def too_wide(*given, finished=marginalized._finished):
        found = finished(*given)
        return dataclasses.replace(found, scale=4 * found.scale)

    monkeypatch.setattr(direct, "LARGE", 1000)
    monkeypatch.setattr(marginalized, "_finished", too_wide)
    with pytest.warns(bsj.ConvergenceWarning, match=r"failed its check \(misfit"):
        bsj.fit(lone_counts(6000)[0], "x", "z", **LONE)


def test_solves_that_fail_in_the_workers_are_reported(monkeypatch):
    def failing(*given, rooted=krylov.rooted):
        return rooted(*given)._replace(settled=threading.current_thread() is main)

    main = threading.current_thread()
    monkeypatch.setattr(direct, "LARGE", 1000)
    monkeypatch.setattr(devices, "available_cores", lambda: 2)
    monkeypatch.setattr(krylov, "rooted", failing)
    with pytest.warns(bsj.ConvergenceWarning, match="solves for the latent field did not converge"):
        bsj.fit(lone_counts(6000)[0], "x", "z", **LONE)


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
    weights = draws.drawn_effects(np.random.default_rng(0), target, np.zeros(0), 200)[0]
    assert 8 * weights[WEIGHTS][:, -2].max() < exact[2] + 0.3
