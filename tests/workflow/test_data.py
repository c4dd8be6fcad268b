"""Ordinary data works, and bad data is refused by name."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import bigspatial_jax as bsj
from tests.support import gaussian_field

FULL = {
    "coords": ["x", "y"],
    "response": "z",
    "covariates": ["elevation", "soil"],
    "progress": False,
}


def mode(frame, **options):
    return bsj.fit(frame, **FULL | {"method": "map"} | options)


def test_utm_metres_and_other_units_change_nothing_else(frame):
    moved = frame.assign(
        x=500_000 + 2000 * frame["x"], y=5_600_000 + 2000 * frame["y"], z=1e-6 * frame["z"]
    )
    plain, utm = mode(frame), mode(moved)
    names, factors = (
        ["variance", "range", "anisotropy", "angle", "beta[soil=sand]"],
        [1e-12, 2000, 1, 1, 1e-6],
    )
    np.testing.assert_allclose(
        utm.summary()["mean"][names] / factors, plain.summary()["mean"][names], rtol=0.01
    )
    np.testing.assert_allclose(
        utm.predict(moved)["sd"], 1e-6 * plain.predict(frame)["sd"], rtol=0.01
    )


def test_longitudes_across_the_date_line_and_up_to_380(frame):
    def at(longitude):
        return mode(frame.assign(x=longitude, y=40 + frame["y"]), lonlat=True).summary()["mean"]

    lon = 179.5 + frame["x"]
    expected = at(frame["x"])
    assert 5 < expected["range"] < 100
    np.testing.assert_allclose(at((lon + 180) % 360 - 180), expected, rtol=0.01)
    np.testing.assert_allclose(at(lon + 199), expected, rtol=0.01)


def test_a_trend_in_longitude_does_not_depend_on_its_spelling(frame):
    east = frame.assign(x=179.5 + frame["x"], z=frame["z"] + 20 * frame["x"])
    wrapped = east.assign(x=(east["x"] + 180) % 360 - 180)
    fitted = mode(wrapped, lonlat=True, covariates="x,elevation,soil")
    assert fitted.summary().loc["beta[x]", "mean"] == pytest.approx(20, abs=3)
    np.testing.assert_allclose(fitted.predict(east)["mean"], fitted.predict(wrapped)["mean"])


def test_rows_without_a_response_are_dropped_and_counted(frame):
    extra = frame[:7].assign(z=np.nan, soil="peat")
    with pytest.warns(bsj.DataWarning, match="Dropped 7 of 127 rows"):
        found = mode(pd.concat([extra, frame]))
    pd.testing.assert_frame_equal(found.summary(), mode(frame).summary())


def test_copied_rows_do_not_prove_a_zero_nugget(frame):
    with pytest.warns(bsj.DataWarning, match="Dropped 3 rows that are exact copies"):
        found = mode(pd.concat([frame, frame[:3]]))
    pd.testing.assert_frame_equal(found.summary(), mode(frame).summary())


def test_fill_values_transects_and_distant_sites_are_warned_about(fitted, frame):
    with pytest.warns(bsj.DataWarning, match="'z' is -9999 in data row 5"):
        mode(with_cell("z", -9999)(frame))
    with pytest.warns(bsj.DataWarning, match="cannot show anisotropy"):
        assert "angle" not in mode(frame.assign(y=2 * frame["x"])).summary().index
    with pytest.warns(bsj.DataWarning, match="far outside the data"):
        fitted.predict(frame.assign(x=1000 * frame["x"]))


@pytest.mark.slow
def test_strong_anisotropy_is_found_and_sets_the_metric():
    rng = np.random.default_rng(0)
    coords, turn = rng.random((900, 2)), np.radians(178)
    axes = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) / [3, 1 / 3]
    data = pd.DataFrame(
        {"x": coords[:, 0], "y": coords[:, 1], "z": gaussian_field(rng, coords @ axes, nugget=0.01)}
    )
    fitted = bsj.fit(data, "x,y", "z", progress=False)
    found = fitted.summary()
    assert found.loc["anisotropy", "lower"] < 9 < found.loc["anisotropy", "upper"]
    assert found.loc["angle", "mean"] == pytest.approx(178, abs=2)
    assert np.linalg.cond(fitted.plan.metric) > 5


@pytest.mark.slow
def test_line_volume_and_globe():
    rng = np.random.default_rng(0)
    box = rng.random((300, 3))
    lonlat = np.c_[360 * box[:, 0], np.degrees(np.arcsin(2 * box[:, 1] - 1))]

    def estimates(coords, truth, **options):
        data = pd.DataFrame(coords, columns=list("abc")[: coords.shape[1]])
        z = gaussian_field(rng, truth, nugget=0.01, smoothness=1.5)
        return bsj.fit(
            data.assign(z=z), list(data), "z", method="map", progress=False, **options
        ).summary()["mean"]

    assert 0.9 < estimates(box[:, :1], 10 * box[:, :1], smoothness="estimate")["smoothness"] < 2.5
    volume = estimates(box * [1000, 1000, 20], box, smoothness=1.5)
    assert volume["axis_range[a]"] / volume["axis_range[c]"] == pytest.approx(50, rel=0.3)
    globe = estimates(
        lonlat, bsj.lonlat_to_cartesian(lonlat, 0.3) * [1, 1, 3], lonlat=True, smoothness=1.5
    )
    assert globe["anisotropy"] == pytest.approx(3, rel=0.25)


def with_cell(name, value):
    return lambda frame: frame.assign(
        **{name: frame[name].astype(object).mask(frame.index == 4, value)}
    )


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (None, {"response": "zz"}, "no column 'zz'.*Did you mean 'z'"),
        (None, {"noise_sd": "error"}, "no column 'error'"),
        (lambda f: f.assign(z=3.0), {}, "response 'z' is constant"),
        (lambda f: f.assign(z=np.nan), {}, "No row has a value"),
        (lambda f: f.assign(z=2 * f["elevation"]), {}, "determine the response"),
        (lambda f: f.assign(x=1.0, y=2.0), {}, "same place"),
        (lambda f: f[:3], {}, "3 usable rows"),
        (lambda f: f.assign(elevation=7), {}, "covariate 'elevation' is constant"),
        (lambda f: f.assign(soil="clay"), {}, "column 'soil' is constant"),
        (
            lambda f: f.assign(feet=3.28 * f["elevation"] + 1),
            {"covariates": "x,elevation,feet"},
            "'feet' is a linear function of 'elevation'\\.",
        ),
        (with_cell("x", np.nan), {}, "'x' has no value in data row 5"),
        (with_cell("soil", None), {}, "'soil' has no value in data row 5"),
        (with_cell("soil", "N/A"), {}, "'soil' has no value in data row 5"),
        (with_cell("z", np.inf), {}, "'z' is infinite in data row 5"),
        (with_cell("elevation", "<5"), {}, r"'elevation' is not a number in data row 5 \('<5'\)"),
        (
            lambda f: f.assign(elevation=[f"{v:.1f}".replace(".", ",") for v in f["elevation"]]),
            {},
            "decimal point",
        ),
        (with_cell("y", 120.0), {"lonlat": True}, "'y' is not a latitude"),
        (with_cell("elevation", -1.0), {"noise_sd": "elevation"}, "negative standard deviation"),
        (lambda f: pd.concat([f, f.assign(z=1.0)]), {"fix": {"nugget": 0}}, "several rows"),
        (None, {"fix": {"nuget": 1}}, "Did you mean 'nugget'"),
        (None, {"fix": {"range": -1}}, "range must be positive"),
        (None, {"priors": {"range": dist.Normal()}}, "allows negative values"),
        (None, {"priors": {"intercept": dist.Cauchy()}}, "one Normal"),
        (None, {"approx": "exact", "neighbors": 5}, "exact has no neighbors"),
        (None, {"smoothness": "rough"}, "smoothness must be 'estimate' or a number"),
        (None, {"method": "vi"}, "method must be one of"),
        (None, {"draws": 0}, "draws must be a whole number"),
        (None, {"neighbours": 5}, "no option 'neighbours'"),
    ],
)
def test_bad_input_is_named_and_leaves_no_run(frame, tmp_path, change, options, message):
    with pytest.raises(bsj.InputError, match=message):
        mode(change(frame) if change else frame, out=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (with_cell("soil", "peat"), r"'soil' has an unseen level in data row 5 \('peat'\)"),
        (lambda f: f.drop(columns="elevation"), "no column 'elevation'"),
        (lambda f: f[:0], "no rows"),
    ],
)
def test_bad_sites_are_named(fitted, frame, change, message):
    with pytest.raises(bsj.InputError, match=message):
        fitted.predict(change(frame))
