"""Terms, times and totals on tables as people keep them: respelt, uneven, nested and incomplete."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bigspatial_jax as bsj
from bigspatial_jax.api.runs import checked_options
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.plots.terms import effect_plots, series_plot
from bigspatial_jax.posterior import Problem
from bigspatial_jax.prediction import grids, regional, totals
from bigspatial_jax.terms.linear import Linear
from bigspatial_jax.terms.shrunk import learn_groups
from bigspatial_jax.terms.spline import Spline

pytestmark = pytest.mark.filterwarnings("ignore::bigspatial_jax.base.errors.DataWarning")

FIELD = {"variance": 0.8, "range": 0.3, "nugget": 0.1}
CELLS = pd.DataFrame({"x": [0.2, 0.4, 0.2, 0.4], "y": [0.3, 0.3, 0.6, 0.6]})


def table(n=60, **cycled):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((n, 4)), columns=["x", "y", "z", "effort"])
    return frame.assign(
        **{k: pd.Series(v).take(np.arange(n) % len(v)).array for k, v in cycled.items()}
    )


def posed(frame, response="z", **options):
    return Problem.pose(frame, Options("x,y", response, isotropic=True, **options))


def test_terms_and_the_time_are_keys_of_a_config(tmp_path):
    keys = "factors: [a], splines: [b], groups: [c, d], offset: e, time: t, time_model: ar1"
    (tmp_path / "c.yaml").write_text(f"covariance: {{{keys}}}")
    found = checked_options("x,y", "z", config=tmp_path / "c.yaml", splines="f")
    assert (found.factors, found.splines, found.groups) == (("a",), ("f",), ("c", "d"))
    assert (found.offset, found.time) == ("e", "t")


@pytest.mark.parametrize("role", ["factors", "groups"])
@pytest.mark.parametrize(
    ("fitted", "later"),
    [
        (["01", "02", "10"], [1.0, 2.0, 10.0]),
        ([1, 2, 10], ["01", "2.00", "1e1"]),
        (pd.to_datetime(["2020-01-01", "2020-02-01"]), ["2020-01-01", "2020-02-01T00:00"]),
    ],
)
def test_a_level_is_known_however_its_number_or_date_is_spelt(role, fitted, later):
    design = posed(table(a=fitted), **{role: "a"}).design
    found, expected = (design.rows(table(a=each)).covariates for each in (later, fitted))
    np.testing.assert_array_equal(found, expected)


def test_only_a_factors_fractions_are_matched_by_value():
    design = posed(
        table(a=["0.1", "0.50"], b=["1.1", "1.2", "1.3"]), factors="a", groups="b"
    ).design
    new = table(2, a=np.float32([0.1, 0.5]).astype(float), b=["1.10", "1.2"])
    rows = design.rows(new)
    assert rows.covariates[:, 1].tolist() == [0, 1]
    assert rows.unseen.ravel().tolist() == [1, 0]


@pytest.mark.parametrize(
    ("role", "labels"),
    [("groups", ["S1", "s1", "S2"]), ("groups", ["1", "01", "2"]), ("factors", ["1", "1.00", "2"])],
)
def test_two_spellings_of_a_level_are_warned_of(role, labels):
    assert "count as different labels" in " ".join(posed(table(a=labels), **{role: "a"}).notes)


def test_a_column_that_is_both_a_factor_and_a_group_is_warned_of():
    assert "sd_a" in " ".join(posed(table(a=[1, 2, 3]), factors="a", groups="a").notes)


def test_labels_that_start_again_in_each_parent_are_nested_by_a_slash():
    frame = table(site=[*"abc"], plot=[1, 2])
    design = posed(frame, groups="site/plot").design
    assert [(g.spread, len(g.levels)) for g in design.groups] == [("sd_site", 3), ("sd_plot", 6)]
    new = frame[:3].assign(site=["b", "b", "d"], plot=["02", "3", "1"])
    assert design.groups[1].codes(new).tolist() == [1 + design.groups[1].levels.index("b/2"), 7, 8]
    with pytest.raises(bsj.InputError, match="nested in 'site'"):
        design.rows(new.drop(columns="site"))


def test_crossed_levels_with_more_rows_than_neighbours_are_columns():
    frame = table(26_000, few=np.arange(50), many=np.arange(301))
    groups = learn_groups(frame, ["few", "many"], frame[["x", "y"]].to_numpy(), True)
    assert [each.coded for each in groups] == [False, True]


def test_values_that_differ_by_rounding_are_one_to_a_spline():
    values = np.r_[np.array([0.1, 0.3, 0.7]), np.float32([0.1, 0.3, 0.7])]
    with pytest.raises(bsj.InputError, match="has 3 different values"):
        Spline.learn(pd.DataFrame({"x": values}), Linear("x"))


@pytest.mark.parametrize(
    ("times", "step"),
    [([1991, 1994, 1997, 2000, 2002], 1), (["2000-07-01", "2003-07-01", "2005-07-01"], 12)],
)
def test_uneven_years_are_in_steps_of_their_common_divisor(times, step):
    problem = posed(table(t=times), time="t", time_model="ar1")
    assert problem.design.clock.step == step
    assert problem.data.times()[:2].tolist() == [0, 3]
    assert ("steps of 12 months" in problem.covariance.describe()) == (step == 12)


def test_cells_with_no_offset_group_or_class_have_no_prediction():
    options = {"offset": "effort", "groups": "boat", "factors": "code", "missing": [255]}
    problem = posed(table(boat=[1, 2, 3], code=[1, 2]), **options)
    cells = table(6, boat=[1, 1, np.nan, 1, 1, 1], code=[1, 1, 1, 255, -9999, 2])
    cells.loc[1, "effort"], cells.attrs["axes"] = -9999, ("y", "x")
    assert grids.with_data(problem, cells).index.tolist() == [0, 5]
    with pytest.raises(bsj.InputError, match="--at effort=0"):
        grids.with_covariates(problem.design, cells.drop(columns="effort"))


def test_a_declared_code_is_no_class():
    problem = posed(table(code=[1, 2, 255]), factors="code", missing=[255])
    assert problem.design.levels["code"] == ("1", "2")


def test_a_time_goes_with_its_own_level_of_a_factor():
    frame = table(t=[1, 2, 3, 4], season=["wet", "dry"], gear=[*"abc"])
    problem = posed(frame, time="t", covariates="season,gear")
    cells = totals.for_each_time(problem, CELLS, ["Season", "gear"], True)[0]
    assert cells.groupby("t")["Season"].unique().str.join("").tolist() == ["wet", "dry"] * 2
    assert len(cells) == 4 * 4 * 3


@pytest.fixture(scope="module")
def monthly(tmp_path_factory):
    """Decimal years, and a column whose name NetCDF would take for a path."""
    frame = table(t=2001 + np.array([1, 2, 4]) / 12).assign(**{"mg/l": lambda own: own["effort"]})
    options = {"time": "t", "time_model": "independent", "splines": "mg/l", "method": "map"}
    run = tmp_path_factory.mktemp("monthly") / "run"
    bsj.fit(frame, "x,y", "z", fix=FIELD, isotropic=True, progress=False, out=run, **options)
    assert "bend_mg_l" in xr.load_datatree(run / "posterior.nc")["posterior"]
    return bsj.load(run)


def test_a_rounded_time_has_the_field_of_the_fitted_one(monthly):
    cells = CELLS.assign(**{"mg/l": 0.5})
    found = monthly.predict(
        pd.concat([cells.assign(t=t) for t in (2001 + 1 / 12, 2001.083, 2001.25)])
    )
    exact, rounded, unseen = found["sd"].to_numpy().reshape(3, -1)
    np.testing.assert_allclose(rounded, exact)
    assert np.all(unseen > exact)
    repeated = totals.for_each_time(monthly.problem, cells, [], True)[0]
    assert {*monthly.problem.design.clock(repeated)} == {*monthly.problem.data.times()}


def test_a_total_may_weigh_nothing_and_is_made_for_each_time(monthly):
    cells = CELLS.assign(**{"mg/l": 0.5}, part=[*"aabb"], area=[1, 1, 0, 0])
    cells = pd.concat([cells.assign(t=2001.083), cells.assign(t=2001.167)])
    found = monthly.aggregate(cells, "part", weights="area", total=True, draws=50)
    assert (found.index.names, found["sites"].tolist()) == (["part", "t"], [2] * 4)
    assert found.loc["b", "upper"].max() == 0 < found.loc["a", "upper"].min()
    assert found.loc["b", "centre_x"].isna().all()


def test_a_total_of_rates_asks_whether_their_exposures_are_the_weights():
    problem = posed(table(z=[0, 1, 4]), family="poisson", exposure="effort")
    assert "--weights effort" in regional._ask_for_weights(problem, table(), None)


def test_a_series_runs_along_its_dates_wherever_they_are_in_by():
    dates = ["2020-03-01", "2020-01-01", "2020-01-11"]
    index = pd.MultiIndex.from_product([dates, ["n", "s"]], names=["day", "part"])
    found = pd.DataFrame({"mean": np.arange(6.0), "lower": 0.0, "upper": 9.0}, index)
    axes = series_plot(found, "total", "Day").axes
    assert [each.get_title() for each in axes] == ["n", "s"]
    x, y = axes[0].lines[0].get_xydata().T
    assert (np.diff(x).tolist(), y.tolist()) == ([10, 50], [2, 4, 0])


def test_a_curve_in_dates_has_them_and_a_panel_beside_their_groups():
    frame = table(day=pd.date_range("2020-01-01", periods=10, freq="7D").astype(str))
    options = {"time": "day", "splines": "day", "groups": "day", "method": "map", "progress": False}
    fix = FIELD | {"time_range": 9.0, "sd_day": 0.2, "bend_day": 0.2}
    found = bsj.fit(frame, "x,y", "z", fix=fix, isotropic=True, **options).effects()
    assert found["date"].dropna().iloc[[0, -1]].astype(str).tolist() == ["2020-01-01", "2020-03-04"]
    assert len(effect_plots(found).axes) == 2
