"""Coordinates, polygons and rasters in the forms that people have."""

import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr

import bigspatial_jax as bsj
from bigspatial_jax.cli.main import main
from bigspatial_jax.evaluation.monte_carlo import Estimate
from bigspatial_jax.io import columns, geo, rasters, tables
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Problem
from tests import reference
from tests.monte_carlo import assert_estimate

UTM = "EPSG:32633"


@pytest.fixture(scope="module")
def known(frame):
    fix = {"variance": 1.0, "range": 0.3, "nugget": 0.1, "intercept": 11.5}
    return bsj.fit(frame, "x,y", "z", isotropic=True, smoothness=0.5, fix=fix, progress=False)


def test_degrees_minutes_and_seconds():
    angle = 50 + 42 / 60 + 10 / 3600
    spelt = {"50°42'10\"N": angle, "50 42 10 N": angle, "8°15.5'W": -8 - 15.5 / 60, "-0°30'": -0.5}
    spelt |= {"S 50° 42′ 10″": -angle, "50:42:10S": -angle, "12.5E": 12.5, "3,25°": 3.25, "7": 7}
    found = columns.numbers(pd.Series(list(spelt), name="a"))
    np.testing.assert_allclose(found, list(spelt.values()))
    assert columns.numbers(pd.Series(["50 42 10", "9W"], name="Lat")) == pytest.approx([angle, -9])
    south = pd.Series(["50 42 10 s", "50d42m10s", "50° 42’ 10’’ S"], name="lat")
    assert columns.numbers(south) == pytest.approx([-angle, angle, -angle])
    assert columns.is_text(pd.Series(["0°", "90°"]))
    for wrong in ("50°72'N", "-50°42'S", "50.5°30'", "12N", "10:30:00"):
        with pytest.raises(bsj.InputError, match="not a number"):
            columns.numbers(pd.Series([wrong], name="a"))


def test_a_file_in_degrees_and_minutes_is_the_same_problem_and_a_swap_is_seen(frame, tmp_path):
    minutes = (frame[["x", "y"]] * 60).round(3)
    lines = [
        f"8°{x}'0\"W".replace("'0\"", "'") + f",50°{y}'N,{z}" for x, y, z in np.c_[minutes, frame.z]
    ]
    (tmp_path / "a.csv").write_text("\n".join(["a,b,z", *lines]), encoding="utf-8")
    table = tables.read_table(tmp_path / "a.csv")
    sites = Problem.pose(table, Options("a,b", "z", lonlat=True)).data.rows.sites
    expected = np.c_[-8 - minutes.x / 60, 50 + minutes.y / 60]
    np.testing.assert_allclose(sites, bsj.lonlat_to_cartesian(expected))
    with pytest.warns(bsj.DataWarning, match="--coords a,b --lonlat"):
        turned = Problem.pose(table, Options("b,a", "z", lonlat=True))
    np.testing.assert_array_equal(turned.data.rows.sites, sites)


@pytest.mark.parametrize("name", ["a.shp", "a.zip", "a.geojson"])
def test_shapefiles_and_geojson(name, tmp_path):
    east, north = np.array([5e5, 5.1e5]), np.array([5.6e6, 5.7e6])
    points = gpd.GeoDataFrame({"z": [1.5, 2.5]}, geometry=shapely.points(east, north), crs=UTM)
    points.to_file(tmp_path / "a.shp")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for part in ("shp", "shx", "dbf", "prj"):
            archive.write(tmp_path / f"a.{part}", f"survey/b.{part}")
    (tmp_path / "a.geojson").write_text(points.to_crs(4326).to_json())
    found = tables.as_frame(tmp_path / name, ["x", "y"], UTM)
    np.testing.assert_allclose(found[["x", "y", "z"]], np.c_[east, north, points.z])
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:60])
    with pytest.raises(bsj.InputError, match="Cannot read"):
        tables.read_table(tmp_path / name)


def dense_mean(frame, points):
    """Of the field over some points, and its sd, under the `known` model."""
    sites = frame[["x", "y"]].to_numpy()
    across = reference.matern(points, sites, 1.0, 0.3, 0.5).mean(axis=0)
    gain = np.linalg.solve(
        reference.matern(sites, sites, 1.0, 0.3, 0.5) + 0.1 * np.eye(120), across
    )
    variance = reference.matern(points, points, 1.0, 0.3, 0.5).mean() - gain @ across
    return 11.5 + gain @ (frame["z"] - 11.5), variance**0.5


