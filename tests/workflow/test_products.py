"""What a user hands on: rasters, reports, comparisons of models, and the regressor."""

import json
import os
import pickle
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from scipy import stats
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import bigspatial_jax as bsj
from bigspatial_jax.cli.main import main
from bigspatial_jax.evaluation import evidence
from tests import reference

KNOWN = {"variance": 1.0, "range": 0.3, "nugget": 0.1}
PLAIN = {"isotropic": True, "method": "map", "fix": KNOWN, "progress": False}
COVARIATES = "--at elevation=300 --at soil=sand"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_geotiff_and_netcdf_hold_the_predictions_at_their_own_coordinates(fitted):
    fitted.save("run")
    words = (
        f"predict run --grid 0.25 --bounds -0.5,1,0,1 {COVARIATES} --quantiles 0.1 --threshold 11"
    )
    for out in ("map.tif", "map.nc"):
        assert main([*words.split(), "--crs", "EPSG:32633", "--out", out]) == 0
    site = pd.DataFrame({"x": [-0.125], "y": [0.875], "elevation": [300], "soil": ["sand"]})
    expected = fitted.predict(site, quantiles=[0.1], threshold=11).iloc[0, 4:]
    assert expected["lower"] < expected["q0.1"] < expected["mean"]
    with rasterio.open("map.tif") as file:
        assert (file.crs.to_epsg(), tuple(file.bounds)) == (32633, (-0.5, 0, 1, 1))
        assert file.descriptions == tuple(expected.index)
        np.testing.assert_allclose(next(file.sample([(-0.1, 0.9)])), list(expected), rtol=1e-6)
    with xr.open_dataset("map.nc", engine="h5netcdf") as file:
        assert file["crs"].attrs["longitude_of_central_meridian"] == 15
        assert file["sd"].sel(x=-0.125, y=0.875) == pytest.approx(expected["sd"])


def test_a_raster_of_covariates_keeps_its_gaps(fitted):
    grid = fitted.grid(0.25, (-0.5, 1, 0, 1), {"elevation": 300.0, "soil": "sand"})
    grid.loc[7, "elevation"] = np.nan
    with pytest.warns(bsj.DataWarning, match="no coordinate system"):
        raster = fitted.raster(grid.set_index(["y", "x"]).to_xarray())
    assert np.flatnonzero(raster["mean"].isnull()).tolist() == [7]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--grid 0.1 --out a.tif", "no values of elevation, soil"),
        (f"--grid 1e-5 {COVARIATES} --out a.nc", "at most 25,000,000"),
        (f"--grid 50 {COVARIATES} --out a.nc", "1 × 1 cells"),
        (f"--grid 0.1 {COVARIATES} --out a.nc --crs nowhere", "not a coordinate system"),
        ("--out a.tif sites.csv", "not on a regular grid"),
        ("sites.csv --out a.csv --quantiles 5,95", "between 0 and 1"),
        ("--out a.csv", "either a table of SITES or --grid"),
    ],
)
def test_a_map_that_cannot_be_made_is_explained(fitted, frame, words, message, capsys):
    fitted.save("run")
    frame.to_csv("sites.csv", index=False)
    assert main(["predict", "run", *words.split()]) == 1
    assert message in capsys.readouterr().err
    assert not list(Path().glob("a.*"))


def test_a_grid_across_the_date_line_is_in_one_piece(frame):
    data = frame.assign(x=(frame["x"] + 359.5) % 360 - 180)
    fitted = bsj.fit(data, "x,y", "z", lonlat=True, **PLAIN)
    bsj.write_raster(fitted.raster(fitted.grid(0.25)), "map.tif")
    with rasterio.open("map.tif") as file:
        assert (file.crs.to_epsg(), tuple(file.bounds)) == (4326, (179.5, 0, 180.5, 1))


def test_a_log_response_is_predicted_as_a_log_normal(frame):
    plain = bsj.fit(frame, "x,y", "z", **PLAIN)
    data = frame.assign(z=np.exp(frame["z"]))
    logged = bsj.fit(data, "x,y", "z", transform="log", **PLAIN)
    sites = frame[["x", "y"]] + 0.01
    normal, found = plain.predict(sites), logged.predict(sites, threshold=1e5)
    exact = stats.lognorm(normal["sd"], scale=np.exp(normal["mean"]))
    expected = [exact.mean(), exact.std(), *exact.interval(0.95), exact.median(), exact.sf(1e5)]
    np.testing.assert_allclose(found.iloc[:, 2:].T, expected, rtol=1e-6)
    np.testing.assert_allclose(np.log(logged.sample(sites, 2)), plain.sample(sites, 2))
    assert logged.score(data)["coverage"] == plain.score(frame)["coverage"]
    with pytest.raises(bsj.InputError, match="'z' is not positive in data row 3"):
        bsj.fit(data.assign(z=data["z"].mask(data.index == 2, 0)), "x,y", "z", transform="log")


