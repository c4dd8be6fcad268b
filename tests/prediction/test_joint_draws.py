"""Joint draws agree with `predict`, and a total with the sum of its map, for every model."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.approximation import kriging, simulation
from bigspatial_jax.families.mixture import Mixture
from bigspatial_jax.families.options import FAMILIES, FamilyOptions
from bigspatial_jax.io.datasets import dataset_path
from bigspatial_jax.models.temporal import lost
from bigspatial_jax.posterior import predictive, prior_draws
from bigspatial_jax.prediction.predictor import tabulated
from tests import monte_carlo, reference
from tests.models import test_combinations as combinations

SAVED = Path(__file__).parents[1] / "workflow"
# The collapsed sampler has no joint draws.
RUNS = sorted(
    str(each.parent.relative_to(SAVED))
    for each in SAVED.glob("format*/*/predicted.csv")
    if each.parent.name != "collapsed"
)
QUICK = {("format4/survey", True), ("format4/hurdle", False), ("format3/dynamic", True)}

pytestmark = [
    pytest.mark.statistical,
    pytest.mark.filterwarnings("ignore::bigspatial_jax.base.errors.ConvergenceWarning"),
]


def assert_same_moments(draws, mean, sd, resolution=0.15):
    """At each site for the mean. The variance is pooled over sites, since tails may be heavy."""
    standard = (draws - np.asarray(mean)) / np.asarray(sd)
    monte_carlo.assert_mean(standard, 0.0, resolution)
    # A lognormal's variance lies partly beyond all the draws, where their own error cannot show it.
    unseen = resolution * (np.abs(standard).max() > 15)
    monte_carlo.assert_mean(np.mean(standard**2, axis=1), 1.0, 2 * resolution, unseen)


def assert_total_is_the_sum(total, expected, resolution):
    """`total` is a row of `aggregate`."""
    bound = 4.5 * total["mcse_mean"]
    assert abs(total["mean"] - expected) <= bound <= resolution * abs(expected)


@pytest.mark.parametrize(
    ("run", "large"),
    [
        pytest.param(run, large, marks=[] if (run, large) in QUICK else pytest.mark.slow)
        for run in RUNS
        for large in (False, True)
    ],
)
def test_every_saved_models_draws_and_totals_agree_with_its_map(run, large, monkeypatch):
    if large:
        monkeypatch.setattr(simulation, "EXACT_UP_TO", 0)
        monkeypatch.setattr(predictive, "_MOST_VALUES", 200_000)
    fitted, sites = bsj.load(SAVED / run), pd.read_csv(SAVED / run / "predicted.csv")
    sites = sites.drop(columns=sites.filter(regex="mean$|sd$|lower$|upper$").columns)
    name = fitted.problem.options.response_names[-1]
    for latent in (True, False):
        found = fitted.predict(sites, latent=latent, response=name)
        draws = fitted.sample(sites, 20_000, latent=latent, response=name)
        assert_same_moments(draws, found["mean"], found["sd"])
        if latent:
            outside = (draws < found["lower"].to_numpy()) | (draws > found["upper"].to_numpy())
            monte_carlo.assert_mean(outside.mean(axis=1), 0.05, 0.02, slack=0.005)
    weights = fitted.problem.design.size or 1.0
    totals = fitted.aggregate(sites, total=True, weights=weights, draws=20_000, response=name)
    total = {"mean": totals["mean"].sum(), "mcse_mean": totals["mcse_mean"].sum()}
    assert_total_is_the_sum(total, found["mean"].sum(), 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("words", combinations.QUICK + combinations.OTHERS)
def test_every_combination_of_models_is_drawn_term_by_term(words, monkeypatch):
    monkeypatch.setattr(simulation, "EXACT_UP_TO", 0)
    fitted = combinations.fitted_at_random({*words.split()})[0]
    sites = combinations.NEW.rename(columns={"b": "ignored"})
    found = fitted.predict(sites).iloc[:, sites.shape[1] :]
    mean, sd = (np.ravel(found.filter(regex=end)) for end in ("mean$", "sd$"))
    assert_same_moments(fitted.sample(sites, 4000).reshape(4000, -1), mean, sd)


@pytest.mark.parametrize("latent", [True, False])
@pytest.mark.parametrize(
    "options",
    [{"family": name} for name in FAMILIES] + [{"transform": "log"}, {"transform": "sqrt"}],
    ids=lambda options: next(iter(options.values())),
)
def test_every_familys_draws_have_its_predicted_moments(options, latent):
    rng, family = np.random.default_rng(0), FamilyOptions(**options).likelihood()
    if "degrees_of_freedom" in family.starts():
        family = family.at(family.starts() | {"degrees_of_freedom": 12.0})
    predictor = Mixture(rng.normal(0.3, 0.4, (8, 3)), rng.uniform(0.0, 0.2, (8, 3)))
    rows = family.at({name: np.full((8, 1), value) for name, value in family.starts().items()})
    size, drawn, predicted = np.ones(3), [], []
    for k in range(len(family.components) or 1):
        which = rng.integers(8, size=40_000)
        values = rng.normal(predictor.means[which], np.sqrt(predictor.variances[which]))
        drawn.append(family.member(k).measured(rng, values, size, latent))
        predicted += [each for _, each in rows.member(k).distributions(predictor, size, latent)]
    mean, sd = tabulated([(np.arange(3), rows.joined(predicted))], 3)
    assert_same_moments(family.joined(drawn), mean, sd)


def survey(rng, years, tows):
    """The logarithm of `z` is a field for each year, plus one of longer range that lasts."""
    places, year = rng.random((years * tows, 2)), np.repeat(np.arange(years), tows)
    matrix = reference.matern(places, places, 1.5, 0.03, 1.5) * (year[:, None] == year)
    matrix += reference.matern(places, places, 3.0, 0.15, 1.5) + 0.2 * np.eye(len(year))
    z = np.exp(np.linalg.cholesky(matrix) @ rng.standard_normal(len(year)))
    return pd.DataFrame(places, columns=["x", "y"]).assign(year=year, z=z)


def grid(side):
    centres = (np.arange(side) + 0.5) / side
    return pd.DataFrame({"x": np.repeat(centres, side), "y": np.tile(centres, side)})


def test_yearly_and_lasting_fields_at_many_cells_get_no_extra_variance():
    fix = {"variance": 1.5, "range": 0.03, "lasting_variance": 3.0, "lasting_range": 0.15}
    fitted = bsj.fit(
        survey(np.random.default_rng(0), years=9, tows=100),
        "x,y",
        "z",
        transform="log",
        time="year",
        time_model="independent",
        lasting_field=True,
        smoothness=1.5,
        isotropic=True,
        fix=fix | {"nugget": 0.2},
        method="map",
        progress=False,
    )
    cells = grid(32).merge(pd.DataFrame({"year": range(9)}), how="cross")
    found = fitted.predict(cells, latent=True)
    draws = fitted.sample(cells, 256, latent=True)
    low, high = np.log(found[["lower", "upper"]].to_numpy().T)
    standard = (np.log(draws) - (low + high) / 2) / ((high - low) / (2 * 1.959964))
    monte_carlo.assert_mean(np.mean(standard**2, axis=1), 1.0, 0.02, slack=0.005)
    monte_carlo.assert_mean(np.mean(draws / found["mean"].to_numpy(), axis=1), 1.0, 0.03)


@pytest.mark.parametrize(
    "lowered",
    [
        [(simulation, "EXACT_UP_TO", 0)],
        [(prior_draws, "_MANY_SITES", 0)],
        pytest.param(
            [(kriging, "_BATCH_SITES", 64), (kriging, "_FEWEST_USED", 1)], marks=pytest.mark.slow
        ),
    ],
    ids=["blocks", "waves", "batches"],
)
def test_each_kind_of_prior_draw_gives_the_dense_posterior(frame, lowered, monkeypatch):
    for module, constant, value in lowered:
        monkeypatch.setattr(module, constant, value)
    fix = {"variance": 1.0, "range": 0.3, "nugget": 0.1, "intercept": 0.0}
    fitted = bsj.fit(frame, "x,y", "z", isotropic=True, fix=fix, progress=False)

    def kernel(a, b):
        return reference.matern(a, b, 1.0, 0.3, 0.5)

    cells, coords = grid(14), frame[["x", "y"]].to_numpy()
    mean, matrix = reference.krige(kernel, 0.1, coords, frame["z"].to_numpy(), cells.to_numpy())
    draws = fitted.sample(cells, 1000, latent=True)
    assert_same_moments(draws, mean, np.sqrt(np.diag(matrix)), resolution=0.3)
    monte_carlo.assert_sd(draws.sum(axis=1), np.sqrt(matrix.sum()), 0.15)


def test_single_maps_of_many_seeds_are_fair_draws():
    fitted = bsj.load(SAVED / "format4/hurdle")
    sites = pd.read_csv(SAVED / "format4/hurdle/predicted.csv")[["x", "y"]]
    found = fitted.predict(sites, latent=True)
    draws = [fitted.sample(sites, 1, latent=True, seed=k)[0] for k in range(256)]
    monte_carlo.assert_mean((draws - found["mean"].to_numpy()) / found["sd"].to_numpy(), 0.0, 0.5)


@pytest.mark.parametrize("stations_used", [256, pytest.param(24, marks=pytest.mark.slow)])
def test_the_dynamic_models_regional_intervals_cover(stations_used, monkeypatch):
    monkeypatch.setattr(lost, "_MOST_STATIONS", stations_used)
    rng, steps = np.random.default_rng(0), 128
    stations, cells = rng.random((40, 2)), grid(16)
    places = np.r_[stations, cells.to_numpy()]
    root = np.linalg.cholesky(reference.matern(places, places, 1.0, 0.1, 0.5))
    lags = np.abs(np.arange(steps)[:, None] - np.arange(steps))
    field = np.linalg.cholesky(0.5**lags) @ rng.standard_normal((steps, len(places))) @ root.T
    field += np.linalg.cholesky(0.5**lags) @ rng.normal(0, 0.3, (steps, 1))
    times = pd.DataFrame({"t": range(steps)})
    train = times.merge(pd.DataFrame(stations, columns=["x", "y"]), how="cross")
    train["z"] = rng.normal(field[:, :40].ravel(), 0.1**0.5)
    fix = {"variance": 1.0, "range": 0.1, "nugget": 0.1, "persistence": 0.5}
    fix |= {"level_variance": 0.09, "level_persistence": 0.5}
    options = {"time": "t", "time_model": "dynamic", "knots": 16, "isotropic": True}
    fitted = bsj.fit(train, "x,y", "z", fix=fix, method="map", progress=False, **options)
    draws = fitted.sample(times.merge(cells, how="cross"), 200, latent=True)

    def regional(maps):
        """Means over sixteen squares, at each step."""
        return maps.reshape(-1, steps, 4, 4, 4, 4).mean(axis=(3, 5)).reshape(-1, steps, 16)

    drawn, (truth,) = regional(draws), regional(field[:, 40:])
    covered = np.abs(truth - drawn.mean(axis=0)) < 1.96 * drawn.std(axis=0, ddof=1)
    # The fit takes what the knots lose at the stations for independent noise, which it is not.
    monte_carlo.assert_mean(covered.mean(axis=1), 0.95, 0.04, slack=0.02, batches=32)
    # Nor is the mean of the whole map, which the data pin down, given far too wide an interval.
    whole = (truth.mean(axis=1) - drawn.mean(axis=(0, 2))) / drawn.mean(axis=2).std(axis=0)
    monte_carlo.assert_sd(whole, 1.0, 0.4, slack=0.2, batches=32)


@pytest.mark.slow
@pytest.mark.timeout(1800)
@pytest.mark.filterwarnings("ignore::bigspatial_jax.base.errors.DataWarning")
def test_the_cod_index_is_the_sum_of_its_map():
    try:
        tows, cells = (pd.read_csv(dataset_path(f"{n}.csv.gz")) for n in ("pcod", "pcod_grid"))
    except bsj.InputError as error:
        pytest.skip(str(error))
    fitted = bsj.fit(
        tows,
        "x,y",
        "density",
        family="tweedie",
        smoothness=1,
        isotropic=True,
        splines="depth",
        factors="year",
        time="year",
        time_model="independent",
        lasting_field=True,
        method="laplace",
        progress=False,
    )
    cells = cells.merge(tows[["year"]].drop_duplicates(), how="cross")
    found = fitted.predict(cells, latent=True)
    assert found["mean"].max() < 2 * tows["density"].max()
    assert fitted.score(tows)["rmse"] < tows["density"].std()
    index = fitted.aggregate(cells, "year", total=True, weights=4.0, draws=2048)
    expected = 4 * found.groupby("year")["mean"].sum()
    np.testing.assert_allclose(index["mean"], expected, rtol=0.03)
