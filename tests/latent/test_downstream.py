"""A fit of each family and form gives all that a Gaussian one does, within its support."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bigspatial_jax as bsj
from bigspatial_jax.cli.main import main
from bigspatial_jax.evaluation.folds import compare
from bigspatial_jax.evaluation.quantiles import quantile_residuals
from bigspatial_jax.prediction.scores import NAMES
from tests.latent.simulated import censored, survey

pytestmark = pytest.mark.filterwarnings(
    "ignore::bigspatial_jax.base.errors.DataWarning",
    "ignore::bigspatial_jax.base.errors.ConvergenceWarning",
)
slow, PLAIN = pytest.mark.slow, {"covariates": "a", "isotropic": True, "progress": False}
CHAINS, TIME = {"method": "mcmc", "chains": 2, "draws": 50}, {"time": "year", "lasting_field": True}
FORMS = {
    "survey": ("tweedie", {"groups": "boat", "splines": "a", "time_model": "independent"} | TIME),
    "hurdle": ("hurdle-gamma", {}),
    "negative-binomial": ("negative-binomial", {"method": "laplace", "exposure": "effort"}),
    "gamma": ("gamma", {"offset": "effort"}),
    "beta": ("beta", {"method": "laplace"}),
    "student-t": ("student-t", CHAINS),
    "hurdle chains": ("hurdle-lognormal", CHAINS),
    "regions": ("gamma", {"regions": "side"}),
    "varying": ("negative-binomial", {"model": "varying", "basis": 4}),
    "varying chains": ("poisson", {"model": "varying", "basis": 4} | CHAINS),
    "treed": ("negative-binomial", {"model": "treed", "max_depth": 1}),
    "treed groups": ("gaussian", {"model": "treed", "max_depth": 1, "groups": "boat"}),
    "coefficients": ("gamma", {"varying_coefficients": "a"}),
    "knots": ("poisson", {"approx": "mpp", "knots": 25}),
    "walk": ("poisson", {"time_model": "walk"} | TIME),
    "ar1 chains": ("gamma", {"time_model": "ar1"} | TIME | CHAINS),
    "dynamic": ("gaussian", {"time_model": "dynamic", "knots": 16, "groups": "boat"} | TIME),
}
SUPPORT = {"beta": (0, 1), "student-t": (-np.inf, np.inf), "gaussian": (-np.inf, np.inf)}


@pytest.mark.parametrize(
    "form", [pytest.param(name, marks=slow if k else ()) for k, name in enumerate(FORMS)]
)
def test_a_saved_fit_predicts_scores_draws_totals_and_reports(form, tmp_path):
    (family, options), run = FORMS[form], tmp_path / "run"
    frame = survey(family, 600).assign(side=lambda own: np.where(own["x"] < 0.5, "w", "e"))
    frame["effort"] = np.random.default_rng(1).uniform(0.9, 1.1, len(frame))
    train, test = frame[:400], frame[400:]
    options = PLAIN | {"method": "map", "family": family, "out": run} | options
    expected = bsj.fit(train, "x,y", "z", **options).predict(test, threshold=0.0)
    fitted, (low, high) = bsj.load(run), SUPPORT.get(family, (0, np.inf))
    pd.testing.assert_frame_equal(fitted.predict(test, threshold=0.0), expected)
    assert low <= expected["lower"].min() <= expected["upper"].max() <= high
    assert expected["exceedance"].mean() == pytest.approx(np.mean(test["z"] > 0), abs=0.08)
    assert expected["mean"].corr(test["eta"], method="spearman") > 0.7
    scores = fitted.score(test)
    assert np.isfinite([*scores.values()]).all()
    assert scores["coverage"] > 0.88
    drawn = fitted.sample(test, 200)
    assert low <= drawn.min() <= drawn.max() <= high
    assert drawn.mean() == pytest.approx(expected["mean"].mean(), abs=0.1, rel=0.08)
    total = fitted.aggregate(test, weights="effort", total=True)["mean"].sum()
    assert total / len(test) == pytest.approx(expected["mean"].mean(), abs=0.1, rel=0.08)
    assert not main(["report", str(run), "--out", str(page := tmp_path / "report.html")])
    assert ("quantile residuals" in page.read_text()) == (family != "gaussian")


def test_limits_are_counted_and_lower_the_map_below_them():
    frame = survey("gaussian", 300)
    limit = round(float(np.exp(frame["z"].quantile(0.4))), 2)
    given = frame.assign(z=censored(np.exp(frame["z"].to_numpy()), limit))
    fitted = bsj.fit(given, "x,y", "z", transform="log", method="map", **PLAIN)
    low = np.exp(frame["z"]) < limit
    assert f"({low.sum()} censored)" in fitted.describe()
    medians = np.log(fitted.predict(frame, quantiles=[0.5])["q0.5"])
    assert medians[low].mean() == pytest.approx(frame["eta"][low].mean(), abs=0.15)
    found, seen = fitted.predict(frame, quantiles=[stats.norm.cdf(1)]), np.exp(frame["z"])
    law = stats.lognorm(np.log(found.iloc[:, -1]) - medians, scale=np.exp(medians))
    with pytest.warns(bsj.DataWarning, match="count in log_score alone"):
        scored = fitted.score(given, parameter_draws=1)
    logs = np.where(low, law.logcdf(limit), law.logpdf(seen))
    assert scored["log_score"] == pytest.approx(-logs.mean(), abs=0.02)
    assert scored["crps"] == pytest.approx(fitted.score(given[~low], parameter_draws=1)["crps"])


@slow
def test_a_counts_limits_are_scored_by_the_counts_that_they_allow():
    frame = survey("poisson", 200)
    fitted = bsj.fit(frame, "x,y", "z", family="poisson", method="map", **PLAIN)
    test = frame[:5].assign(z=["<3", "<=3", ">3", ">=3", "1"])
    above = [fitted.predict(test, threshold=each)["exceedance"] for each in (2, 3)]
    chances = 1 - above[0][0], 1 - above[1][1], above[1][2], above[0][3]
    expected = fitted.score(test[4:])["log_score"] - np.log(chances).sum()
    assert 5 * fitted.score(test)["log_score"] == pytest.approx(expected, rel=0.01)


def test_with_limits_the_log_score_chooses_the_model():
    """The model that is better at the measured rows is far worse at the limits."""
    rows = pd.DataFrame(1.0, range(8), NAMES)
    rows.loc[4:, list(NAMES[:-1])] = np.nan
    high = rows.assign(crps=rows["crps"] / 2, log_score=[0.5] * 4 + [4.0] * 4)
    table = compare({"high": high, "fair": rows}, np.arange(8) % 4)
    assert table["recommended"].tolist() == [False, True]
    assert table.loc["high", ["crps", "excess"]].tolist() == [0.5, 1.25]


@slow
def test_a_tweedie_with_limits_is_recovered():
    frame = survey("tweedie", 600)
    frame["z"] = censored(frame["z"].to_numpy(), 0.5)
    found = bsj.fit(frame, "x,y", "z", family="tweedie", method="laplace", **PLAIN).summary()
    for name, truth in {"power": 1.5, "dispersion": 2.0}.items():
        assert abs(found.loc[name, "mean"] - truth) < 3 * found.loc[name, "sd"] < truth / 2


@slow
def test_cross_validation_scores_the_limits_too():
    frame = survey("gaussian", 200)
    frame["z"] = censored(frame["z"].to_numpy(), 0.3)
    models = {"without": {"covariates": ()}, "with": {}}
    table = bsj.cross_validate(frame, "x,y", "z", folds=2, split="random", models=models, **PLAIN)
    assert np.isfinite(table.to_numpy(float)).all()
    assert table["excess"].tolist() == [-table["log_score"].diff().iloc[1], 0]


@slow
@pytest.mark.parametrize("family", ["poisson", "negative-binomial"])
def test_a_poisson_fit_is_told_of_its_overdispersion_and_zeros(family):
    frame, rng = survey("poisson", 800, level=1.5), np.random.default_rng(2)
    if family != "poisson":
        frame["z"] = rng.poisson(np.exp(frame["eta"]) * rng.gamma(0.5, 2.0, len(frame)))
    fitted = bsj.fit(frame, "x,y", "z", family="poisson", method="laplace", **PLAIN)
    faults = " ".join(quantile_residuals(fitted)[1])
    assert ("negative-binomial" in faults) == (family != "poisson")


@slow
def test_cross_validation_resuming_and_the_regressor_take_a_family(tmp_path):
    frame, options = survey("gamma", 300), PLAIN | {"family": "gamma"}
    table = bsj.cross_validate(frame, "x,y", "z", folds=2, method="map", **options)
    assert np.isfinite(np.asarray(table["log_score"], float)).all()
    short = bsj.fit(frame, "x,y", "z", out=tmp_path / "run", **options | CHAINS)
    longer = bsj.resume(tmp_path / "run", draws=75, progress=False)
    np.testing.assert_allclose(longer.result.values["shape"][:, :50], short.result.values["shape"])
    regressor = bsj.SpatialRegressor(method="map", options={"family": "gamma"})
    columns = frame[["x", "y", "a"]]
    assert (
        regressor.fit(columns[:200], frame["z"][:200]).score(columns[200:], frame["z"][200:]) > 0.3
    )
