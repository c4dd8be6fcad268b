"""Checks and choices that look at a sample of the rows give what all the rows would."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import bigspatial_jax as bsj
from bigspatial_jax.data import contours, offsets, stations, variogram
from bigspatial_jax.data.neighbors import Neighbors, absurd_rows
from bigspatial_jax.data.observations import Observations, Rows
from bigspatial_jax.geometry import knots, spacing
from bigspatial_jax.inference import thinning
from bigspatial_jax.io import degrees, tables
from bigspatial_jax.io.earth import systems
from bigspatial_jax.models.stationary import smoothness
from bigspatial_jax.prediction import aggregates, maps
from tests.data.posing import field, pose
from tests.support import gaussian_field


def sorted_sites(n):
    """In order along x, as the rows of a large table often are."""
    rng = np.random.default_rng(0)
    sites = rng.random((n, 2))
    return rng, sites[sites[:, 0].argsort()]


def observed(sites, response):
    return Observations(Rows(sites, np.ones((len(sites), 1)), np.zeros(len(sites))), response)


def waves(rng, sites, degrees_of_freedom):
    """A Matérn field of range 0.1, whose smoothness is half the `degrees_of_freedom`."""
    spread = np.sqrt(rng.chisquare(degrees_of_freedom, 300) / degrees_of_freedom)
    frequencies = rng.standard_normal((2, 300)) / (0.1 * spread)
    return np.cos(sites @ frequencies + rng.uniform(0, 2 * np.pi, 300)).sum(axis=1) / 150**0.5


def test_an_absurd_row_is_found_after_a_long_run_of_equal_values():
    rng, sites = sorted_sites(4000)
    values = np.where(sites[:, 0] < 0.3, 0.0, 10 * sites[:, 0] - 3 + rng.normal(0, 0.1, 4000))
    values[3000] = 450.0
    assert absurd_rows(Neighbors.of(sites, False), values).tolist() == [3000]


def test_hemispheres_and_signs_of_degrees_are_found_anywhere_in_a_column():
    assert degrees.hemispheres(pd.Series(["12.5"] * 3000 + ["3.5 W"] * 2000)) == "lon"
    assert degrees.has_signs(pd.Series([""] * 200 + ["12°30'"] * 5000))
    assert degrees.hemispheres(pd.Series(["12.5", "NA", "NaN"])) is None


@pytest.mark.parametrize("anchors", [10**6, 1500])
def test_the_variogram_finds_the_nugget_from_some_anchors(anchors, monkeypatch):
    monkeypatch.setattr(variogram, "_MOST_ANCHORS", anchors)
    rng, sites = sorted_sites(6000)
    noise = rng.standard_normal(6000) * np.sqrt(0.4 + 0.2 * sites[:, 0])
    found = variogram.variogram_nugget(sites, waves(rng, sites, 1) + noise)
    assert found == pytest.approx(0.5, abs=0.06)


def test_an_offsets_slope_from_some_clusters_is_that_of_all(monkeypatch):
    rng, sites = sorted_sites(4000)
    effort = rng.standard_normal(4000)
    rows = Rows(sites, np.c_[np.ones(4000), effort], np.zeros(4000), offset=True)
    counts = rng.poisson(np.exp(1 + 0.6 * effort + np.sin(5 * sites[:, 0]))).astype(float)
    whole = offsets.offset_slope(rows, counts)
    monkeypatch.setattr(offsets, "_MOST_CLUSTERS", 100)
    some = offsets.offset_slope(rows, counts)
    assert whole.error < some.error < 3 * whole.error
    assert some.value == pytest.approx(0.6, abs=3 * some.error)


def test_contours_are_known_from_a_sample_of_their_vertices(monkeypatch):
    monkeypatch.setattr(contours, "_SAMPLE", 50)
    rng, sites = sorted_sites(1000)
    heights = np.round(10 * sites[:, 0])
    lines = np.c_[heights / 10, sites[:, 1]]
    assert contours.least_nugget(observed(lines, 5 * heights)) == pytest.approx(0.01)
    assert contours.least_nugget(observed(lines, rng.permutation(heights))) == 0


@pytest.mark.parametrize("sd", [0.0, 0.8])
def test_one_neighbourhood_of_many_stations_shows_their_effects(sd):
    rng, places = sorted_sites(3 * stations._MOST)
    site_of = np.tile(np.arange(len(places)), 4)
    values = gaussian_field(rng, places, nugget=sd**2)[site_of] + rng.normal(0, 0.3, len(site_of))
    found = stations._evidence(places, site_of, values)
    assert (found.sd if found else 0.0) == pytest.approx(sd, abs=0.15)


@pytest.mark.parametrize("degrees_of_freedom", [1, 5])
def test_the_smoothness_is_chosen_rightly_from_a_sample_of_many_sites(
    degrees_of_freedom, monkeypatch
):
    monkeypatch.setattr(smoothness, "_HELD_OUT", 200)
    rng, sites = sorted_sites(4500)
    values = waves(rng, sites, degrees_of_freedom) + rng.normal(0, 0.02, len(sites))
    assert smoothness.is_smoother(observed(sites, values), False, True) == (degrees_of_freedom > 1)


def test_the_spacing_of_boreholes_from_some_anchors_is_that_of_all(monkeypatch):
    places = np.repeat(1000 * sorted_sites(60)[1], 40, axis=0)
    points = np.c_[places, np.tile(np.arange(40.0), 60) / 4]
    some = spacing.unlike_lengths(points)
    monkeypatch.setattr(spacing, "_ANCHORS", len(points))
    np.testing.assert_allclose(some, spacing.unlike_lengths(points), rtol=0.1)


def test_knots_from_a_sample_serve_all_the_sites_nearly_as_well():
    sites = sorted_sites(6000)[1] ** 2
    found = best = knots.kmeans_knots(sites, 12)
    for _ in range(20):
        nearest = cdist(sites, best).argmin(axis=1)
        best = pd.DataFrame(sites).groupby(nearest).mean().to_numpy()
    ours, theirs = (np.mean(cdist(sites, each).min(axis=1) ** 2) for each in (found, best))
    assert ours < 1.1 * theirs


def test_representatives_from_a_pool_stand_for_every_chain(monkeypatch):
    monkeypatch.setattr(thinning, "_POOL", 100)
    draws = np.repeat(np.arange(4.0), 500) + np.random.default_rng(0).normal(0, 0.1, 2000)
    assert np.bincount(thinning.representatives(draws[:, None], 16) // 500).tolist() == [4] * 4


def test_the_area_of_use_is_judged_by_rows_from_all_along_a_table(monkeypatch):
    monkeypatch.setattr(systems, "_MOST_CHECKED", 20)

    def table(inside):
        return pd.DataFrame({"x": np.where(np.arange(1000) < inside, 5e5, 9e6), "y": 5e6})

    systems.require_area_of_use(table(700)[::-1], ["x", "y"], "EPSG:32632")
    with pytest.raises(bsj.InputError, match="do not belong"):
        systems.require_area_of_use(table(300), ["x", "y"], "EPSG:32632")


def test_the_intensity_of_knots_from_some_draws_is_that_of_all(monkeypatch):
    rng, frame = field(0, n=60)
    problem = pose(frame, approx="pp", knots="random", max_knots=20)
    draws = {"n_knots": rng.integers(5, 20, (2, 2000)), "knots": rng.random((2, 2000, 20, 2))}
    found = []
    for most in (10**6, 10_000):
        monkeypatch.setattr(maps, "_MOST_KNOTS", most)
        found.append(maps._knot_intensity(problem, draws, problem.data.rows.sites))
    assert not np.array_equal(*found)
    assert found[1].mean() == pytest.approx(found[0].mean(), rel=0.05)


def test_a_long_title_is_skipped_or_refused(tmp_path):
    def read(lines):
        path = tmp_path / "table.csv"
        path.write_text("# a remark\n" * lines + "x,y,z\n" + "1,2,3\n" * 1000, encoding="utf-8")
        return tables.as_frame(path, ["x", "y"], None)

    assert read(100).shape == (1000, 3)
    with pytest.raises(bsj.InputError):
        read(400)


@pytest.mark.parametrize("cap", ["_MOST_SIMULATED", "_MOST_KEPT"])
def test_the_fewest_maps_state_their_larger_error(cap, monkeypatch):
    monkeypatch.setattr(aggregates, cap, 1)
    rng = np.random.default_rng(0)
    table = aggregates.over_regions(
        np.arange(100), np.ones(100), None, (), more=lambda n, _: [rng.standard_normal((n, 100))]
    )
    assert set(table["draws"]) == {200}
    assert table["mean"].std() == pytest.approx(table["mcse_mean"].mean(), rel=0.25)
