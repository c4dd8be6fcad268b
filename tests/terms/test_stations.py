"""Stations whose repeated rows show effects of their own get them, with no column and no option."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import bigspatial_jax as bsj
from bigspatial_jax.models.stationary.stations import with_station_effects
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Problem
from bigspatial_jax.terms.stations import Stations
from tests import reference
from tests.support import gaussian_field

pytestmark = pytest.mark.filterwarnings("ignore::bigspatial_jax.DataWarning")


def visits(sd, stations=120, years=6, seed=2):
    rng = np.random.default_rng(seed)
    year, station = np.divmod(np.arange(stations * years), stations)
    places = rng.random((stations, 2))
    level = gaussian_field(rng, places, nugget=sd**2 + 1e-9)[station]
    frame = pd.DataFrame(places[station], columns=["x", "y"]).assign(station=station, year=year)
    frame = frame.assign(boat=rng.integers(0, 4, len(year)), w=rng.standard_normal(len(year)))
    frame["count"] = rng.poisson(rng.gamma(20, np.exp(3 + level) / 20))
    return frame.assign(z=level + 0.3 * rng.standard_normal(len(year)))


def is_added(frame, **options):
    given = Options(**{"coords": "x,y", "response": "z"} | options)
    return "station_effect" in with_station_effects(frame, given, None).groups


@pytest.mark.parametrize("sd", [0.0, 0.8])
@pytest.mark.parametrize(
    "options",
    [
        {"smoothness": 0.5},
        {"groups": "boat"},
        {"time": "year"},
        {"time": "year", "time_model": "dynamic", "knots": 9},
        {"response": "w,z"},
        {"response": "count", "family": "negative-binomial"},
        {"response": "count", "family": "poisson", "time": "year"},
        {"model": "treed"},
    ],
    ids=str,
)
def test_the_effect_is_added_where_stations_have_one_and_only_there(options, sd):
    frame = visits(sd)
    frame["z"] += 2.0 * frame["year"] * ("time" in options)
    assert is_added(frame, **options) == (sd > 0)


@pytest.mark.parametrize(
    "options",
    [
        {"groups": "station"},
        {"station_effects": "none"},
        {"fix": {"variance": 1.0}},
        {"response": "count", "family": "poisson"},
    ],
    ids=str,
)
def test_it_is_not_added_twice_or_against_the_users_word(options):
    assert not is_added(visits(0.8), **options)


def test_in_time_the_effects_are_exact_columns_and_otherwise_part_of_the_covariance():
    for time, coded in (("year", False), (None, True)):
        options = Options("x,y", "z", groups="station_effect", time=time)
        assert [each.coded for each in Problem.pose(visits(0.8), options).design.groups] == [coded]


def test_a_model_that_cannot_have_it_stops_and_says_why():
    options = {"time": "year", "time_model": "dynamic"}
    with pytest.raises(bsj.InputError, match=r"own effect.*650 levels.*--station-effects none"):
        is_added(visits(0.8, stations=650, years=3), **options)
    assert not is_added(visits(0.0, stations=650, years=3), **options)


def test_a_station_is_known_by_its_place_however_that_is_written():
    frame = pd.DataFrame({"lon": [350.1, 20.0, 350.1, 21.0], "lat": [5.3, 6.0, 5.3, 6.0]})
    stations = Stations.learn(frame, ("lon", "lat"), True)
    own = stations.codes(frame, False)
    new = pd.DataFrame({"lon": [-9.9, 20.0005, 20.0005, 0.0], "lat": np.float32([5.3, 6, 6, 0])})
    assert own[0] == own[2]
    assert sorted({*own}) == [1, 2, 3]
    assert stations.codes(new, False).tolist() == [own[0], 0, 0, 0]
    assert stations.codes(new, True)[1:].tolist() in ([4, 4, 5], [5, 5, 4])


@pytest.mark.parametrize("stations", [pytest.param(30, marks=pytest.mark.slow), 50])
def test_a_saved_fit_predicts_as_dense_kriging_at_old_and_new_places(stations, tmp_path):
    train, new = visits(0.8, stations, 3), visits(0.8, stations + 4, 1).tail(8)[["x", "y"]]
    fix = {"variance": 1.0, "range": 0.3, "nugget": 0.1, "sd_station_effect": 0.7, "intercept": 0}
    options = {"groups": "station_effect", "isotropic": True, "fix": fix, "progress": False}
    bsj.fit(train, "x,y", "z", out=tmp_path / "run", **options)

    def kernel(a, b):
        return reference.matern(a, b, 1.0, 0.3, 0.5) + 0.49 * (cdist(a, b) == 0)

    sites = train[["x", "y"]].to_numpy()
    mean, covariance = reference.krige(kernel, 0.1, sites, train["z"], new.to_numpy())
    found = bsj.load(tmp_path / "run").predict(new)
    np.testing.assert_allclose(found["mean"], mean, atol=0.02)
    np.testing.assert_allclose(found["sd"] ** 2, np.diag(covariance) + 0.1, rtol=0.03)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"time": "year", "time_model": "dynamic", "knots": 9}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_default_fit_is_the_one_with_a_group_for_the_stations(options):
    frame, options = visits(1.5, 60, 5), options | {"method": "map", "progress": False}
    test = pd.concat([frame.tail(5), frame.tail(5).assign(x=lambda f: f.x + 0.01, station=-1)])
    named = bsj.fit(frame, "x,y", "z", groups="station", **options).predict(test)
    with pytest.warns(bsj.DataWarning, match="includes those effects"):
        found = bsj.fit(frame, "x,y", "z", **options).predict(test.drop(columns="station"))
    np.testing.assert_allclose(found[["mean", "sd"]], named[["mean", "sd"]], atol=0.02)
