"""Geodata lie where their files say: units, datums, areas of use, and rasters that are written."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr

import bigspatial_jax as bsj
from bigspatial_jax.io import rasters, tables
from bigspatial_jax.io.earth import systems

UTM = "EPSG:32633"
FIXED = {"isotropic": True, "smoothness": 0.5, "method": "map", "progress": False}


def sloping(corner, side, names, **options):
    """A fit whose response is nearly the eastward coordinate, as a share of the side."""
    unit = np.random.default_rng(0).random((40, 3))
    frame = pd.DataFrame(corner + side * unit[:, :2], columns=names)
    frame["z"] = np.where(np.arange(40), unit[:, 0] + unit[:, 2] / 1e4, np.nan)
    fix = {"variance": 1e-8, "range": 1.0, "nugget": 1e-8}
    return bsj.fit(frame, names, "z", covariates=names[0], fix=fix, **FIXED, **options)


def array(east, north, crs, names=("x", "y"), **attrs):
    axes = {names[1]: (names[1], north, attrs), names[0]: (names[0], east, attrs)}
    data = xr.Dataset({"v": (names[::-1], np.add.outer(1000 * north, east))}, axes)
    return data.assign(crs=((), 0, {"crs_wkt": pyproj.CRS(crs).to_wkt()}))


@pytest.fixture(scope="module")
def in_metres():
    return sloping([5e5, 5.6e6], 1e4, ["x", "y"], crs=UTM)


@pytest.mark.parametrize("units", ["km", "kilometers"])
def test_axes_in_kilometres_are_converted_and_keep_their_place_on_a_map(in_metres, units, tmp_path):
    cells = array(np.array([502.0, 504, 506]), np.array([5602.0, 5604]), UTM, units=units)
    found = in_metres.predict(cells)
    np.testing.assert_allclose(found["mean"], (found["x"] - 500) / 10, atol=1e-3)
    total = in_metres.aggregate(cells, weights="area", total=True, draws=20)
    assert total["mean"].item() == pytest.approx(0.4 * 24e6, rel=2e-3)
    bsj.write_raster(in_metres.raster(cells), tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        corner = pyproj.Transformer.from_crs(file.crs, UTM).transform(*file.bounds[:2])
    assert corner == pytest.approx((501e3, 5601e3))


def test_a_height_in_kilometres_says_nothing_of_the_plane():
    cells = array(np.array([5e5, 6e5]), np.array([5e6, 6e6]), UTM)
    cells["v"] = cells["v"].expand_dims(level=[1.0, 2.0])
    cells["level"].attrs["units"] = "km"
    cells["crs"].attrs = {k: v for k, v in pyproj.CRS(UTM).to_cf().items() if k != "crs_wkt"}
    assert pyproj.CRS(tables.as_frame(cells).attrs["crs"]).axis_info[0].unit_name == "metre"


@pytest.mark.parametrize(("crs", "corner"), [(4301, [139.7, 35.6]), (4230, [-3.7, 40.4])])
def test_a_raster_on_another_datum_is_shifted_and_its_map_keeps_its_grid(crs, corner):
    fitted, steps = sloping(corner, 0.02, ["lon", "lat"], lonlat=True), np.array([0.008, 0.012])
    cells = array(corner[0] + steps, corner[1] + steps, crs, ("lon", "lat"))
    shift = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
    expected = (shift.transform(*np.meshgrid(cells["lon"], cells["lat"]))[0] - corner[0]) / 0.02
    assert abs(expected.mean() - 0.5) > 0.05
    raster = fitted.raster(cells)
    np.testing.assert_allclose(raster["mean"], expected, atol=1e-3)
    np.testing.assert_allclose(raster["lon"], cells["lon"])
    assert pyproj.CRS(raster["crs"].attrs["crs_wkt"]).to_epsg() == crs
    mean = fitted.aggregate(cells, draws=20)["mean"].item()
    assert mean == pytest.approx(expected.mean(), abs=1e-3)
    assert fitted.score(cells.assign(z=(("lat", "lon"), expected)))["rmse"] < 1e-3


@pytest.mark.parametrize(
    ("crs", "place", "message"),
    [
        (32609, (450, 5700), "look like kilometres"),
        (32633, (15, 50), "look like degrees"),
        (32633, (5.6e6, 5e5), "the other way round"),
        (27700, (5e5, 5.6e6), "Check the system's code"),
        (32633, (5e9, 5e9), "Check the system's code"),
        (4326, (5e5, 5.6e6), "latitude 'y' is about"),
        (4258, (-100, 40), "Check the system's code"),
        (32633, (5e5, 5.6e6), None),
        # Bergen and Vardø, which Norway maps in zone 33.
        (32633, (-3.2e4, 6.73e6), None),
        (32633, (1.1e6, 7.89e6), None),
        (3338, (-1.9e6, 5e5), None),
        (3031, (20, 30), None),
        (4269, (260, 40), None),
        (28992, (1.8e5, 3.3e5), None),
    ],
)
def test_sites_far_outside_the_area_of_use_are_refused(crs, place, message):
    sites = pd.DataFrame(place * np.array([[0.99], [1], [1.01]]), columns=["x", "y"])
    if message is None:
        assert systems.require_area_of_use(sites, ["x", "y"], f"EPSG:{crs}") is None
    else:
        with pytest.raises(bsj.InputError, match=message):
            systems.require_area_of_use(sites, ["x", "y"], f"EPSG:{crs}")


def test_a_map_is_not_labelled_with_a_system_that_it_lies_far_outside(in_metres):
    with pytest.raises(bsj.InputError, match="British National Grid is made for"):
        in_metres.raster(in_metres.grid(5000), crs="EPSG:27700")


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", "a.geojson"])
def test_long_identifiers_beside_a_blank_are_exact(name, tmp_path):
    ids = pd.array([2**53 + 1, None, 617700169958293503], "Int64")
    points = shapely.points([1.0, 2, 3], [1.0, 2, 3])
    gpd.GeoDataFrame({"the id": ids}, geometry=points, crs=4326).to_file(tmp_path / name)
    pd.testing.assert_extension_array_equal(tables.read_table(tmp_path / name)["the id"].array, ids)


@pytest.mark.parametrize(
    "turned",
    [
        lambda data: data.isel(y=[1, 0]),
        lambda data: data.isel(x=[2, 1, 0]),
        lambda data: data.transpose("x", "y"),
        lambda data: data.isel(y=[1, 0]).rename(crs="spatial_ref").set_coords("spatial_ref"),
    ],
)
def test_a_geotiff_is_in_its_place_however_the_dataset_runs(turned, tmp_path):
    bsj.write_raster(turned(array(np.arange(3.0), np.arange(2.0), UTM)), tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        assert (file.crs.to_epsg(), tuple(file.bounds)) == (32633, (-0.5, -0.5, 2.5, 1.5))
        assert file.read(1).tolist() == [[1000, 1001, 1002], [0, 1, 2]]


def test_an_uneven_axis_makes_no_geotiff(tmp_path):
    with pytest.raises(bsj.InputError, match="evenly spaced 'x'"):
        bsj.write_raster(array(np.array([0.0, 1, 5]), np.arange(2.0), UTM), tmp_path / "a.tif")


@pytest.mark.parametrize("ending", ["", "T06:30:00+00:00"])
def test_netcdf_has_dates_as_cf_times(ending, tmp_path):
    dates = [f"2020-01-01{ending}", f"2020-02-01{ending}"]
    frame = pd.MultiIndex.from_product([dates, [0, 1], [0, 1]], names=["day", "y", "x"])
    frame = frame.to_frame(index=False).assign(mean=np.arange(8.0))
    empty = rasters.empty_raster(frame[:4], ["x", "y"], UTM)
    bsj.write_raster(rasters.layered(empty, frame, ["mean"], "day"), tmp_path / "a.nc")
    assert " since " in xr.load_dataset(tmp_path / "a.nc", decode_times=False)["day"].attrs["units"]
    assert xr.load_dataset(tmp_path / "a.nc")["mean"].sel(day=dates[1][:19]).sum() == 22


def test_maps_and_means_carry_the_warnings_of_their_fit(in_metres, tmp_path):
    grid, said = in_metres.grid(5000), "Dropped 1 of 40 rows"
    for table in (in_metres.predict_all(grid, draws=2), in_metres.aggregate(grid, draws=20)):
        assert said in table.attrs["warnings"][0]
        assert {*in_metres.warnings} < {*table.attrs["warnings"]}
    for name in ("a.nc", "a.tif"):
        bsj.write_raster(in_metres.raster(grid), tmp_path / name)
    assert said in xr.load_dataset(tmp_path / "a.nc").attrs["warnings"]
    with rasterio.open(tmp_path / "a.tif") as file:
        assert file.tags()["warnings"].splitlines() == in_metres.map_warnings
