"""Means and totals over grids and polygons, against areas that are found in other ways."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import bigspatial_jax as bsj
from bigspatial_jax.io import tables
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Problem
from bigspatial_jax.prediction import aggregates, areas, cells, totals
from tests.monte_carlo import assert_mean, assert_sd

EARTH_KM2 = 510_065_621.7
GEOD = pyproj.Geod(ellps="WGS84")


def mesh(east, north, names=("lon", "lat")):
    return pd.DataFrame(
        {n: v.ravel() for n, v in zip(names, np.meshgrid(east, north), strict=True)}
    )


def scattered(box, names=("lon", "lat"), n=40):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(box[:2], box[2:], (n, 2)), columns=list(names))
    return frame.assign(z=rng.normal(size=n))


def posed(frame, **options):
    return Problem.pose(frame, Options(list(frame)[:2], "z", **options))


def known(frame, variance=1e-4, nugget=1e-4, length=1.0, **options):
    fix = {"variance": variance, "range": length, "nugget": nugget}
    options |= {"isotropic": True, "smoothness": 0.5, "fix": fix, "method": "map"}
    return bsj.fit(frame, list(frame)[:2], "z", progress=False, **options)


def km2(shape):
    """Of a shape in degrees, whose edges are straight on that map."""
    return abs(GEOD.geometry_area_perimeter(shape.segmentize(0.01))[0]) / 1e6


def layer(*shapes, crs=None):
    return gpd.GeoDataFrame({"name": [*"abcdef"[: len(shapes)]]}, geometry=list(shapes), crs=crs)


@pytest.fixture(scope="module")
def globe():
    return posed(scattered([-180, -80, 180, 80]), lonlat=True)


@pytest.fixture(scope="module")
def pacific():
    """The response is nearly the longitude, counted on past 180."""
    frame = scattered([170, 50, 190, 55])
    frame = frame.assign(z=frame["lon"] + frame["z"] / 100, lon=(frame["lon"] + 180) % 360 - 180)
    return known(frame, lonlat=True, covariates="lon")


@pytest.fixture(scope="module")
def square():
    frame = scattered([0, 0, 1, 1], "xy")
    return known(frame.assign(z=np.exp(frame["z"])), 0.3, 1.0, 0.3, transform="log")


@pytest.mark.parametrize(
    ("east", "north"),
    [
        (np.arange(-170, 180, 20), np.arange(-85, 90, 10)),
        (np.arange(0, 361, 5), np.arange(90, -91, -5)),
        (np.arange(0, 360, 45), np.r_[-90:-30:10, -30:30:2, 30:91:10]),
    ],
)
def test_the_cells_of_a_global_grid_add_up_to_the_earth(globe, east, north):
    grid = mesh(east, north)
    found = cells.cell_areas(globe, grid, globe.crs)
    assert (found.values.sum(), found.unit) == (pytest.approx(EARTH_KM2, rel=2e-4), "km²")
    squared_sine = np.average(np.sin(np.radians(grid["lat"])) ** 2, weights=found.values)
    assert squared_sine == pytest.approx(1 / 3, abs=0.003)


@given(st.floats(-180, 360), st.floats(-80, 70), st.floats(0.01, 1), st.integers(0, 19))
def test_a_cell_has_its_geodesic_area_wherever_it_is_and_whatever_lacks(west, south, side, gone):
    problem = posed(scattered([0, 0, 9, 9]), lonlat=True)
    east = (west + side * np.arange(20) + 180) % 360 - 180
    grid = mesh(np.delete(east, gone), south + side * np.arange(9))
    found = cells.cell_areas(problem, grid, problem.crs)
    cell = shapely.box(0, south - side / 2, side, south + side / 2)
    np.testing.assert_allclose(found.values[:19], km2(cell), rtol=1e-4)


def test_scattered_sites_are_no_grid_and_a_staggered_grid_has_only_relative_areas(globe):
    stations = scattered([-180, -80, 180, 80], n=500)
    assert cells.cell_areas(globe, stations, globe.crs) is None
    assert cells.cell_areas(globe, stations.round(), globe.crs) is None
    staggered = mesh(np.arange(21.0), np.arange(0.0, 80, 4))[::2]
    found = cells.cell_areas(globe, staggered, globe.crs)
    assert found.unit is None
    ratios = found.values / np.cos(np.radians(staggered["lat"]))
    assert np.ptp(ratios) < 0.015 * ratios.mean()


def test_an_array_that_lists_its_degrees_has_the_areas_of_its_projection(globe):
    axis = np.arange(-10, 11) * 1e5
    inverse = pyproj.Transformer.from_crs(6931, 4326, always_xy=True)
    lon, lat = inverse.transform(*np.meshgrid(axis, axis))
    array = xr.Dataset({"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)})
    found = cells.cell_areas(globe, tables.as_frame(array), globe.crs)
    np.testing.assert_allclose(found.values, 1e4, rtol=2e-3)


def test_a_mean_over_a_grid_in_degrees_is_by_area():
    frame = scattered([-180, 0, 180, 90])
    fitted = known(frame.assign(z=frame["lat"] + frame["z"] / 100), lonlat=True, covariates="lat")
    grid = mesh(np.arange(-150, 180, 60), np.arange(2.5, 90, 5))
    # The mean latitude of a hemisphere is 90° less one radian; the flattening adds 0.1°.
    assert fitted.aggregate(grid, draws=20)["mean"].item() == pytest.approx(32.8, abs=0.1)
    assert fitted.aggregate(grid, weights=1, draws=20)["mean"].item() == pytest.approx(45, abs=0.1)


@pytest.mark.parametrize(("crs", "south"), [(3857, 60), (3857, -35), (3413, 62), (2263, 40.6)])
def test_a_total_is_over_the_area_on_the_ground(crs, south):
    stand = layer(shapely.box(-74, south, -73.9, south + 0.05), crs=4326)
    west, low, east, high = bounds = stand.to_crs(crs).total_bounds
    frame = scattered(bounds, "xy").assign(z=lambda own: 2 + own["z"] / 1000)
    frame = gpd.GeoDataFrame(frame, geometry=shapely.multipoints(frame[["x", "y"]].values[:, None]))
    frame = frame.set_crs(crs).drop(columns=["x", "y"])
    fitted = known(
        tables.as_frame(frame, ["x", "y"])[["x", "y", "z"]], 1e-6, 1e-6, crs=f"EPSG:{crs}"
    )
    metres = pyproj.CRS(crs).axis_info[0].unit_conversion_factor
    expected = 2e6 * km2(stand.geometry[0]) / metres**2
    found = fitted.aggregate(stand, total=True, draws=20)
    assert found["mean"].item() == pytest.approx(expected, rel=2e-3)
    assert found.attrs["units"] == ("z × m²" if metres == 1 else "z × square US survey foot")
    steps = (np.arange(20) + 0.5) / 20
    grid = mesh(west + steps * (east - west), low + steps * (high - low), "xy")
    box = layer(shapely.box(*bounds).segmentize(100), crs=crs).to_crs(4326).geometry[0]
    found = fitted.aggregate(grid, total=True, weights="area", draws=20)
    assert found["mean"].item() == pytest.approx(2e6 * km2(box) / metres**2, rel=2e-3)


BOX = shapely.box(178, 51.5, 184, 53.5)
HALVES = [shapely.box(178, 51.5, 180, 53.5), shapely.box(-180, 51.5, -176, 53.5)]


@pytest.mark.parametrize(
    "stratum",
    [
        layer(BOX.segmentize(0.5), crs=4326).to_crs(3338),
        layer(BOX.segmentize(0.5), crs=4326).to_crs(3338).to_crs(4326),
        layer(BOX, crs=4326),
        layer(shapely.box(-182, 51.5, -176, 53.5)),
        layer(shapely.box(178, 51.5, -176, 53.5), crs=4326),
        layer(shapely.MultiPolygon(HALVES), crs=4326),
    ],
)
def test_a_polygon_across_180_is_the_same_however_it_is_written(pacific, stratum):
    grid = mesh((np.arange(170.25, 190, 0.5) + 180) % 360 - 180, np.arange(50.25, 55, 0.5))
    found = pacific.aggregate(grid, "name", regions=stratum, draws=20)
    assert found[["sites", "mean"]].values[0] == pytest.approx([48, 181], abs=0.02)
    assert pacific.table(stratum)["lon"].item() % 360 == pytest.approx(181, abs=0.01)
    filling = areas.fill(pacific.problem, pacific.table(stratum))
    assert filling.areas.sum() == pytest.approx(km2(BOX), rel=2e-3)
    assert filling.means(filling.points["lon"].to_numpy()[None] % 360) == pytest.approx(
        181, abs=0.05
    )


def test_a_polygon_across_180_keeps_its_area_in_a_projection_with_a_seam_there():
    problem = posed(scattered([1.9e7, 6.6e6, 2e7, 7e6], "xy"), crs="EPSG:3857")
    stratum = tables.as_frame(
        layer(shapely.box(178, 51.5, -176, 53.5), crs=4326), "xy", problem.crs
    )
    assert areas.fill(problem, stratum).areas.sum() / 1e6 == pytest.approx(km2(BOX), rel=5e-3)


def test_caps_rings_and_bands_keep_their_sides_and_a_doubtful_edge_is_refused(globe):
    def filled(problem, table):
        return areas.fill(problem, tables.as_frame(table, ["lon", "lat"], problem.crs)).areas.sum()

    cap, hole = (shapely.Point(1e5, 0).buffer(radius) for radius in (2e6, 1e6))
    for shape in (cap, cap.difference(hole)):
        for equal_area in (6931, 6932):
            found = filled(globe, layer(shape, crs=equal_area))
            assert found == pytest.approx(shape.area / 1e6, rel=0.02)
    world, band = shapely.box(-180, -90, 180, 90), shapely.box(-170, 0, 170, 1)
    assert filled(globe, layer(world, crs=4326)) == pytest.approx(EARTH_KM2, rel=0.01)
    europe = posed(scattered([0, 0, 20, 9]), lonlat=True)
    expected = 340 * km2(shapely.box(0, 0, 1, 1))
    assert filled(europe, layer(band, crs=4326)) == pytest.approx(expected, rel=0.01)
    with pytest.raises(bsj.InputError, match="either way round the globe"):
        filled(globe, layer(band, crs=4326))


def test_planar_polygons_that_geojson_calls_degrees_stay_planar():
    problem = posed(scattered([0, 0, 500, 300], "xy"))
    table = tables.as_frame(layer(shapely.box(10, 20, 350, 220), crs=4326), "xy")
    assert areas.fill(problem, table).areas.sum() == pytest.approx(340 * 200)
    with pytest.raises(bsj.InputError, match="latitudes reach 220"):
        tables.as_frame(table[["geometry"]], "xy", "EPSG:3857")


def test_islands_of_a_raster_keep_their_cells_and_levels_have_their_thickness():
    frame = scattered([0, 0, 1, 1], "xy").assign(depth=np.arange(40.0))
    problem = Problem.pose(frame, Options("x,y,depth", "z", isotropic=True))
    grid = mesh([0, 2, 4, 50, 52], [0, 3], "xy").merge(
        pd.DataFrame({"depth": [5, 15, 45]}), "cross"
    )
    grid.attrs["axes"] = ("y", "x", "depth")
    found = cells.cell_areas(problem, grid, None)
    np.testing.assert_allclose(found.values, np.tile([60, 120, 180], 10))


def test_regions_that_meet_divide_a_cell_and_regions_that_overlap_each_have_it(square):
    grid = mesh(np.arange(5) / 4, np.arange(5) / 4, "xy")
    quarters = [shapely.box(x, y, x + 0.5, y + 0.5) for x in (0, 0.5) for y in (0, 0.5)]
    regions = layer(*quarters, shapely.box(0, 0, 1, 1))
    found = square.aggregate(grid, "name", regions=regions, total=True, weights=1, draws=20)
    assert found["sites"].tolist() == [6.25] * 4 + [25]
    assert found["mean"][:4].sum() == pytest.approx(found["mean"]["e"])


@pytest.mark.statistical
def test_under_a_logarithm_every_mean_is_that_of_the_map(square):
    grid = mesh(np.arange(0.05, 1, 0.1), np.arange(0.05, 1, 0.1), "xy")
    polygon = layer(shapely.box(0, 0, 1, 1))
    for latent in (True, False):
        mapped = square.predict(grid, latent=latent)["mean"].mean()
        found = square.predict(polygon, latent=latent)
        assert found["mean"].item() == pytest.approx(mapped, rel=0.01)
        drawn = square.sample(polygon, 400, latent=latent)
        assert_mean(drawn, found["mean"].item(), resolution=0.1 * mapped)
    found = square.aggregate(grid).iloc[0]
    assert abs(found["mean"] - mapped) < 4 * found["mcse_mean"] < 0.05 * mapped
    assert found["cv"] == found["sd"] / found["mean"]


def test_a_total_asks_for_its_weights_and_takes_them_in_three_forms(square):
    grid = mesh(np.arange(0.1, 1, 0.2), np.arange(0.05, 1, 0.1), "xy")
    with pytest.raises(bsj.InputError, match=r"--weights area for the grid's own cells \(0.02 map"):
        square.aggregate(grid, total=True)
    mean = square.aggregate(grid, draws=20)["mean"].item()
    for weights, sites, units in (
        ("area", grid, "z × map units²"),
        (0.02, grid, "z × 0.02"),
        ("0.02", grid, "z × 0.02"),
        ("area", grid.assign(area=0.02), "z × area"),
    ):
        found = square.aggregate(sites, weights=weights, total=True, draws=20)
        assert (found["mean"].item(), found.attrs["units"]) == (pytest.approx(mean), units)
    for weights, message in (
        ("area", "not the cells of one"),
        (-4, "positive"),
        ("a", "no column"),
    ):
        with pytest.raises(bsj.InputError, match=message):
            square.aggregate(scattered([0, 0, 1, 1], "xy"), weights=weights, total=True)


def test_a_grid_that_is_listed_for_several_years_has_a_total_for_each(square):
    grid = mesh(np.arange(0.1, 1, 0.2), np.arange(0.05, 1, 0.1), "xy")
    years = grid.merge(pd.DataFrame({"year": pd.to_datetime(["2001", "2002"])}), "cross")
    found = square.aggregate(years, weights="area", total=True, draws=20)
    assert found["sites"].to_dict() == {"2001-01-01": 50, "2002-01-01": 50}


def test_an_axis_of_an_unused_variable_repeats_no_cell(square):
    axes = {"month": [1, 2, 3], "y": [0.2, 0.4], "x": [0.2, 0.4]}
    array = xr.Dataset({"rain": ([*axes], np.arange(12.0).reshape(3, 2, 2))}, axes)
    assert square.aggregate(array, total=True, weights=1, draws=20)["sites"].tolist() == [4]
    assert square.aggregate(array, total=True, weights="rain", draws=20)["sites"].sum() == 12
    assert square.raster(array, crs="EPSG:32633")["mean"].shape == (2, 2)


def test_the_columns_that_part_a_total():
    frame = scattered([0, 0, 1, 1], "xy").assign(t=np.arange(40) % 4, gear=[*"abccb"] * 8)
    problem = posed(frame, time="t", time_model="ar1", covariates="gear")
    twice = pd.concat([frame.assign(gear="a"), frame.assign(gear="b")], ignore_index=True)
    assert totals.layers(problem, frame, [], np.ones(40)) == ["t"]
    assert totals.layers(problem, frame, ["T"], np.ones(40)) == []
    assert totals.layers(problem, twice, [], np.ones(80)) == ["t", "gear"]
    with pytest.warns(bsj.DataWarning, match="Add gear to --by"):
        assert totals.layers(problem, twice, [], np.arange(80.0)) == ["t"]


def lognormal_summary(seed, spread):
    def more(count, done):
        return [np.exp(spread * np.random.default_rng([seed, done]).normal(size=(count, 1)))]

    return aggregates.over_regions(np.array(["a"]), np.ones(1), None, (), more=more).iloc[0]


@pytest.mark.statistical
@pytest.mark.parametrize("spread", [0.05, 0.3])
def test_draws_go_on_until_the_stated_error_which_is_the_spread_over_seeds(spread):
    found = pd.DataFrame([lognormal_summary(seed, spread) for seed in range(256)])
    assert np.all(found["mcse_sd"] <= aggregates.SD_ERROR * found["sd"])
    assert np.all(found["mcse_mean"] <= aggregates.MEAN_ERROR * found["mean"])
    assert (found["draws"].median() > 400) == (spread > 0.1)
    for name in ("mean", "sd"):
        stated = np.sqrt(np.mean(found[f"mcse_{name}"] ** 2))
        assert_sd(found[name].to_numpy(), stated, resolution=0.3)


def test_an_error_that_the_most_draws_leave_large_is_named():
    with pytest.warns(bsj.DataWarning, match="After 6,400 maps"):
        lognormal_summary(0, 1.8)
