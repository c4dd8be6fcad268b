"""Whole fits against posteriors that are known by other means."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import bigspatial_jax as bsj
from bigspatial_jax.inference.diagnostics import convergence
from tests import reference
from tests.support import gaussian_field

PRIORS = {
    "variance": dist.InverseGamma(3.0, 2.0),
    "range": dist.Uniform(0.02, 1.0),
    "nugget": dist.Gamma(0.8, 4.0),
    "intercept": dist.Normal(1.0, 2.0),
}
SCIPY_PRIORS = {
    "variance": stats.invgamma(3.0, scale=2.0),
    "range": stats.uniform(0.02, 0.98),
    "nugget": stats.gamma(0.8, scale=0.25),
    "intercept": stats.norm(1.0, 2.0),
}
NEW = pd.DataFrame({"x": [0.5, 1.4], "y": [0.5, 0.2]})


@pytest.fixture(scope="module")
def small():
    rng = np.random.default_rng(3)
    coords = rng.random((30, 2))
    return pd.DataFrame(
        {"x": coords[:, 0], "y": coords[:, 1], "z": 2 + gaussian_field(rng, coords), "error": 0.0}
    )


@pytest.fixture(scope="module")
def quadrature(small):
    """Posterior means and sds by the midpoint rule in the priors' quantiles."""
    coords, y = small[["x", "y"]].to_numpy(), small["z"].to_numpy() - 1.0
    levels = (np.arange(60) + 0.5) / 60
    # More nodes in the tails, by a smooth change of variable.
    mass, levels = np.sin(np.pi * levels), (1 - np.cos(np.pi * levels)) / 2
    variance = SCIPY_PRIORS["variance"].ppf(levels)[:, None, None]
    nugget = SCIPY_PRIORS["nugget"].ppf(levels)[None, :, None]
    weights, moments = [], []
    for range_, share in zip(SCIPY_PRIORS["range"].ppf(levels), mass, strict=True):
        eigenvalues, vectors = np.linalg.eigh(reference.matern(coords, coords, 1.0, range_, 0.5))
        spectrum = variance * eigenvalues + nugget
        one, data = vectors.sum(axis=0), y @ vectors
        cross = variance * (
            reference.matern(NEW.to_numpy()[1:], coords, 1.0, range_, 0.5) @ vectors
        )

        def form(a, b, spectrum=spectrum):
            return np.sum(a * b / spectrum, axis=-1)

        precision = form(one, one) + 1 / 4
        beta = form(one, data) / precision
        log_density = (
            form(data, data) - beta**2 * precision + np.log(spectrum).sum(-1) + np.log(precision)
        )
        weights.append(np.exp(-0.5 * log_density) * share * np.outer(mass, mass))
        excess = 1 - form(cross, one)
        v, t, zero = variance[..., 0] + 0 * beta, nugget[..., 0] + 0 * beta, 0 * beta
        means = [v, range_ + zero, t, 1 + beta, 1 + form(cross, data) + excess * beta]
        spreads = [
            zero,
            zero,
            zero,
            1 / precision,
            v + t - form(cross, cross) + excess**2 / precision,
        ]
        moments.append([means, np.square(means) + spreads])
    first, second = np.einsum("rvn,rmpvn->mp", weights / np.sum(weights), np.array(moments))
    return pd.DataFrame({"mean": first, "sd": np.sqrt(second - first**2)}, index=[*PRIORS, "new"])


def fit(frame, **options):
    return bsj.fit(
        frame,
        ["x", "y"],
        "z",
        isotropic=True,
        noise_sd="error",
        priors=PRIORS,
        progress=False,
        **options,
    )


@pytest.mark.parametrize(
    "options",
    [
        {"sampler": "independence", "draws": 8000},
        {"sampler": "nuts", "draws": 2000},
        {"method": "laplace", "draws": 8000},
    ],
    ids=["independence", "nuts", "laplace"],
)
def test_the_posterior_matches_quadrature(small, quadrature, options):
    fitted = fit(small, **options)
    found, expected = fitted.summary().loc[list(PRIORS)], quadrature.loc[list(PRIORS)]
    assert (found["ess_bulk"] > 2000).all()
    errors = (found["mean"] - expected["mean"]) / expected["sd"] * np.sqrt(found["ess_bulk"])
    assert (errors.abs() < 3.5).all(), errors
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.06)
    far = fitted.predict(NEW.assign(error=0.0), parameter_draws=1000).iloc[1]
    np.testing.assert_allclose(far[["mean", "sd"]], quadrature.loc["new"], rtol=0.02)


@pytest.mark.parametrize("sampler", ["independence", "nuts"])
def test_a_flat_likelihood_returns_the_prior(small, sampler):
    posterior = fit(small.assign(error=1e5), sampler=sampler, draws=2000).posterior["posterior"]
    for name, prior in SCIPY_PRIORS.items():
        draws = posterior[name].to_numpy()
        assert (
            stats.kstest(draws.ravel(), prior.cdf).statistic
            < 1.8 / np.sqrt(convergence(draws)[1])
            < 0.05
        )