@pytest.mark.statistical
def test_a_polygon_gets_the_mean_over_its_area(frame, known):
    shapes = [shapely.Polygon([(0, 0), (0.9, 0), (0, 0.6)]), shapely.box(0.6, 0.6, 1.3, 0.9)]
    table = gpd.GeoDataFrame(
        {"name": ["a", "b"], "x": [0.1, 0.7], "y": [0.1, 0.7]}, geometry=shapes
    )
    cells = np.mgrid[0.01:1.3:0.02, 0.005:1:0.01].reshape(2, -1).T
    inside = [cells[shapely.contains_xy(shape, *cells.T)] for shape in shapes]
    mean, sd = np.array([dense_mean(frame, each) for each in inside]).T
    coarse = pd.DataFrame(
        np.mgrid[0.025:1.3:0.05, 0.0125:1:0.025].reshape(2, -1).T, columns=["x", "y"]
    )
    for found in (
        known.predict(table),
        known.predict(table.drop(columns=["x", "y"])),
        known.aggregate(table, "name", draws=400),
        known.aggregate(coarse, "name", regions=table, draws=400),
        pd.DataFrame(known.sample(table, 400)).agg(["mean", "std"]).T.rename(columns={"std": "sd"}),
    ):
        # Each has 400 normal draws. The slack is for the points, which are not the reference's.
        for name, expected, error in (("mean", mean, sd / 400**0.5), ("sd", sd, sd / 800**0.5)):
            estimate = Estimate(found[name].to_numpy(), error, 399)
            assert_estimate(estimate, expected, resolution=0.25 * sd, slack=0.05 * sd)
    with pytest.raises(bsj.InputError, match="do not make a raster"):
        known.raster(table)
    with pytest.raises(bsj.InputError, match="do not lie at the table's x and y"):
        known.predict(table.assign(x=50.0))


def test_training_polygons_stand_at_their_centroids(frame):
    discs = shapely.buffer(shapely.points(frame[["x", "y"]].to_numpy()), 0.01)
    table = tables.as_frame(gpd.GeoDataFrame(frame[["z"]], geometry=discs), ["x", "y"])
    with pytest.warns(bsj.DataWarning, match="120 rows are polygons"):
        sites = Problem.pose(table, Options("x,y", "z")).data.rows.sites
    np.testing.assert_allclose(sites, frame[["x", "y"]], atol=1e-9)


def test_a_workbook_is_read_from_the_sheet_that_has_the_columns(frame, known, tmp_path):
    with pd.ExcelWriter(book := tmp_path / "a.xlsx") as writer:
        pd.DataFrame({"Read me": ["x and y are in km"]}).to_excel(
            writer, sheet_name="note", index=False
        )
        frame.to_excel(writer, sheet_name="data", index=False)
    known.save(tmp_path / "run")
    assert (
        main(["predict", str(tmp_path / "run"), str(book), "--out", str(tmp_path / "p.csv")]) == 0
    )
    np.testing.assert_allclose(pd.read_csv(tmp_path / "p.csv")["mean"], known.predict(book)["mean"])


@pytest.mark.parametrize(
    ("ours", "theirs", "same"),
    [
        (UTM, "EPSG:32633+5773", True),
        (UTM, "+proj=utm +zone=33 +datum=WGS84 +units=m", True),
        ("EPSG:25832", "+proj=utm +zone=32 +ellps=GRS80 +towgs84=0,0,0 +units=m", True),
        ("EPSG:27700", pyproj.CRS(27700), True),
        ("EPSG:2056", pyproj.CRS(2056), True),
        ("EPSG:4326", "EPSG:4326+5773", True),
        (UTM, "+proj=utm +zone=32 +datum=WGS84", False),
        (UTM, "+proj=utm +zone=33 +datum=WGS84 +units=ft", False),
        (UTM, "+proj=utm +zone=33 +ellps=intl", False),
        (UTM, "EPSG:32632+5773", False),
    ],
)
@pytest.mark.filterwarnings("ignore:You will likely lose", "error::bigspatial_jax.DataWarning")
def test_a_system_is_known_by_its_horizontal_part(ours, theirs, same):
    sites = pd.DataFrame()
    sites.attrs["crs"] = pyproj.CRS(
        theirs if isinstance(theirs, str) else theirs.to_proj4()
    ).to_wkt()
    if same:
        assert geo.require_same_crs(sites, pyproj.CRS(ours).to_wkt()) is None
    else:
        with pytest.raises(bsj.InputError, match="reproject"):
            geo.require_same_crs(sites, pyproj.CRS(ours).to_wkt())


def grid(values, **attrs):
    axes = {"y": [0.25, 0.5], "x": [0.25, 0.5, 0.75]}
    return xr.Dataset({"elevation": (("y", "x"), np.reshape(values, (2, 3)), attrs)}, axes)


def test_cells_without_data_are_skipped_by_tables_and_aggregates(fitted):
    cells = grid([300, np.nan, 310, 290, 305, np.nan]).assign(soil=(("y", "x"), [["clay"] * 3] * 2))
    whole = pd.DataFrame(cells.to_dataframe().reset_index().dropna())
    with pytest.warns(bsj.DataWarning, match="2 sites have no data"):
        table, mean = fitted.predict_all(cells, draws=2), fitted.aggregate(cells)
    assert table["mean"].isna().tolist() == table["draw_1"].isna().tolist() == [0, 1, 0, 0, 0, 1]
    np.testing.assert_allclose(table["mean"].dropna(), fitted.predict(whole)["mean"])
    pd.testing.assert_frame_equal(mean, fitted.aggregate(whole))


