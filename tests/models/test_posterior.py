"""Whole fits against posteriors that are known by other means."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import bigspatial_jax as bsj
from bigspatial_jax.evaluation.monte_carlo import Estimate, estimate
from tests import monte_carlo as mc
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
    """Posterior means and sds by the midpoint rule in the priors' quantiles.

    They are of the roots of the variances, whose lighter tails make Monte Carlo errors reliable.
    """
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
        means = [v**0.5, range_ + zero, t**0.5, 1 + beta, 1 + form(cross, data) + excess * beta]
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


def kriged_far(small, variance, range_, nugget):
    """For each draw, the first two moments of an observation at the far one of the new sites."""
    coords = np.r_[small[["x", "y"]], NEW[1:]]
    variance, range_, nugget = (each[:, None, None] for each in (variance, range_, nugget))
    matrix = variance * np.exp(-cdist(coords, coords) / range_) + nugget * np.eye(31) + 4
    gain = np.linalg.solve(matrix[:, :30, :30], matrix[:, :30, 30:])[..., 0]
    mean = 1 + gain @ (small["z"].to_numpy() - 1)
    return np.c_[mean, mean**2 + matrix[:, 30, 30] - np.sum(gain * matrix[:, 30, :30], axis=1)]


def mean_and_sd(moments):
    first, second = moments.mean(axis=0)
    return np.array([first, np.sqrt(second - first**2)])


@pytest.mark.statistical
@pytest.mark.parametrize(
    "options",
    [
        {"sampler": "independence", "draws": 16_000},
        {"sampler": "nuts", "draws": 5000},
        {"method": "laplace", "draws": 16_000},
    ],
    ids=["independence", "nuts", "laplace"],
)
def test_the_posterior_matches_quadrature(small, quadrature, options):
    fitted = fit(small, **options)
    drawn = np.stack([mc.pooled(fitted.posterior["posterior"][name]) for name in PRIORS], axis=1)
    # Laplace's draws are resampled, and so have the error of the weighted draws besides their own.
    inflation = np.sqrt(1 + len(drawn) / fitted.diagnostics.get("importance_ess", np.inf))
    mean, sd = quadrature.loc[list(PRIORS)].to_numpy().T
    standard = (drawn ** [0.5, 1, 0.5, 1] - mean) / sd
    found = estimate(lambda own: np.array([own.mean(axis=0), own.std(axis=0)]), standard)
    mc.assert_estimate(found._replace(error=inflation * found.error), [[0], [1]], resolution=0.08)

    # The prediction is from 1,000 of the draws, which are at least as good as random ones.
    moments = kriged_far(small, *drawn[:: len(drawn) // 4000, :3].T)
    error = estimate(mean_and_sd, moments).error * np.sqrt(inflation**2 + len(moments) / 1000)
    far = fitted.predict(NEW.assign(error=0.0), parameter_draws=1000).iloc[1]
    found = Estimate(far[["mean", "sd"]].to_numpy(float), error, 63)
    mc.assert_estimate(found, quadrature.loc["new"], resolution=0.06)


@pytest.mark.statistical
@pytest.mark.parametrize("sampler", ["independence", "nuts"])
def test_a_flat_likelihood_returns_the_prior(small, sampler):
    posterior = fit(small.assign(error=1e5), sampler=sampler, draws=3000).posterior["posterior"]
    for name, prior in SCIPY_PRIORS.items():
        mc.assert_uniform(prior.cdf(posterior[name]), resolution=0.055)


@pytest.mark.statistical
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
        draws=4000,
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
    mc.assert_normal((found["mean"] - beta) / sd, 0.0, 16_000**-0.5, resolution=0.04)
    mc.assert_normal(found["sd"] / sd, 1.0, 32_000**-0.5, resolution=0.03)

    trend = fitted.problem.trend
    marginal = total + x @ trend.scale @ trend.scale.T @ x.T
    residual = y - x @ trend.mean
    expected = -0.5 * (
        np.linalg.slogdet(2 * np.pi * marginal)[1] + residual @ np.linalg.solve(marginal, residual)
    )
    assert fitted.problem.model(fitted.plan)(jnp.zeros(0))[0] == pytest.approx(expected, rel=1e-6)

    draws = fitted.sample(new, 40_000, latent=True)
    mc.assert_covariance(draws, mean, covariance, resolution=0.055)


@pytest.mark.statistical
@pytest.mark.parametrize(
    "approx", [{"approx": "pp"}, {"approx": "mpp"}, {"block_size": 20, "neighbors": 0}]
)
def test_joint_draws_have_the_predicted_marginals(frame, approx):
    fix = {"variance": 1.0, "range": 0.3, "nugget": 0.1}
    fitted = bsj.fit(
        frame[:100], "x,y", "z", isotropic=True, fix=fix, knots=9, progress=False, **approx
    )
    predicted, draws = fitted.predict(frame[100:]), fitted.sample(frame[100:], 16_000)
    standard = (draws - predicted["mean"].to_numpy()) / predicted["sd"].to_numpy()
    mc.assert_normal(standard.mean(axis=0), 0.0, 16_000**-0.5, resolution=0.04)
    mc.assert_normal(standard.std(axis=0), 1.0, 32_000**-0.5, resolution=0.03)


@pytest.mark.statistical
@pytest.mark.slow
@pytest.mark.timeout(3000)
def test_intervals_cover_the_truth_over_replicates():
    rng = np.random.default_rng(0)
    coords, covered = rng.random((600, 2)), []
    for seed in range(100):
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
    for count in np.sum(covered, axis=0):
        assert stats.binomtest(int(count), len(covered), 0.95).pvalue > mc.FALSE_ALARMS