def test_cross_validation_prefers_the_model_that_made_the_data(frame, capsys):
    frame.to_csv("data.csv", index=False)
    words = "cv data.csv --coords x,y --response z --models isotropic --folds 3 --json --quiet"
    fixed = [f"--fix={name}={value}" for name, value in KNOWN.items()]
    rival = "trend=--isotropic --covariates elevation,soil"
    assert main([*words.split(), *fixed, "--compare", rival, "--out", "cv.csv"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["recommended"] == "trend"
    assert (
        found["models"]["isotropic"]["excess"] > 3 * found["models"]["isotropic"]["excess_se"] > 0
    )
    options = {"models": {"trend": {"covariates": "elevation,soil"}}, "folds": 3} | PLAIN
    near = bsj.cross_validate(frame, "x,y", "z", split="random", **options)
    assert near.loc["trend", "crps"] < found["models"]["trend"]["crps"]


@pytest.mark.parametrize("flags", ["--isotropic", "--isotropic --covariates soil,elevation"])
def test_cross_validation_says_how_to_fit_the_model_that_it_scored(frame, capsys, flags):
    frame.to_csv("data.csv", index=False)
    words = ["cv", "data.csv", "--coords", "x,y", "--response", "z", "--models", "isotropic"]
    words += ["--folds", "3", "--quiet", *(f"--fix={name}={v}" for name, v in KNOWN.items())]
    assert main(words + ["--compare", f"isotropic={flags}"] * ("soil" in flags)) == 0
    assert f"To fit it, add {flags}." in capsys.readouterr().out


def test_the_check_tells_a_poor_approximation_from_a_good_one(frame, fitted, capsys):
    options = {
        "covariates": "elevation,soil",
        "isotropic": True,
        "method": "map",
        "progress": False,
    }
    bsj.fit(frame, "x,y", "z", approx="pp", knots=4, out="run", **options)
    assert main(["check", "run"]) == 0
    assert "predictions change. Fit again with --approx exact" in capsys.readouterr().out
    good = bsj.check_approximation(bsj.fit(frame, "x,y", "z", neighbors=48, **options))
    assert good["good_enough"]
    assert 0 < good["parameter_shift"] < 0.2
    assert "exact" in bsj.check_approximation(fitted)["verdict"]


def test_the_fitted_variogram_is_the_models(frame):
    lags, seen, expected = evidence.variogram(bsj.fit(frame, "x,y", "z", **PLAIN), 0)
    curve = 1.1 - reference.matern(lags[:, None], np.zeros((1, 1)), 1.0, 0.3, 0.5)[:, 0]
    np.testing.assert_allclose(expected[0], curve, rtol=0.01)
    assert seen.mean() == pytest.approx(frame["z"].var(), rel=0.3)


@pytest.fixture(scope="module")
def page(frame, tmp_path_factory):
    name = "<script>document.title='run'</script> $\\bad{$"
    data = frame.rename(columns={"z": name})
    data.loc[3, name] = np.nan
    run = tmp_path_factory.mktemp("report")
    with pytest.warns(UserWarning, match="Dropped 1|too short"):
        bsj.fit(data, "x,y", name, isotropic=True, draws=25, out=run, progress=False)
    assert main(["report", str(run)]) == 0
    return run / "report.html"


def test_the_report_is_one_file_with_its_warnings(page):
    text = page.read_text(encoding="utf-8")
    assert "<script" not in text
    assert set(re.findall(r'(?:src|href)="(\w+):', text)) == {"data"}
    for words in ("Dropped 1 of 120 rows", "too short", "95% intervals hold"):
        assert words in text


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_chromium_draws_every_figure_and_runs_none_of_the_users_text(page, tmp_path):
    shutil.copy(page, "report.html")
    Path("probe.html").write_text(
        """<iframe src="report.html" onload="const d = this.contentDocument;
        document.title = JSON.stringify([[...d.images].map(i => i.naturalWidth > 300),
        d.title.startsWith('Spatial'), d.querySelector('h1').textContent.includes('script')])">"""
    )
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *flags.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    command += ["--host-resolver-rules=MAP * ~NOTFOUND", (tmp_path / "probe.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=90, check=True).stdout
    assert json.loads(re.search("<title>(.*)</title>", dom)[1]) == [[True] * 4, True, True]


def test_the_regressor_works_in_scikit_learn(frame):
    regressor = bsj.SpatialRegressor(isotropic=True, method="map", options={"fix": KNOWN})
    X, y = frame.drop(columns="z"), frame["z"]
    assert cross_val_score(make_pipeline(clone(regressor)), X, y, cv=3).mean() > 0.6
    direct = bsj.fit(frame, "x,y", "z", **PLAIN).predict(frame)
    copy = pickle.loads(pickle.dumps(regressor.fit(X.to_numpy()[:, :2], y)))
    found = copy.predict(X.to_numpy()[:, :2], return_std=True)
    np.testing.assert_allclose(found, direct[["mean", "sd"]].T)
    with pytest.raises(ValueError, match="expecting 2 features"):
        copy.predict(np.ones((2, 3)))


def test_a_grid_takes_known_errors_whose_column_has_a_comma(frame):
    fitted = bsj.fit(frame.assign(**{"sd, m": 0.1}), "x,y", "z", noise_sd="sd, m", **PLAIN)
    assert (fitted.grid(0.5, at={"sd, m": 0.2})["sd, m"] == 0.2).all()