@pytest.mark.parametrize(("level", "dtype"), [(9.8, "float32"), (980_000.0, "float64")])
def test_a_geotiff_has_the_precision_that_its_values_need(level, dtype, tmp_path):
    values = level + np.linspace(-0.03, 0.03, 6)
    rasters.write_raster(grid(values).rename(elevation="mean"), tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        assert file.dtypes == (dtype,)
        np.testing.assert_allclose(file.read(1)[::-1].ravel(), values, rtol=0, atol=1e-5)


def through_netcdf(data, folder, coords=(), crs=None):
    data.to_netcdf(folder / "a.nc", engine="h5netcdf")
    return tables.as_frame(folder / "a.nc", coords, crs)


@pytest.mark.parametrize(
    ("attrs", "missing"),
    [
        ({"valid_range": np.int16([0, 100])}, [0, 1, 5]),
        ({"valid_min": np.int16(1)}, [0, 1, 2]),
        ({"valid_max": np.float32(15.0)}, [0, 5]),
        ({"valid_range": np.int32([5, 16])}, [0, 1]),
        ({}, [0]),
    ],
)
def test_values_that_cf_calls_invalid_are_missing(attrs, missing, tmp_path):
    packed = np.int16([-32767, -1, 0, 50, 100, 101])
    found = through_netcdf(grid(packed, scale_factor=0.1, add_offset=5.0, **attrs), tmp_path)
    expected = np.where(np.isin(range(6), missing), np.nan, 5 + 0.1 * packed)
    np.testing.assert_allclose(found["elevation"], expected)


def mapped(crs):
    attrs = {k: v for k, v in pyproj.CRS(crs).to_cf().items() if k != "crs_wkt" and "name" not in k}
    name = pyproj.CRS(crs).to_cf()["grid_mapping_name"]
    data = grid(np.arange(6.0), grid_mapping="crs")
    return data.assign(crs=((), 0, attrs | {"grid_mapping_name": name}))


def test_a_grid_mapping_needs_no_well_known_text(tmp_path):
    assert len(through_netcdf(mapped(UTM), tmp_path, ["x", "y"], UTM)) == 6
    with pytest.raises(bsj.InputError, match="reproject"):
        through_netcdf(mapped("EPSG:32632"), tmp_path, ["x", "y"], UTM)
    listed = mapped(UTM).assign(lon=grid(np.ones(6)).elevation, lat=grid(np.ones(6)).elevation)
    assert through_netcdf(listed, tmp_path, ["lon", "lat"], geo.WGS84).attrs["crs"] == geo.WGS84


def test_axes_are_labelled_for_a_rotated_pole_and_for_a_projection(tmp_path):
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    crs = pyproj.CRS.from_cf({"grid_mapping_name": "rotated_latitude_longitude"} | pole)
    sites = through_netcdf(mapped(crs), tmp_path, ["x", "y"])
    raster = rasters.empty_raster(sites, ["x", "y"], sites.attrs["crs"])
    assert raster["x"].attrs == {"axis": "X", "standard_name": "grid_longitude", "units": "degrees"}
    assert pole.items() <= raster["crs"].attrs.items()
    with pytest.raises(bsj.InputError, match="reproject"):
        geo.require_same_crs(sites, geo.WGS84)
    assert rasters.empty_raster(sites, ["x", "y"], UTM)["y"].attrs["units"] == "m"


@pytest.mark.parametrize(
    ("units", "calendar", "numbers", "dates"),
    [
        ("days since 2000-01-01", "noleap", [0, 365], ["2000-01-01", "2001-01-01"]),
        ("days since 2000-01-01", "360_day", [15, 405], ["2000-01-16", "2001-02-16"]),
        ("months since 1960-01-01", "standard", [0.5, 13], ["1960-01-16 12:00", "1961-02-01"]),
        (
            "hours since 1-1-1 00:00:0.0",
            "standard",
            [17067072, 17067078],
            ["1948", "1948-01-01 06:00"],
        ),
        ("hours since 2000-01-01 06", "standard", [0, 1], ["2000-01-01 06:00", "2000-01-01 07:00"]),
        ("days since 2000-01-01", "360_day", [58, 59], None),
    ],
)
def test_calendars(units, calendar, numbers, dates, tmp_path):
    time = ("time", numbers, {"units": units, "calendar": calendar})
    data = xr.Dataset({"z": ("time", [1.0, 2.0])}, {"time": time})
    if dates is None:
        with pytest.warns(bsj.DataWarning, match="kept as numbers"):
            assert through_netcdf(data, tmp_path)["time"].tolist() == numbers
    else:
        assert through_netcdf(data, tmp_path)["time"].tolist() == list(map(pd.Timestamp, dates))


def test_a_grid_with_whole_columns_missing_is_still_a_raster():
    sites = pd.DataFrame([(x, y) for x in (10, 30, 60, 80) for y in (0, 5, 15)], columns=["x", "y"])
    raster = rasters.empty_raster(sites, ["x", "y"], UTM)
    np.testing.assert_allclose(raster["x"], np.arange(10, 90, 10))
    np.testing.assert_allclose(raster["y"], [0, 5, 10, 15])
