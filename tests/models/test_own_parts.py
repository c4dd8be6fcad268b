"""A researcher's own model and family, which live outside the package."""

import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax.scipy.special import gammaln
from scipy import special, stats

import bigspatial_jax as bsj
from bigspatial_jax.families.mixture import Mixture
from tests import monte_carlo as mc
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::bigspatial_jax.base.errors.ConvergenceWarning")


class Tilt(bsj.AbstractField):
    level: float
    slope: float

    def __call__(self, site):
        return self.level * jnp.exp(self.slope * site[-1])


class Tilted(bsj.AbstractCovarianceModel):
    """The variance is log-linear in a site's last entry."""

    def default_priors(self, scales):
        return {"variance": dist.LogNormal(np.log(scales.variance), 1.0), "tilt": dist.Normal()}

    def build(self, values):
        return bsj.NonstationaryMatern(Tilt(values["variance"], values["tilt"]), 0.09 * jnp.eye(2))


class Gamma(bsj.AbstractFamily):
    shape: float = 3.0

    def default_priors(self):
        return {"shape": dist.LogNormal(1.0, 1.0)}

    def kernel(self, predictor, count, size):
        scaled = self.shape * count / size * jnp.exp(-predictor)
        return self.shape * jnp.log(scaled) - scaled - gammaln(self.shape)

    def log_constant(self, count, size):
        return -np.log(count)

    def rate(self, predictor):
        return np.exp(predictor)

    def link(self, rate):
        return np.log(rate)

    def empirical(self, count, size):
        return np.log(count / size)

    def variance(self, rate, size):
        return (rate * size) ** 2 / self.shape

    def above(self, threshold, rate, size):
        return special.gammaincc(self.shape, self.shape * threshold / (rate * size))

    def draw(self, rng, rate, size):
        return rng.gamma(self.shape, rate * size / self.shape)


def test_an_own_model_is_fitted_saved_resumed_and_reported(frame, tmp_path):
    run, fix = tmp_path / "run", {"intercept": 11.0}
    settings = {"vary_with": "elevation", "fix": fix, "chains": 2, "draws": 25, "progress": False}
    fitted = bsj.fit(frame[:100], "x,y", "z", model=Tilted, out=run, **settings)
    assert {"tilt", "variance", "nugget"} < {*fitted.summary().index}

    values, height = fitted.typical_values(), frame["elevation"]
    height = height.clip(height[:100].min(), height[:100].max())
    sites = np.c_[frame[["x", "y"]], (height - height[:100].mean()) / height[:100].std(ddof=0)]

    def kernel(a, b):
        scale = np.exp(values["tilt"] * (a[:, 2:] + b[:, 2]) / 2)
        return scale * reference.matern(a[:, :2], b[:, :2], values["variance"], 0.3, 0.5)

    y = frame["z"][:100] - 11
    mean, spread = reference.krige(kernel, values["nugget"], sites[:100], y, sites[100:])
    found = bsj.load(run).predict(frame[100:], latent=True, parameter_draws=1)
    np.testing.assert_allclose(found["mean"], 11 + mean, atol=1e-6)
    np.testing.assert_allclose(found["sd"] ** 2, np.diag(spread), rtol=1e-5)

    longer = bsj.resume(run, draws=50, progress=False)
    np.testing.assert_array_equal(
        longer.result.values["tilt"][:, :25], fitted.result.values["tilt"]
    )
    bsj.report(longer, tmp_path / "report.html", test=frame[100:])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Tilted" in page
    assert "Maps of the parameters that change over space" in page

    # Another process can import this module, but must not do so unasked.
    command = [sys.executable, "-m", "bigspatial_jax", "report", str(run)]
    failed = subprocess.run(command, capture_output=True, text=True)
    assert "uses the class Tilted" in failed.stderr


