"""The slips that people make are named, and an ordinary raster of covariates can be used."""

import warnings

import numpy as np
import pandas as pd
import pytest
import rasterio

import bigspatial_jax as bsj
from bigspatial_jax.cli.main import main
from bigspatial_jax.io.tables import as_frame
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior.problem import Problem
from bigspatial_jax.prediction import grids

PLAIN = {"isotropic": True, "method": "map", "progress": False}
PLAIN["fix"] = {"variance": 1.0, "range": 0.3, "nugget": 0.1}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def notes(frame, **options):
    with warnings.catch_warnings(action="ignore"):
        return " ".join(Problem.pose(frame, Options("x,y", "z", **options)).notes)


def test_suspicious_training_data_are_warned_of_and_sound_ones_are_not(frame):
    assert notes(frame, covariates="elevation,soil") == ""
    amounts = frame.assign(z=np.exp(frame["z"] - 11))
    assert "--transform log" in notes(amounts)
    assert "--transform sqrt" in notes(amounts.assign(z=amounts["z"].mask(frame.index == 0, 0)))
    assert notes(amounts, transform="log") == ""
    assert "site in data row 8 " in notes(frame.assign(x=frame["x"].mask(frame.index == 7, 900)))
    with pytest.raises(bsj.InputError, match="latitude 'y' is about 5,000,00"):
        notes(frame.assign(y=frame["y"] + 5e6), crs="EPSG:4326")
    with warnings.catch_warnings(action="ignore"):
        turned = Problem.pose(
            frame.assign(x=frame["x"] + 120), Options("y,x", "z", crs="EPSG:4326")
        )
    assert (turned.design.coords, turned.design.lonlat) == (("x", "y"), True)
    for spelling in ("2021-07-{}", "{}.07.2021", "{} July 2021"):
        dated = frame.assign(day=[spelling.format(11 + k % 3) for k in frame.index])
        assert "'day' holds dates, and is fitted as 3 labels" in notes(dated, covariates="day")


@pytest.mark.parametrize("cell", ["n.d.", "BDL"])
def test_a_detection_limit_is_explained(frame, cell):
    with pytest.raises(bsj.InputError, match=r"data row 5 .*detection limit"):
        notes(frame.assign(z=frame["z"].astype(str).mask(frame.index == 4, cell)))


@pytest.fixture(scope="module")
def logged(frame):
    data = frame.assign(z=np.exp(frame["z"])).rename(columns={"x": "East", "y": "North"})
    options = {"covariates": "elevation,soil", "transform": "log", "crs": "EPSG:32633"} | PLAIN
    return bsj.fit(data, "North,East", "z", **options), data


def test_fill_values_and_other_units_at_new_sites_are_warned_of(logged):
    fitted, data = logged
    with warnings.catch_warnings(action="error"):
        fitted.score(data.assign(elevation=data["elevation"] + 100))
    with pytest.warns(bsj.DataWarning, match="'elevation' is -9999 in data row 3"):
        fitted.predict(data.assign(elevation=data["elevation"].mask(data.index == 2, -9999)))
    with pytest.warns(bsj.DataWarning, match="'z' is -9999 in data row 3"):
        fitted.score(data.assign(z=data["z"].mask(data.index == 2, -9999)))
    with pytest.warns(bsj.DataWarning) as said:
        fitted.predict(data.assign(elevation=1e5))
    assert [each.category for each in said] == [bsj.DataWarning] * 2
    assert "120 predictions overflow" in str(said[1].message)


def test_an_unnamed_band_and_one_label_make_a_map(logged, capsys):
    logged[0].save("run")
    heights = 250.0 + 10 * np.arange(12).reshape(3, 4)
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(0.25, 0, 0, 0, -0.25, 0.75)}
    with rasterio.open("dem.tif", "w", "GTiff", 4, 3, 1, dtype="float64", **place) as file:
        file.write(heights, 1)
    words = ["predict", "run", "dem.tif", "--at", "soil=sand", "--out", "map.tif"]
    assert main(words) == 1
    assert "give --rename OLD=NEW" in capsys.readouterr().err
    words += ["--rename", "band_1=elevation"]
    assert main(words) == 0
    site = pd.DataFrame({"East": [0.875], "North": [0.625], "elevation": [280], "soil": ["sand"]})
    with rasterio.open("map.tif") as file:
        assert file.transform == place["transform"]
        assert file.read(1)[0, 3] == pytest.approx(logged[0].predict(site)["mean"][0])
    for more, message in (
        (["--at", "elevation=1"], "have their own 'elevation'"),
        (["--at", "slope=1"], "uses no column 'slope'"),
        (["--rename", "x=y"], "more than one column called 'y'"),
    ):
        assert main(words + more) == 1
        assert message in capsys.readouterr().err


def test_a_rasters_axes_are_never_guessed():
    cells = pd.DataFrame({"x": [1.0], "y": [2.0], "band_1": [3.0]})
    cells.attrs["raster"] = True
    assert as_frame(cells, ("northing", "UTM_X")).iloc[0, 3:].to_dict() == {
        "northing": 2,
        "UTM_X": 1,
    }
    for names in (("UTM_N", "UTM_E"), ("x", "elevaton"), ("lon", "lat")):
        assert list(as_frame(cells, names)) == list(cells)


def test_a_cell_keeps_its_number_when_empty_ones_are_dropped(logged):
    grid = logged[0].grid(0.25, at={"elevation": 300.0, "soil": "sand"})
    grid.loc[[0, 1, 6], "elevation"] = np.nan, np.nan, 900
    with pytest.warns(bsj.DataWarning, match="'elevation' is 900 in data row 7"):
        logged[0].raster(grid)


def test_a_map_is_not_quietly_put_in_another_system(logged):
    fitted, at = logged[0], {"elevation": 300, "soil": "sand"}
    with warnings.catch_warnings(action="error"):
        fitted.raster(fitted.grid(0.5, at=at), crs="EPSG:32633")
    with pytest.warns(bsj.DataWarning, match="nothing is reprojected"):
        fitted.raster(fitted.grid(0.5, at=at), crs="EPSG:32634")
    with (
        pytest.raises(bsj.InputError, match="the latitude 'North' is about"),
        pytest.warns(bsj.DataWarning),
    ):
        fitted.raster(fitted.grid(500, (0, 1000, 0, 1000), at), crs="EPSG:4326")


def test_the_report_maps_between_the_sites_at_typical_covariates(logged, tmp_path):
    fitted, data = logged
    expected = {
        "elevation": pytest.approx(data["elevation"].mean(), rel=1e-5),
        "soil": data["soil"].mode()[0],
    }
    assert grids.typical(fitted.problem) == expected
    bsj.report(fitted, "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f"soil were {expected['soil']}." in text
    assert text.count("the predicted mean and its uncertainty for z") == 2
