"""The collapsed sampler of Yang and Bradley: each step against its published conditional."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import bigspatial_jax as bsj
from bigspatial_jax.inference.target import Point
from bigspatial_jax.models.spectral.collapsed import CollapsedGibbs, Fields, update_parameters
from bigspatial_jax.models.spectral.scheme import collapsed_target
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior.problem import Problem
from bigspatial_jax.spectral.fields import draw_waves
from tests import monte_carlo as mc

COLLAPSED = {"model": "spectral", "sampler": "collapsed", "n_frequencies": 16, "chains": 1}


@pytest.mark.slow
def test_the_collapsed_sampler_warns_and_predicts_only_the_trend_at_new_sites(frame, tmp_path):
    with pytest.warns(bsj.ConvergenceWarning, match="predicts the trend alone"):
        fitted = bsj.fit(
            frame[:100], "x,y", "z", draws=300, out=tmp_path, progress=False, **COLLAPSED
        )
    with pytest.warns(bsj.ConvergenceWarning, match="not a posterior"):
        found = bsj.load(tmp_path).predict(frame, latent=True)
    intercept = fitted.summary().loc["intercept", "mean"]
    np.testing.assert_allclose(found["mean"][100:], intercept)
    assert intercept == pytest.approx(frame["z"][:100].mean(), abs=0.5)
    assert np.corrcoef(found["mean"][:100], frame["z"][:100])[0, 1] > 0.999
    with pytest.raises(bsj.InputError, match="no posterior of maps"):
        fitted.sample(frame)


@pytest.mark.statistical
@pytest.mark.slow
def test_the_collapsed_steps_have_their_published_conditionals(frame):
    problem = Problem.pose(frame[:30], Options("x,y", "z", **COLLAPSED))
    target, sampler, z = (
        collapsed_target(problem)[0],
        CollapsedGibbs(16, 0),
        frame["z"][:30].to_numpy(),
    )
    values, _ = sampler.init(target, Point(None, 0.0, None))
    given = {"variance": 0.7, "fine_variance": 0.4, "nugget": 0.2, "trend_variance": 0.5}
    state = values | jax.tree.map(np.asarray, given), z - 10

    def step(key):
        return sampler.step(key, target, state, 0)[0]

    found, field = jax.tree.map(
        np.asarray,
        jax.jit(lambda k: jax.lax.map(step, k))(jax.random.split(jax.random.key(0), 4000)),
    )
    beta, precision = found["coefficients"], 30 / 0.2 + 1 / 0.5
    assert (
        stats.kstest(beta[:, 0], stats.norm(1500 / precision, precision**-0.5).cdf).pvalue
        > mc.FALSE_ALARMS
    )
    rest = field - 2 / 3 * (z - beta)
    moments = np.c_[rest.mean(axis=1), np.mean(rest**2, axis=1)]
    mc.assert_mean(moments, [0, 0.7 / 9 + 0.4 / 3], resolution=0.02)
    scale = 0.01 * z.var() + np.sum((z - beta - field) ** 2, axis=1) / 2
    assert stats.kstest(scale / found["nugget"], stats.gamma(16).cdf).pvalue > mc.FALSE_ALARMS


class Held:
    """Chains of steps 6 to 11 alone, under one basis function, given the same fields throughout."""

    def __init__(self, frame, **options):
        options = Options("x,y", "z", basis=[[0.5, 0.5]], basis_width=0.4, **COLLAPSED | options)
        self.target = target = collapsed_target(Problem.pose(frame[:12], options))[0]
        rng, self.sites = np.random.default_rng(0), np.asarray(target.sites)
        self.start = target.start() | {"coefficients": np.array([2.0])}
        waves = draw_waves(jax.random.key(1), target.model.build(self.start), self.sites[0], 16)
        self.given = given = Fields(waves, *rng.normal(size=(3, 12)))

        def step(now, key):
            keys = iter(jax.random.split(key, 8))
            return (now := update_parameters(keys, target, now, given)[0]), now

        def run(keys):
            return jax.lax.scan(step, self.start, keys)[1]

        found = jax.jit(run)(jax.random.split(jax.random.key(2), 104_000))
        self.draws = jax.tree.map(lambda leaf: np.asarray(leaf)[200::20].squeeze(), found)
        self.unit = 0.01 * frame["z"][:12].to_numpy().var()

    def correlation(self, range_, eta=0.0):
        bump = np.asarray(self.target.model.basis.matrix(self.sites))[:, 0]
        expanded = np.c_[self.sites, 0.4 * eta * bump]
        return np.exp(-cdist(expanded, expanded) / range_)


def assert_follows(draws, log_density, low, high):
    grid = np.linspace(low, high, 1500)
    density = np.array([log_density(at) for at in grid])
    weights = np.exp(density - density.max())
    cdf = (weights.cumsum() - weights / 2) / weights.sum()
    mc.assert_uniform(np.interp(draws, grid, cdf), resolution=0.08)


@pytest.mark.statistical
@pytest.mark.parametrize("own", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_steps_7_8_and_11_draw_each_variance_under_the_papers_prior_or_ones_own(frame, own):
    names = ("variance", "trend_variance", "fine_variance", "nugget")
    priors = dict.fromkeys(names, dist.Uniform(0.5, 3.0)) if own else {}
    held = Held(frame, fix={"range": 0.2, "expansion_spread": 1e-9}, priors=priors)
    _, smooth, field, errors = held.given
    whitened = np.linalg.solve(np.linalg.cholesky(held.correlation(0.2)), field)
    prior = stats.uniform(0.5, 2.5) if own else stats.invgamma(1, scale=held.unit)
    for name, values in zip(names, (whitened, [2.0], field - smooth, errors), strict=True):

        def density(at, values=values):
            return (
                at + prior.logpdf(np.exp(at)) + stats.norm.logpdf(values, 0, np.exp(at / 2)).sum()
            )

        assert_follows(np.log(held.draws[name]), density, -3, 9)
    assert (held.draws["range"] == 0.2).all()


@pytest.mark.statistical
@pytest.mark.slow
@pytest.mark.parametrize("own", [False, True])
def test_step_10_draws_the_range(frame, own):
    priors = {"range": dist.Gamma(2.0, 5.0)} if own else {}
    held = Held(frame, fix={"variance": 1.5, "expansion_spread": 1e-9}, priors=priors)
    side = float(held.target.diameter)
    prior = stats.gamma(2, scale=0.2) if own else stats.uniform(side / 1000, 0.999 * side)

    def density(at):
        normal = stats.multivariate_normal(cov=1.5 * held.correlation(np.exp(at)))
        return at + prior.logpdf(np.exp(at)) + normal.logpdf(held.given.field)

    assert_follows(np.log(held.draws["range"]), density, -8, 1.5)


@pytest.mark.statistical
@pytest.mark.slow
@pytest.mark.parametrize("own", [False, True])
def test_steps_6_and_9_draw_the_expansion_and_its_spread(frame, own):
    priors = {"expansion_spread": dist.Uniform(0.3, 0.9)} if own else {}
    held = Held(frame, fix={"variance": 1.0, "range": 0.3, "fine_variance": 1.0}, priors=priors)
    sds = np.geomspace(0.3, 0.9, 400) if own else np.geomspace(0.01, 300, 400)
    weights = sds if own else stats.invgamma(1, scale=0.01).pdf(sds**2) * sds**2
    at_one = held.start | {"expansion_spread": np.ones(1)}
    smooth = jax.jit(
        lambda eta: held.target.smooth(
            at_one | {"expansion_weights": eta.reshape(1, 1)}, held.given.waves, held.sites
        )
    )

    def density(eta):
        misfit = np.sum((held.given.field - smooth(np.asarray(eta))) ** 2)
        return np.log(weights @ stats.norm.pdf(eta, 0, sds)) - 0.5 * misfit

    eta = held.draws["expansion_weights"] * held.draws["expansion_spread"]
    assert_follows(eta, density, -15, 15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bigspatial_jax.ConvergenceWarning")
def test_a_fit_keeps_fixed_values_and_the_priors_of_coefficients(frame, tmp_path):
    options = {"fix": {"nugget": 0.3, "intercept": 9.0}, "covariates": "elevation", "draws": 100}
    options["priors"] = {"beta[elevation]": dist.Normal(0.5, 1e-7), "range": dist.Uniform(1, 2)}
    bsj.fit(frame[:60], "x,y", "z", out=tmp_path, progress=False, **COLLAPSED | options)
    found = bsj.load(tmp_path).summary()
    expected = {"nugget": 0.3, "intercept": 9.0, "beta[elevation]": 0.5}
    np.testing.assert_allclose(found.loc[[*expected], "mean"], [*expected.values()], rtol=1e-3)
    assert 1 < found.loc["range", "lower"] < found.loc["range", "upper"] < 2
    assert "trend_variance" not in found.index


@pytest.mark.parametrize(
    ("fix", "message"),
    [({"nugget": 0}, "positive nugget"), ({"intercept": 1, "trend_variance": 1}, "not both")],
)
def test_values_that_it_cannot_hold_are_refused(frame, fix, message):
    with pytest.raises(bsj.InputError, match=message):
        bsj.fit(frame[:30], "x,y", "z", fix=fix, progress=False, **COLLAPSED)
