"""Counts and presences: the whitening, the sampler and the predictive distributions."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import integrate, special, stats

import bigspatial_jax as bsj
from bigspatial_jax.cli.main import main
from bigspatial_jax.families.binomial import Binomial
from bigspatial_jax.families.mixture import Mixture
from bigspatial_jax.families.poisson import Poisson
from bigspatial_jax.families.predictive import Counts, Rates
from bigspatial_jax.fitting import latent, sampling
from bigspatial_jax.fitting.latent import begin_latent, latent_model
from bigspatial_jax.inference.latent import LatentGibbs
from bigspatial_jax.io.runs import RunFolder
from bigspatial_jax.latent.sampler import CarriedGibbs
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior.problem import Problem
from tests import monte_carlo as mc
from tests import reference
from tests.support import gaussian_field


def counted(n, seed=0):
    rng = np.random.default_rng(seed)
    coords, a, size = rng.random((n, 2)), rng.standard_normal(n), rng.integers(1, 40, n)
    count = rng.poisson(size * np.exp(0.5 * a + gaussian_field(rng, coords)))
    return pd.DataFrame({"x": coords[:, 0], "y": coords[:, 1], "a": a, "size": size, "z": count})


@pytest.mark.parametrize(
    ("approximation", "spread"),
    [
        ({"block_size": 1, "neighbors": 5, "knots": 3}, 1.6),
        ({"block_size": 8, "neighbors": 8}, 1.6),
        ({"approx": "exact"}, 1.001),
        ({"approx": "pp", "knots": 5}, 1.001),
    ],
)
def test_the_whitened_density_is_the_dense_one_and_nearly_round(approximation, spread):
    data = counted(110 if "knots" in approximation else 30)
    data.loc[:2, ["x", "y"]] = data.loc[3:5, ["x", "y"]].to_numpy()
    settings = {"family": "poisson", "exposure": "size", "covariates": "a", "isotropic": True}
    problem = Problem.pose(data, Options("x,y", "z", **settings, **approximation))
    plan = problem.prepare()
    model = latent_model(problem, plan)
    guide, slots = model.first_guide(), np.asarray(model.schedule.slot_of)

    @eqx.filter_jit
    def evaluate(position, standard):
        frame = model.frame(position, guide)
        density, (effects, _) = model.log_density(frame, standard)
        slopes = jax.jacrev(lambda u: frame[0](u))(standard)
        return density, effects, slopes, model.whiten(frame, effects)

    k, rng, gaps = len(guide.near[0]), np.random.default_rng(0), []
    for values in ({"variance": 1.0, "range": 0.3}, {"variance": 2.0, "range": 0.1}):
        position = problem.space.unconstrain(values | {"nugget": 0.05})
        standard = rng.standard_normal(k + guide.near[1].size)
        density, (weights, residual), slopes, back = evaluate(position, standard)
        np.testing.assert_allclose(back, standard, atol=1e-7)

        def kernel(a, b, values=values):
            return reference.matern(a, b, values["variance"], values["range"], 0.5)

        rough = reference.split(kernel, 0.05 + 1e-8 * values["variance"], plan)[2]
        knots, residual = np.asarray(plan.knots), np.ravel(residual)
        basis = np.linalg.solve(
            np.linalg.cholesky(kernel(knots, knots)), kernel(knots, data[["x", "y"]])
        )
        beta = problem.trend.mean + problem.trend.scale @ weights[len(knots) :]
        field = weights[: len(knots)] @ basis + residual[slots][np.asarray(model.site_of)]
        mean = data["size"] * np.exp(beta[0] + beta[1] * data["a"] + field)
        whole = np.r_[slopes.weights, slopes.residual.reshape(-1, len(standard))]
        expected = stats.poisson(mean).logpmf(data["z"]).sum() + np.linalg.slogdet(whole)[1]
        expected += stats.norm.logpdf(np.r_[weights, np.delete(residual, slots)]).sum()
        expected += stats.multivariate_normal(cov=rough).logpdf(residual[slots])
        gaps.append(float(density - problem.space.constrain(position)[1] - expected))

        prior = np.r_[slopes.weights, slopes.innovations.reshape(-1, len(standard))]
        scaled = np.r_[prior, np.sqrt(guide.curvature)[:, None] * slopes.predictor]
        assert np.abs(np.log(np.linalg.svd(scaled, compute_uv=False))).max() < np.log(spread)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-5)


# Two sites, so that the posterior of the variance and the field can be put on a grid.
PAIR = pd.DataFrame({"x": [0.0, 0, 1, 1], "n": [9, 6, 3, 4], "z": [8, 6, 1, 0]})
SETTINGS = {"family": "binomial", "trials": "n", "block_size": 1, "neighbors": 1, "draws": 2000}
SETTINGS |= {"fix": {"range": 1.5, "intercept": 0.3}}
SETTINGS |= {"priors": {"variance": dist.LogNormal(0.0, 1.0)}}


@pytest.fixture(scope="module", params=[LatentGibbs, CarriedGibbs])
def pair(request):
    """By the sampler for few sites, and by that for many."""
    with pytest.MonkeyPatch.context() as patch:
        if request.param is CarriedGibbs:
            patch.setattr(latent, "_PRIMED_FROM", 0)
        fitted = bsj.fit(PAIR, "x", "z", progress=False, **SETTINGS)
        assert isinstance(begin_latent(fitted.problem, fitted.plan).sampler, request.param)
        yield fitted


@pytest.mark.statistical
def test_the_posterior_and_predictions_match_quadrature(pair):
    axis = np.linspace(-5, 5, 41)
    log_variance, root, u, v = np.meshgrid(axis, np.r_[0.1:4:0.2], axis, axis, indexing="ij")
    variance = np.exp(log_variance)
    sd, near = np.sqrt(variance + root**2), np.exp(-1 / 1.5) * variance / (variance + root**2)
    left, right = sd * u, sd * (near * u + np.sqrt(1 - near**2) * v)
    weight = np.exp(-0.5 * (log_variance**2 + root**2 + u**2 + v**2))
    weight *= stats.binom.pmf(14, 15, special.expit(0.3 + left))
    weight *= stats.binom.pmf(1, 7, special.expit(0.3 + right))
    weight /= weight.sum()
    drawn, mean = mc.pooled(np.log(pair.result.values["variance"])), np.sum(weight * log_variance)
    mc.assert_mean(drawn, mean, resolution=0.1)
    mc.assert_sd(drawn, np.sqrt(np.sum(weight * log_variance**2) - mean**2), resolution=0.08)
    roots = mc.pooled(np.sqrt(pair.result.values["nugget"]))
    mc.assert_mean(roots, np.sum(weight * root), resolution=0.07, slack=0.003)

    # A new site's field, from its regression on the two, and with a nugget of its own.
    far, close = np.exp(-np.array([2, 1]) / 1.5)[:, None, None, None, None] * variance / sd
    slope = (close - near * far) / np.sqrt(1 - near**2)
    centre, spread = far * u + slope * v, np.sqrt(sd**2 - far**2 - slope**2)
    nodes = stats.norm.ppf(np.r_[0.025:1:0.05])
    chances = sum(special.expit(0.3 + centre + spread * z) for z in nodes) / len(nodes)
    chance, ess = np.sum(weight * chances), pair.summary()["ess_bulk"].min()
    # The predictions average over 1,000 fields, which are kept from far apart in the chains.
    error = np.sqrt(np.sum(weight * (chances - chance) ** 2) * (1 / 1000 + 1 / ess))
    sites = pd.DataFrame({"x": [2.0], "n": 1, "z": 0})
    predicted = pair.predict(sites, parameter_draws=1000)["mean"][0]
    mc.assert_normal(predicted, chance, error, resolution=0.015, slack=0.002)
    score = pair.score(sites, parameter_draws=1000)["log_score"]
    assert score == pytest.approx(-np.log(1 - predicted), abs=1e-3)
    draws = pair.sample(sites.assign(n=10), 1000)
    assert np.all(draws % 1 == 0)
    mc.assert_mean(draws / 10, predicted, resolution=0.06)
    expected = [np.sum(weight * field) for field in (left, right)]
    mc.assert_mean(mc.pooled(pair.result.effects["latent_residual"]), expected, resolution=0.17)


@pytest.mark.statistical
def test_no_trials_return_the_prior(pair):
    data = eqx.tree_at(lambda d: (d.response, d.rows.size), pair.problem.data, (np.zeros(4),) * 2)
    problem = dataclasses.replace(pair.problem, data=data)
    model, chains = latent_model(problem, pair.plan), begin_latent(problem, pair.plan)
    result = sampling.by_chains(problem, model, chains, lambda _: None, False)
    mc.assert_uniform(stats.norm.cdf(np.log(result.values["variance"])), resolution=0.055)
    mc.assert_uniform(stats.halfnorm.cdf(np.sqrt(result.values["nugget"])), resolution=0.055)
    variance, nugget = (result.effects[name][..., None, None] for name in ("variance", "nugget"))
    matrix = variance * np.exp((np.eye(2) - 1) / 1.5) + nugget * np.eye(2)
    white = np.linalg.solve(
        np.linalg.cholesky(matrix), result.effects["latent_residual"][..., None]
    )
    mc.assert_covariance(white.reshape(-1, 2), 0.0, np.eye(2), resolution=0.28)


def test_an_interrupted_run_resumes_and_predicts_by_the_command(pair, tmp_path, monkeypatch):
    write = RunFolder.write

    def stop_halfway(folder, part, tree):
        write(folder, part, tree)
        if part == "checkpoint" and tree.draws == 400:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(sampling, "_CHECKPOINT_SECONDS", -1.0)
        patch.setattr(RunFolder, "write", stop_halfway)
        bsj.fit(PAIR, "x", "z", progress=False, out=tmp_path / "run", **SETTINGS)
    resumed = bsj.resume(tmp_path / "run", progress=False)
    assert eqx.tree_equal(resumed.result.effects, pair.result.effects)
    PAIR.to_csv(sites := tmp_path / "sites.csv", index=False)
    assert (
        main(["predict", str(tmp_path / "run"), str(sites), "--out", str(tmp_path / "p.csv")]) == 0
    )
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "p.csv"), pair.predict(PAIR), check_dtype=False
    )
    with pytest.warns(bsj.DataWarning, match="one trial"):
        assert pair.predict(PAIR[["x"]])["upper"].max() == 1


@pytest.mark.parametrize(
    ("family", "law", "size", "observed"),
    [
        (Poisson(), lambda at, n: stats.poisson(n * np.exp(at)), 2.0, 0),
        (Poisson(), lambda at, n: stats.poisson(n * np.exp(at)), 900.0, 3000),
        (Binomial(), lambda at, n: stats.binom(n, special.expit(at)), 200.0, 3),
        (Binomial(probit=True), lambda at, n: stats.binom(n, special.ndtr(at)), 1.0, 0),
    ],
)
def test_predicted_counts_match_numerical_integration(family, law, size, observed):
    means, sds, grid = np.array([-0.5, 0.4]), np.array([0.7, 0.3]), np.linspace(-7, 6, 4001)
    density = stats.norm.pdf(grid[:, None], means, sds).mean(axis=1)
    laws = law(grid, size)

    def expected(values):
        return integrate.trapezoid(values * density, grid)

    rates = Rates(Mixture(means[:, None], sds[:, None] ** 2), family)
    found, y = Counts(rates, np.array([size])), np.array([float(observed)])
    mean = expected(laws.mean())
    assert found.mean() == pytest.approx(mean, rel=1e-6)
    assert found.sd() ** 2 == pytest.approx(
        expected(laws.var() + (laws.mean() - mean) ** 2), rel=1e-5
    )
    assert found.log_score(y) == pytest.approx(-np.log(expected(laws.pmf(observed))), abs=1e-5)
    assert found.exceedance(mean) == pytest.approx(expected(laws.sf(mean)), abs=0.003)
    assert rates.exceedance(rates.quantile(0.9)[0]) == pytest.approx(0.1, abs=1e-4)
    upper = found.quantile(0.9)[0]
    assert expected(laws.cdf(upper - 1)) - 0.02 < 0.9 < expected(laws.cdf(upper)) + 0.02
    counts = np.arange(0, 30 * max(1, mean), step := max(1, size // 40))
    below = np.array([expected(laws.cdf(count)) for count in counts])
    assert found.crps(y) == pytest.approx(step * np.sum((below - (counts >= y)) ** 2), rel=0.06)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"z": [0.5, 1, 0, 1]}, {}, "not a count in data row 1"),
        ({"z": [0, 1, 2, 1]}, {}, "neither 0 nor 1 in data row 3"),
        ({"z": [0, 7, 2, 1]}, {"trials": "n"}, "exceeds 'n' in data row 2"),
        ({"n": [9, 6.5, 3, 4]}, {"trials": "n"}, "not a number of trials in data row 2"),
        ({"n": [9, 6, 0, 4]}, {"family": "poisson", "exposure": "n"}, "is not 0 where 'n' is"),
        ({"z": 0}, {}, "is constant"),
    ],
)
def test_impossible_counts_are_refused(change, options, message):
    with pytest.raises(bsj.InputError, match=message):
        bsj.fit(PAIR.assign(**change), "x", "z", **{"family": "binomial"} | options)


def test_single_trials_have_no_nugget_and_copies_are_kept():
    single = counted(30).assign(z=np.arange(30) % 2)
    options = Options("x,y", "z", family="binomial")
    assert Problem.pose(single, options).space.fixed == {"nugget": 0}
    twice = Problem.pose(pd.concat([single, single]), options.replace(keep="copies"))
    assert (len(twice.data.response), twice.space.fixed) == (60, {})