@pytest.mark.statistical
@pytest.mark.slow
def test_an_own_familys_parameter_has_the_posterior_that_quadrature_gives(tmp_path):
    values = np.random.default_rng(0).gamma(5.0, np.repeat([0.2, 0.5], 6))
    pair = pd.DataFrame({"x": np.repeat([0.0, 1.0], 6), "z": values})
    fix = {"variance": 0.5, "range": 1.0, "intercept": 0.3}
    fitted = bsj.fit(
        pair, "x", "z", family=Gamma(), fix=fix, draws=1000, out=tmp_path, progress=False
    )
    assert fitted.summary().loc["nugget", "mean"] == 0

    logs, field = np.linspace(-2, 4.5, 131), np.linspace(-2, 3, 161)
    shape = np.exp(logs)[:, None, None]
    each = stats.gamma(shape, scale=np.exp(field)[:, None] / shape).logpdf(values)
    left, right = np.exp(each[..., :6].sum(axis=2)), np.exp(each[..., 6:].sum(axis=2))
    prior = stats.multivariate_normal([0.3, 0.3], 0.5 * np.exp(np.eye(2) - 1))
    prior = prior.pdf(np.stack(np.meshgrid(field, field), axis=-1))
    joint = np.einsum("s,si,ij,sj->si", stats.norm(1, 1).pdf(logs), left, prior, right)
    joint /= joint.sum()
    drawn, mean = np.log(fitted.result.values["shape"]), joint.sum(axis=1) @ logs
    mc.assert_mean(mc.pooled(drawn), mean, resolution=0.07)
    mc.assert_sd(mc.pooled(drawn), np.sqrt(joint.sum(axis=1) @ (logs - mean) ** 2), resolution=0.13)

    laws, opened = (
        stats.gamma(shape[..., 0], scale=np.exp(field) / shape[..., 0]),
        bsj.load(tmp_path),
    )
    found, chance = opened.predict(pair[:1], threshold=2.0), np.sum(joint * laws.sf(2.0))
    assert found["exceedance"][0] == pytest.approx(chance, abs=0.015)
    mc.assert_mean(opened.sample(pair[:1], 4000) > 2, found["exceedance"][0], resolution=0.035)
    expected = -np.log(np.sum(joint * laws.pdf(values[0])))
    assert opened.score(pair[:1])["log_score"] == pytest.approx(expected, abs=0.05)


def test_each_draw_of_a_familys_parameter_goes_with_its_own_predictor():
    means, shapes = np.array([[0.0], [2.0]]), np.array([[1.0], [50.0]])
    predictor = Mixture(means, np.full((2, 1), 1e-10))
    ((_, found),) = Gamma(shapes).distributions(predictor, np.ones(1), False)
    laws = stats.gamma(shapes, scale=np.exp(means) / shapes)
    assert found.exceedance(6.0) == pytest.approx(laws.sf(6.0).mean(), abs=1e-4)
    assert found.sd() ** 2 == pytest.approx(laws.var().mean() + laws.mean().var(), rel=1e-5)
    assert laws.cdf(found.quantile(0.8)).mean() == pytest.approx(0.8, abs=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": Gamma(), "response": "minus"}, "cannot come from family gamma in data row 1"),
        ({"family": Gamma(), "taper": 0.2}, "family Gamma with a taper"),
        ({"family": Gamma(), "link": "probit"}, "link needs family binomial"),
        ({"family": dist.Poisson(1.0)}, "subclass of AbstractFamily"),
        ({"family": Tilt}, "an instance of Tilt"),
        ({"model": bsj.Matern()}, "goes in covariance"),
        ({"model": Tilted(), "covariance": bsj.Matern()}, "not both"),
        ({"covariance": bsj.Matern(), "vary_with": "x"}, "vary_with"),
        ({"model": Tilted(), "basis": 4}, "basis is for model varying or spectral"),
        ({"model": Tilted(), "response": "z,minus"}, "several responses with your own model"),
    ],
)
def test_misuse_is_named(frame, options, message):
    with pytest.raises(bsj.InputError, match=message):
        bsj.fit(frame.assign(minus=-frame["z"]), "x,y", **{"response": "z"} | options)