def test_repeats_known_errors_and_covariates_match_universal_kriging(frame):
    rng = np.random.default_rng(0)
    repeats = frame.iloc[:30].assign(
        z=frame["z"][:30] + rng.normal(0, 0.4, 30), elevation=rng.normal(300, 50, 30)
    )
    data = pd.concat([frame.iloc[:100], repeats, repeats.iloc[:5]]).assign(
        error=rng.uniform(0, 0.5, 135)
    )
    fix = {"variance": 1.2, "range": 0.3, "nugget": 0.05, "anisotropy": 4.0, "angle": 30.0}
    fitted = bsj.fit(
        data,
        "x,y",
        "z",
        covariates="elevation",
        noise_sd="error",
        fix=fix,
        smoothness=1.5,
        draws=2000,
        progress=False,
    )

    turn = np.radians(30)
    axes = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) / [2.0, 0.5]
    kernel = partial(reference.matern, variance=1.2, range_=0.3, smoothness=1.5)
    new = frame.iloc[100:].assign(error=0.3)
    (coords, x), (sites, new_x) = (
        (t[["x", "y"]].to_numpy() @ axes, np.c_[np.ones(len(t)), t["elevation"]])
        for t in (data, new)
    )
    noise, y = 0.05 + data["error"].to_numpy() ** 2, data["z"].to_numpy()
    mean, covariance = reference.krige(kernel, noise, coords, y, sites, x, new_x)

    latent, observed = fitted.predict(new, latent=True), fitted.predict(new)
    np.testing.assert_allclose(latent["mean"], mean, rtol=1e-6)
    np.testing.assert_allclose(latent["sd"] ** 2, np.diag(covariance), rtol=1e-6)
    np.testing.assert_allclose(observed["sd"] ** 2, np.diag(covariance) + 0.05 + 0.09, rtol=1e-6)
    np.testing.assert_allclose(observed["upper"], mean + 1.959964 * observed["sd"], rtol=1e-6)

    total = kernel(coords, coords) + np.diag(noise)
    spread = np.linalg.inv(x.T @ np.linalg.solve(total, x))
    beta, sd = spread @ x.T @ np.linalg.solve(total, y), np.sqrt(np.diag(spread))
    found = fitted.summary().loc[["intercept", "beta[elevation]"]]
    np.testing.assert_allclose((found["mean"] - beta) / sd, 0, atol=0.04)
    np.testing.assert_allclose(found["sd"], sd, rtol=0.03)

    trend = fitted.problem.trend
    marginal = total + x @ trend.scale @ trend.scale.T @ x.T
    residual = y - x @ trend.mean
    expected = -0.5 * (
        np.linalg.slogdet(2 * np.pi * marginal)[1] + residual @ np.linalg.solve(marginal, residual)
    )
    assert fitted.problem.model(fitted.plan)(jnp.zeros(0))[0] == pytest.approx(expected, rel=1e-6)

    draws = fitted.sample(new, 20_000, latent=True)
    scale = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / scale, 0, atol=0.03)
    np.testing.assert_allclose(
        (np.cov(draws.T) - covariance) / np.outer(scale, scale), 0, atol=0.04
    )


@pytest.mark.parametrize(
    "approx", [{"approx": "pp"}, {"approx": "mpp"}, {"block_size": 20, "neighbors": 0}]
)
def test_joint_draws_have_the_predicted_marginals(frame, approx):
    fix = {"variance": 1.0, "range": 0.3, "nugget": 0.1}
    fitted = bsj.fit(
        frame[:100], "x,y", "z", isotropic=True, fix=fix, knots=9, progress=False, **approx
    )
    predicted, draws = fitted.predict(frame[100:]), fitted.sample(frame[100:], 10_000)
    np.testing.assert_allclose(
        (draws.mean(axis=0) - predicted["mean"]) / predicted["sd"], 0, atol=0.04
    )
    np.testing.assert_allclose(draws.std(axis=0), predicted["sd"], rtol=0.03)


@pytest.mark.slow
@pytest.mark.timeout(3000)
def test_intervals_cover_the_truth_over_replicates():
    rng = np.random.default_rng(0)
    coords, covered = rng.random((600, 2)), []
    for seed in range(60):
        truth = pd.Series(
            {name: prior.rvs(random_state=rng) for name, prior in SCIPY_PRIORS.items()}
        )
        z = truth["intercept"] + gaussian_field(
            rng, coords, truth["variance"], truth["range"], 0.5, truth["nugget"]
        )
        found = fit(
            pd.DataFrame({"x": coords[:, 0], "y": coords[:, 1], "z": z, "error": 0.0}), seed=seed
        ).summary()
        covered.append(
            (found["lower"] <= truth[found.index]) & (truth[found.index] <= found["upper"])
        )
    assert np.mean(covered, axis=0).min() >= 0.85
    assert 0.91 <= np.mean(covered) <= 0.99
