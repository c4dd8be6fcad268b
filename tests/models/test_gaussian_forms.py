"""Several responses, varying coefficients and time, each against dense algebra on the raw table."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

import bigspatial_jax as bsj
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior.problem import Problem
from tests import monte_carlo as mc
from tests import reference

VARIANCES, RANGES, NUGGETS = np.array([2.0, 0.5]), np.array([0.4, 0.1]), np.array([0.2, 0.05])
SIGNAL = np.sqrt(np.outer(VARIANCES, VARIANCES)) * [[1, -0.6], [-0.6, 1]]
NOISE = np.sqrt(np.outer(NUGGETS, NUGGETS)) * [[1, 0.5], [0.5, 1]]
COREGIONAL = {"variance": VARIANCES, "range": RANGES, "correlation": -0.6}
KNOTS = np.random.default_rng(5).random((6, 2))


def table(n, seed):
    rng = np.random.default_rng(seed)
    values = np.c_[rng.random((n, 2)), rng.normal(3, 1, (n, 3)), rng.integers(0, 7, n)]
    return pd.DataFrame(values, columns=["x", "y", "a", "b", "c", "t"])


TRAIN, NEW = table(40, 0), table(9, 1)


def fit(data, response, coefficients, **options):
    """Each coefficient has the prior N(0, 1)."""
    priors = dict.fromkeys(coefficients, dist.Normal(0.0, 1.0))
    return bsj.fit(data, "x,y", response, isotropic=True, priors=priors, progress=False, **options)


def lmc(a, b):
    """For rows (x, y, z₁, z₂)."""
    loadings = np.linalg.cholesky(SIGNAL)
    return sum(
        np.outer(a[:, 2:4] @ column, b[:, 2:4] @ column)
        * reference.matern(a[:, :2], b[:, :2], 1.0, range_, 0.5)
        for column, range_ in zip(loadings.T, RANGES, strict=True)
    )


def stacked(places):
    return np.vstack([np.c_[places, np.tile(z, (len(places), 1))] for z in np.eye(2)])


def conditioned(own, cross, new, y):
    gain = np.linalg.solve(own, cross).T
    return gain @ y, new - gain @ cross


def assert_density(fitted, covariance, y):
    expected = stats.multivariate_normal(cov=covariance).logpdf(y)
    assert fitted.result.statistics["lp"][0, 0] == pytest.approx(expected, rel=1e-7)


def assert_moments(means, sds, mean, covariance):
    np.testing.assert_allclose(np.ravel(means, "F"), mean, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(np.ravel(sds, "F") ** 2, np.diag(covariance), rtol=1e-5)


def assert_draws(draws, mean, covariance):
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    mc.assert_covariance(white.T, 0.0, np.eye(len(mean)), resolution=0.18)


@pytest.mark.statistical
@pytest.mark.parametrize("form", ["full noise", "pp"])
def test_several_responses_with_gaps(form):
    data = TRAIN.assign(a=TRAIN["a"].mask(TRAIN.index < 8), b=TRAIN["b"].mask(TRAIN.index > 29))
    options = {"approx": "pp", "knots": KNOTS, "fix": COREGIONAL | {"nugget": NUGGETS}}
    if form == "full noise":
        options = {"noise": "full", "fix": options["fix"] | {"noise_correlation": 0.5}}
    fitted = fit(data, ["a", "b"], ["intercept[a]", "intercept[b]"], **options)

    def kernel(a, b):
        signal = reference.low_rank(lmc, stacked(KNOTS), a, b) if form == "pp" else lmc(a, b)
        return signal + a[:, 2:] @ b[:, 2:].T

    def noise(a, b):
        matrix = np.diag(NUGGETS) if form == "pp" else NOISE
        return a[:, 2:] @ matrix @ b[:, 2:].T * (cdist(a[:, :2], b[:, :2]) == 0)

    y = np.r_[data["a"], data["b"]]
    rows, y = stacked(data[["x", "y"]])[~np.isnan(y)], y[~np.isnan(y)]
    own = kernel(rows, rows) + noise(rows, rows)
    assert_density(fitted, own, y)

    # Where only b was measured, a shares its noise; and b again would be a new sample.
    sites = pd.concat([NEW, TRAIN[:2]])
    new = stacked(sites[["x", "y"]])
    again = (new[:, 3] == 1) & np.isin(new[:, 0], rows[:, 0])
    cross = kernel(rows, new) + noise(rows, new) * ~again
    apart = noise(new, new) * (again == again[:, None])
    moments = conditioned(own, cross, kernel(new, new) + apart, y)
    found = fitted.predict(sites)
    assert_moments(found[["a_mean", "b_mean"]], found[["a_sd", "b_sd"]], *moments)
    assert_draws(fitted.sample(sites, 4000).swapaxes(1, 2).reshape(4000, -1), *moments)
    found = fitted.predict(sites, latent=True, response="b")
    new = new[len(sites) :]
    assert_moments(
        found["mean"], found["sd"], *conditioned(own, kernel(rows, new), kernel(new, new), y)
    )


def test_varying_coefficients_and_their_surfaces():
    fix = COREGIONAL | {"nugget": 0.3}
    fitted = fit(TRAIN, "a", ["intercept", "beta[c]"], varying_coefficients="c", fix=fix)
    centre = TRAIN["c"].mean()

    def rows_of(frame, constant, c):
        ones = np.ones(len(frame))
        return np.c_[frame[["x", "y"]], constant * ones, (c - constant * centre) * ones]

    def kernel(a, b):
        a_raw, b_raw = (each[:, 2:] @ [[1, centre], [0, 1]] for each in (a, b))
        return lmc(a, b) + a_raw @ b_raw.T

    rows, y = rows_of(TRAIN, 1, TRAIN["c"]), TRAIN["a"]
    own = kernel(rows, rows) + 0.3 * np.eye(len(y))
    assert_density(fitted, own, y)
    found = fitted.local_parameters(NEW[["x", "y"]]).join(
        fitted.predict(NEW, latent=True).iloc[:, -4:]
    )
    for name, sd, new in [
        ("mean", "sd", rows_of(NEW, 1, NEW["c"])),
        ("intercept", "intercept_sd", rows_of(NEW, 1, 0)),
        ("beta[c]", "beta[c]_sd", rows_of(NEW, 0, 1)),
    ]:
        moments = conditioned(own, kernel(rows, new), kernel(new, new), y)
        assert_moments(found[name], found[sd], *moments)
    titles = {axis.get_title() for axis in fitted.local_maps(NEW).axes}
    assert {"intercept", "beta[c]", "beta[c]_sd"} <= titles


def test_varying_loadings():
    options = Options(
        "x,y", "a,b", model="varying", basis=KNOTS[:3], basis_width=0.5, isotropic=True
    )
    problem = Problem.pose(TRAIN, options)
    weights = np.random.default_rng(0).standard_normal((3, 3))
    values = COREGIONAL | {"correlation": np.array([[1, -0.6], [-0.6, 1]])}
    values |= {"loading_weights": weights, "loading_spread": np.array([0.4])}
    rows = stacked(TRAIN[["x", "y"]])
    change = (
        0.4
        * weights
        @ np.exp(-((cdist(KNOTS[:3][np.argsort(KNOTS[:3, 0])], rows[:, :2]) / 0.5) ** 2))
    )
    base = np.linalg.cholesky(SIGNAL)
    first = np.where(rows[:, 2], base[0, 0] * np.exp(change[0]), base[1, 0] + 0.5**0.5 * change[1])
    second = rows[:, 3] * base[1, 1] * np.exp(change[2])
    expected = sum(
        np.outer(own, own) * reference.matern(rows[:, :2], rows[:, :2], 1.0, range_, 0.5)
        for own, range_ in zip((first, second), RANGES, strict=True)
    )
    found = problem.covariance.build(values).matrix(problem.data.rows.sites)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def gneiting(a, b):
    psi = 1 + cdist(a[:, 2:], b[:, 2:]) / 2.0
    return 1.5 * psi**-1.7 * np.exp(-cdist(a[:, :2], b[:, :2]) / (0.3 * psi**0.35))


def separable(a, b):
    return 1.5 * np.exp(-cdist(a[:, :2], b[:, :2]) / 0.3 - cdist(a[:, 2:], b[:, 2:]) / 2.0)


@pytest.mark.parametrize(
    ("kernel", "more", "approximation"),
    [
        (gneiting, {"interaction": 0.7}, {}),
        (separable, {}, {"knots": 5, "block_size": 4, "neighbors": 8}),
    ],
)
def test_continuous_time(kernel, more, approximation):
    def dated(frame):
        return frame.assign(t=[f"1970-01-0{1 + int(t)}" for t in frame["t"]])

    fix = {"variance": 1.5, "range": 0.3, "time_range": 2.0, "nugget": 0.2, "intercept": 3.0} | more
    options = {"time": "t", "time_model": kernel.__name__, "fix": fix} | approximation
    fitted = fit(dated(TRAIN), "a", [], **options)
    plan, y, new = fitted.plan, TRAIN["a"].to_numpy() - 3, NEW[["x", "y", "t"]].to_numpy()
    np.testing.assert_allclose(plan.coords, TRAIN[["x", "y", "t"]])
    assert len(np.unique(plan.knots[:, 2])) == len(plan.knots)
    expected = reference.log_likelihood(kernel, 0.2, y, plan)
    assert fitted.result.statistics["lp"][0, 0] == pytest.approx(expected, rel=1e-7)
    mean, variance = reference.predict(kernel, 0.2, y, plan, new, [np.arange(len(y))] * len(new))
    found = fitted.predict(dated(NEW), latent=True)
    assert_moments(found["mean"] - 3, found["sd"], mean, np.diag(variance))


@given(st.integers(0, 999), st.floats(0, 1), st.sampled_from([0.5, 1.5]), st.floats(0.05, 5))
def test_gneiting_is_positive_definite(seed, interaction, smoothness, range_):
    sites = np.random.default_rng(seed).random((40, 4))
    matrix = bsj.Gneiting(1.0, range_, 0.3, interaction, smoothness).matrix(sites)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-10


@pytest.mark.statistical
def test_the_dynamic_model_smooths_forecasts_and_samples():
    data = TRAIN[TRAIN["t"] != 3]
    fix = {"variance": 1.5, "range": 0.3, "nugget": 0.2, "persistence": 0.8}
    fix |= {"level_variance": 0.7, "level_persistence": -0.3}
    options = {"time": "t", "time_model": "dynamic", "knots": KNOTS, "covariates": "c", "fix": fix}
    fitted = fit(data, "a", ["intercept", "beta[c]"], **options)

    def kernel(a, b):
        given = lambda p, q: reference.matern(p, q, 1.5, 0.3, 0.5), KNOTS, a[:, :2], b[:, :2]
        lag = cdist(a[:, 2:3], b[:, 2:3]).round()
        lost = (1.5 - reference.low_rank(*given)) * (cdist(a, b) == 0)
        return (
            reference.centred(*given) * 0.8**lag
            + 0.7 * (-0.3) ** lag
            + lost
            + 1
            + np.outer(a[:, 3], b[:, 3])
        )

    sites = NEW.assign(t=[-2, 0, 3, 3, 5, 6, 7, 9, 9])
    rows, new = (each[["x", "y", "t", "c"]].to_numpy() for each in (data, sites))
    own = kernel(rows, rows) + 0.2 * np.eye(len(rows))
    assert_density(fitted, own, data["a"])
    moments = conditioned(own, kernel(rows, new), kernel(new, new) + 0.2 * np.eye(9), data["a"])
    found = fitted.predict(sites)
    assert_moments(found["mean"], found["sd"], *moments)
    drawn = fitted.sample(sites, 4000)
    mc.assert_mean(((drawn - moments[0]) / found["sd"].to_numpy()) ** 2, 1.0, resolution=0.18)

    # At steps without data, what the knots lose has the field's own correlation in joint draws.
    sites = NEW.assign(t=[-2, -1, 3, 3, 3, 9, 9, 10, 10])
    new = sites[["x", "y", "t", "c"]].to_numpy()
    parent, places = lambda p, q: reference.matern(p, q, 1.5, 0.3, 0.5), new[:, :2]
    lost = parent(places, places) - reference.low_rank(parent, KNOTS, places, places)
    lost *= 0.8 ** cdist(new[:, 2:3], new[:, 2:3]) * (1 - np.eye(9))
    among = kernel(new, new) + lost + 0.2 * np.eye(9)
    assert_draws(fitted.sample(sites, 4000), *conditioned(own, kernel(rows, new), among, data["a"]))
    with pytest.raises(bsj.InputError, match="between two steps in data row 1"):
        fitted.predict(sites.assign(t=0.5))
    with pytest.raises(bsj.InputError, match="steps, and with these knots"):
        fitted.predict(sites.assign(t=1e9))


@pytest.mark.statistical
@pytest.mark.parametrize("approximation", [bsj.FSA(4, 3, 6), bsj.PredictiveProcess(4)])
def test_the_numpyro_distribution_draws_from_its_density(approximation):

    plan = approximation.prepare(TRAIN[["x", "y"]].to_numpy()[:20])
    smooth, _, rough = reference.split(
        lambda a, b: reference.matern(a, b, 1.5, 0.3, 0.5), 0.2, plan
    )
    process = bsj.GaussianProcess(plan, bsj.Matern(1.5, 0.3), 0.2, jnp.arange(20.0))
    draws = process.sample(jax.random.key(0), (2, 2000))
    assert_draws(np.reshape(draws, (4000, 20)), np.arange(20), smooth + rough)
    expected = stats.multivariate_normal(np.arange(20), smooth + rough).logpdf(draws[:, :2])
    np.testing.assert_allclose(process.log_prob(draws[:, :2]), expected, rtol=1e-7)
