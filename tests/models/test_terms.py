"""Groups, splines, offsets and fields in time, against a dense Gaussian of that covariance."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, stats
from scipy.spatial.distance import cdist

import bigspatial_jax as bsj
from bigspatial_jax.cli.main import main
from bigspatial_jax.evaluation.monte_carlo import Estimate
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Problem
from bigspatial_jax.prediction.aggregates import over_regions
from bigspatial_jax.prediction.totals import Centres
from bigspatial_jax.terms.linear import Linear
from bigspatial_jax.terms.spline import Spline
from tests.monte_carlo import assert_estimate

pytestmark = pytest.mark.filterwarnings("ignore::bigspatial_jax.base.errors.DataWarning")

FIELD = {"variance": 0.8, "range": 0.3, "nugget": 0.1, "intercept": 0.5}
LASTING = {"lasting_variance": 0.6, "lasting_range": 0.7}


def visits(stations=50, each=3, seed=0):
    """The last ten rows are new; they have old and new stations, boats and years."""
    rng = np.random.default_rng(seed)
    places, station = rng.random((stations + 3, 2)), np.arange(stations * each + 10) % stations
    station[-3:] = stations + np.arange(3)
    frame = pd.DataFrame(places[station], columns=["x", "y"]).assign(station=station)
    n = len(frame)
    frame = frame.assign(boat=rng.integers(0, 4, n), year=rng.choice([2001, 2002, 2004], n))
    frame.loc[n - 5 :, ["boat", "year"]] = [[7, 2003], [7, 2006], [8, 2006], [1, 2006], [2, 2001]]
    return frame.assign(effort=rng.random(n), depth=rng.random(n), z=rng.standard_normal(n))


def same(frame, name):
    return 1.0 * (frame[name].to_numpy()[:, None] == frame[name].to_numpy())


def spatial(frame, variance=0.8, reach=0.3):
    return variance * np.exp(-cdist(frame[["x", "y"]], frame[["x", "y"]]) / reach)


def kriged(matrix, residual, cross=None):
    """Of what has covariance `cross` with the fitted rows: its mean, and the fall in variance."""
    cross = matrix[-10:, :-10] if cross is None else cross
    gain = np.linalg.solve(matrix[:-10, :-10], cross.T).T
    return gain @ np.asarray(residual)[:-10], gain @ cross.T


def fixed_fit(frame, fix, **options):
    options |= {"isotropic": True, "approx": "exact", "progress": False, "fix": FIELD | fix}
    return bsj.fit(frame[:-10], "x,y", "z", **options)


@pytest.mark.statistical
def test_groups_of_both_forms_and_an_offset_are_the_dense_ones():
    frame, fix = visits(), {"sd_station": 0.7, "sd_boat": 0.4}
    fitted = fixed_fit(frame, fix, groups="station,boat", offset="effort")
    assert [group.coded for group in fitted.problem.design.groups] == [True, False]
    matrix = spatial(frame) + 0.49 * same(frame, "station") + 0.16 * same(frame, "boat")
    matrix, residual = matrix + 0.1 * np.eye(len(frame)), frame["z"] - 0.5 - frame["effort"]
    mean, fall = kriged(matrix, residual)
    with pytest.warns(bsj.DataWarning, match="level of '(station|boat)' that the fit did not see"):
        found = fitted.predict(frame[-10:])
    np.testing.assert_allclose(found["mean"], mean + 0.5 + frame["effort"][-10:], atol=1e-5)
    np.testing.assert_allclose(found["sd"] ** 2, np.diag(matrix[-10:, -10:] - fall), atol=1e-5)
    effects = fitted.effects().groupby("term")
    # The stations' effects are kriged, and the boats' are summaries of normal draws.
    for name, draws in (("station", np.inf), ("boat", fitted.result.coefficients[..., 0].size)):
        own, variance = effects.get_group(name), fix[f"sd_{name}"] ** 2
        members = own["level"].astype(int).to_numpy()[:, None] == frame[name].to_numpy()[:-10]
        mean, fall = kriged(matrix, residual, variance * members)
        sd = np.sqrt(variance - np.diag(fall))
        for figure, expected, count in (("mean", mean, draws), ("sd", sd, 2 * draws)):
            estimate = Estimate(own[figure].to_numpy(), sd / count**0.5, 999)
            assert_estimate(estimate, expected, resolution=0.2 * sd, slack=1e-4)
    with pytest.raises(bsj.InputError, match="--at effort=0"):
        fitted.predict(frame.drop(columns="effort"))


def test_the_likelihood_of_a_spline_and_groups_is_the_dense_one():
    frame = visits()[:-10]
    options = {"groups": "station,boat", "splines": "depth", "isotropic": True, "approx": "exact"}
    fix = FIELD | {"beta[depth]": 0.0}
    problem = Problem.pose(frame, Options("x,y", "z", fix=fix, **options))
    model, values = problem.model(problem.prepare()), {"sd_station": 0.7, "sd_boat": 0.4}
    position = problem.space.unconstrain(values | {"bend_depth": 1.3})
    bends = Spline.learn(frame, Linear("depth")).at(frame["depth"].to_numpy())
    matrix = spatial(frame) + 0.49 * same(frame, "station") + 0.16 * same(frame, "boat")
    matrix += 1.69 * bends @ bends.T + 0.1 * np.eye(len(frame))
    found = model(position)[0] - problem.space.constrain(position)[1]
    assert found == pytest.approx(stats.multivariate_normal.logpdf(frame["z"] - 0.5, cov=matrix))


def test_a_splines_prior_is_its_roughness():
    x = np.random.default_rng(0).gamma(2.0, 50.0, 300)
    spline = Spline.learn(pd.DataFrame({"x": x}), Linear("x"))
    grid = np.linspace(x.min(), x.max(), 40_001)
    bends = np.diff(spline.at(grid), 2, axis=0)
    penalty = integrate.trapezoid(bends[:, :, None] * bends[:, None], axis=0)
    np.testing.assert_allclose(penalty / penalty[0, 0], np.eye(len(penalty)), atol=1e-3)
    np.testing.assert_allclose(np.c_[np.ones(300), x].T @ spline.at(x), 0, atol=1e-7)


def test_a_spline_is_held_level_beyond_its_ends(frame, tmp_path):
    options = {"splines": "elevation", "method": "map", "isotropic": True, "progress": False}
    bsj.fit(frame, "x,y", "z", out=tmp_path / "run", **options)
    low, high = frame["elevation"].agg(["min", "max"])
    sites = pd.DataFrame({"x": 0.5, "y": 0.5, "elevation": [low, high, low - 90, high + 900]})
    with pytest.warns(bsj.DataWarning, match="2 rows have 'elevation' beyond"):
        found = bsj.load(tmp_path / "run").predict(sites)[["mean", "sd"]].to_numpy()
    np.testing.assert_allclose(found[2:], found[:2])
    assert found[1, 0] > found[0, 0] + 1


def test_a_grid_without_the_time_has_a_map_for_each(frame, tmp_path):
    options = {"time": "year", "time_model": "independent", "method": "map", "progress": False}
    fitted = bsj.fit(frame.assign(year=2001 + frame.index % 3), "x,y", "z", **options)
    cells = pd.DataFrame({"x": [0.2, 0.4, 0.2, 0.4], "y": [0.3, 0.3, 0.6, 0.6]})
    bsj.write_raster(fitted.raster(cells, crs="EPSG:32633"), tmp_path / "maps.nc")
    maps = xr.load_dataset(tmp_path / "maps.nc")
    assert maps["year"].values.tolist() == [2001, 2002, 2003]
    expected = fitted.predict(cells.assign(year=2002))["mean"]
    np.testing.assert_allclose(maps["mean"].sel(year=2002).values.ravel(), expected)


def test_a_total_that_one_draw_rules_is_warned_of():
    maps, centres = (
        np.ones((200, 2)),
        Centres(SimpleNamespace(lonlat=False, coords="xy"), np.eye(2)),
    )
    maps[7, 0] = 1e9
    with pytest.warns(bsj.DataWarning, match="few draws rule the mean and the sd of 1 total"):
        over_regions(np.array(["a", "b"]), np.ones(2), None, [maps], centres)


@pytest.mark.parametrize("kind", ["independent", "ar1", "walk"])
def test_fields_in_time_are_the_dense_ones_at_missing_and_future_times(kind):
    frame = visits(90, 1)
    steps = frame["year"].to_numpy() - 2001
    in_time = {
        "independent": same(frame, "year"),
        "ar1": (-0.6) ** np.abs(steps[:, None] - steps),
        "walk": 1 + np.minimum(steps[:, None], steps),
    }[kind]
    fix = LASTING | ({"persistence": -0.6} if kind == "ar1" else {})
    fitted = fixed_fit(frame, fix, time="year", time_model=kind, lasting_field=True, method="map")
    matrix = spatial(frame) * in_time + spatial(frame, 0.6, 0.7) + 0.1 * np.eye(len(frame))
    (mean, fall), found = kriged(matrix, frame["z"] - 0.5), fitted.predict(frame[-10:])
    np.testing.assert_allclose(found["mean"], mean + 0.5, atol=1e-5)
    np.testing.assert_allclose(found["sd"] ** 2, np.diag(matrix[-10:, -10:] - fall), atol=1e-5)


@pytest.mark.statistical
def test_a_total_is_the_sum_of_lognormal_means_for_each_fitted_time(tmp_path):
    frame, run = visits(90, 1), tmp_path / "run"
    options = {"time": "year", "time_model": "independent", "transform": "log", "out": run}
    fitted = fixed_fit(frame.assign(z=np.exp(frame["z"])), {"nugget": 0.6}, **options)
    cells = frame[-10:].drop(columns="year")
    found = fitted.aggregate(cells, weights="effort", total=True, draws=4000)
    assert found.index.tolist() == ["2001", "2002", "2004"]
    for year, row in found.iterrows():
        frame.loc[90:, "year"] = int(year)
        matrix = spatial(frame) * same(frame, "year") + 0.6 * np.eye(100)
        mean, fall = kriged(matrix, frame["z"] - 0.5)
        left = matrix[-10:, -10:] - fall
        parts = cells["effort"].to_numpy() * np.exp(0.5 + mean + np.diag(left) / 2)
        mean, sd = (Estimate(row[name], row[f"mcse_{name}"], 3999) for name in ("mean", "sd"))
        assert_estimate(mean, parts.sum(), resolution=0.03 * parts.sum())
        variance = parts @ np.expm1(left - 0.6 * np.eye(10)) @ parts
        assert_estimate(sd, variance**0.5, resolution=0.2 * variance**0.5)
        assert row["centre_x"] == pytest.approx(np.average(cells["x"], weights=parts), abs=0.015)
    cells.to_csv(file := tmp_path / "cells.csv", index=False)
    words = (
        f"aggregate {run} {file} --total --weights 1 --by boat --out {file}.csv --plot {file}.png"
    )
    assert not main(words.split())
    table = pd.read_csv(f"{file}.csv")
    assert len(table) == len(table.groupby(["boat", "year"])) == 3 * cells["boat"].nunique()
    assert (tmp_path / "cells.csv.png").stat().st_size > 5000


def test_factors_are_categories_in_the_order_of_their_numbers():
    frame = visits()[:-10].assign(code=lambda own: np.array([10, 2, 9, 2])[own["boat"]])
    design = Problem.pose(frame, Options("x,y", "z", factors="code")).design
    assert design.coefficient_names[1:] == ("beta[code=9]", "beta[code=10]")
    rows = design.rows(frame.astype({"code": np.float32}))
    np.testing.assert_array_equal(rows.covariates[:, 2], frame["code"] == 10)


def test_a_text_covariate_with_hundreds_of_levels_points_to_groups():
    frame = visits(250, 2).assign(name=lambda own: "s" + own["station"].astype(str))
    with pytest.raises(bsj.InputError, match="--groups"):
        Problem.pose(frame, Options("x,y", "z", covariates="name"))
