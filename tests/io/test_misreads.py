"""Cells and attributes that could be read as something else in silence."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bigspatial_jax as bsj
from bigspatial_jax.io import columns
from bigspatial_jax.io.tables import as_frame
from tests.data.posing import field, pose


@pytest.fixture
def read(tmp_path):
    def read_text(text, **options):
        (tmp_path / "in.txt").write_text(text, encoding="utf-8")
        return bsj.read_table(tmp_path / "in.txt", **options)

    return read_text


@pytest.mark.parametrize("spelling", ["{}%", "{}.5 %", "{} m", "${}", "-{}.2°C", "{} g/m2"])
def test_numbers_with_a_unit_are_no_labels_unless_they_are_factors(spelling):
    frame = field(0)[1]
    frame["cover"] = [spelling.format(k % 39) for k in frame.index]
    with pytest.raises(bsj.InputError, match=r"'cover' is not a number .*no units.*--factors"):
        pose(frame, covariates="cover")
    assert len(pose(frame, factors="cover").design.levels["cover"]) == 39


@pytest.mark.parametrize(
    "labels",
    [["10cm", "20cm", "30cm"], [f"S{k}" for k in range(20)], [f"{k}-{k + 5}%" for k in range(20)]],
)
def test_classes_and_names_with_digits_are_labels(labels):
    assert columns.is_text(pd.Series(labels))


@pytest.mark.filterwarnings("ignore::bigspatial_jax.DataWarning")
@pytest.mark.parametrize("separator", [" ", ",", "\t"])
@pytest.mark.parametrize("labels", [["#1", "#2", "#3"], ["A", "#B", "C"]])
def test_rows_whose_label_begins_with_a_hash_are_kept(read, separator, labels):
    lines = [f"{label} {k}.5 {k}".replace(" ", separator) for k, label in enumerate(labels)]
    text = "\n".join([separator.join(["well", "x", "z"]), *lines, "#end of file", "# 3.5 3"])
    assert read(text).to_dict("list") == {
        "well": labels,
        "x": ["0.5", "1.5", "2.5"],
        "z": ["0", "1", "2"],
    }


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("others", ["", "3"])
def test_a_pair_in_an_unused_column_multiplies_nothing(read, separator, others):
    table = pd.DataFrame(np.random.default_rng(0).uniform(1, 900, (30, 2)), columns=["x", "z"])
    written = {"sep": separator, "index": False, "float_format": "%.3f"}
    found = read(table.assign(gear=["1,2"] + [others] * 29).to_csv(**written))
    np.testing.assert_array_equal(columns.matrix(found, ["x", "z"]), table.round(3))
    with pytest.raises(bsj.InputError, match=r"'x'.* if 'gear' has decimal commas. Set decimal"):
        read(pairs := table.assign(gear="1,2").to_csv(**written))
    np.testing.assert_array_equal(
        columns.matrix(read(pairs, decimal="point"), "z"), table[["z"]].round(3)
    )


@pytest.mark.filterwarnings("ignore::bigspatial_jax.DataWarning")
def test_a_valid_range_is_not_applied_to_values_computed_since(tmp_path):
    values = np.random.default_rng(0).uniform(1, 30, (12, 12))
    values[0, 0] = -1
    rain = xr.DataArray(values, dims=["y", "x"], name="z", attrs={"valid_min": 0.0})
    rain.to_netcdf(tmp_path / "rain.nc", engine="h5netcdf")
    opened = xr.load_dataarray(tmp_path / "rain.nc", engine="h5netcdf")
    assert as_frame(opened)["z"].isna().sum() == 1
    anomalies = (opened - opened.mean()).assign_attrs(opened.attrs)
    anomalies.to_netcdf(tmp_path / "anomalies.nc", engine="h5netcdf")
    for table in (anomalies, tmp_path / "anomalies.nc"):
        np.testing.assert_array_equal(as_frame(table)["z"], anomalies.to_numpy().ravel())


def test_a_very_long_cell_is_read(read):
    shape = "POLYGON ((" + "1 2, " * 40_000 + "1 2))"
    assert list(read(f'x,shape\n1,"{shape}"\n2,none\n')["shape"]) == [shape, "none"]
