"""A table as people really save it gives what the clean one gives, or says why not."""

import gzip
import sys

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pytest
import rasterio
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import bigspatial_jax as bsj
from bigspatial_jax.io import columns, limits, times
from bigspatial_jax.io.tables import as_frame
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior.problem import Problem

CLEAN = pd.DataFrame(
    {
        "x": [1000.5, 2000.5, 1000.5, 2000.5],
        "y": [-0.25, -0.25, 0.75, 0.75],
        "z": [1.125, np.nan, 12.5, -3.0],
        "soil": ["grès", "clay", "grès", "loam"],
    }
)
CSV = CLEAN.to_csv(index=False, lineterminator="\n")
GERMAN = CLEAN.to_csv(index=False, sep=";", decimal=",", lineterminator="\n")
GRID = CLEAN.set_index(["y", "x"])[["z"]].to_xarray()

pytestmark = pytest.mark.filterwarnings("error::bigspatial_jax.base.errors.DataWarning")


def assert_clean(table, labels=True):
    frame = as_frame(table, ["x", "y"])
    found = np.transpose(
        [columns.numbers(columns.column(frame, n), allow_missing=True) for n in "xyz"]
    )
    order = np.lexsort(found.T[:2])
    np.testing.assert_array_equal(found[order], CLEAN[["x", "y", "z"]])
    if labels:
        assert list(columns.labels(columns.column(frame, "soil"))) == list(CLEAN["soil"])
    return frame


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "in.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "in.csv"

    return save


TEXTS = {
    **{
        code: CSV.encode(code)
        for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "gzipped TSV": gzip.compress(CSV.replace(",", "\t").encode(), mtime=0),
    "old Mac lines": CSV.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "declared separator": "sep=;\r\n" + GERMAN,
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "thousands": CSV.replace("1000.5", '"1,000.5"').replace("2000.5", "2 000.5"),
    "German thousands": GERMAN.replace("000,5", ".000,5"),
    "typeset minus": CSV.replace("-", "−"),
    "title": "Survey of 2020\n\n" + CSV,
    "title with commas": "Survey, north, wet, 2020, final\n" + CSV,
    "padded title": "Survey;;;\nby the council;2020;;\n;;;\n" + GERMAN,
    "comments": "# east, north, value, kind\n" + CSV,
    "empty rows": CSV.replace("loam", "loam\n \n").replace("clay\n", "clay\n, ,,\n"),
    "empty columns": "".join(f",{line},\n" for line in CSV.splitlines()),
    "row names": CLEAN.to_csv(),
    "case and spaces": CSV.replace("x,y,z,soil", "X , Y,\u00a0Z,Soil"),
    "NumPy's header": "# " + CLEAN.to_string(index=False) + "\n# end",
    "footer": CSV + "# end of file\n",
    "unnamed last column": CSV.replace("\n", ",ok\n").replace("soil,ok", "soil,"),
    "short rows": GERMAN.replace("soil", "soil;note"),
    "spaces": CLEAN.to_string(index=False),
    **{
        na: CLEAN.to_csv(index=False, na_rep=na)
        for na in ("NA", "n/a", "#N/A", "NULL", "-", "None")
    },
}


@pytest.mark.parametrize("form", TEXTS)
def test_text(form, saved):
    assert_clean(saved(TEXTS[form]))


def test_a_code_page_is_assumed_aloud_or_named(saved):
    with pytest.warns(bsj.DataWarning, match="line 2.*Windows-1252"):
        assert_clean(saved(CSV.encode("cp1252")))
    assert_clean(bsj.read_table(saved(CSV.encode("cp850")), encoding="cp850"))


def test_an_ambiguous_comma_is_refused_or_settled(saved):
    def z(text, **options):
        return list(columns.numbers(bsj.read_table(saved(text), **options)["z"]))

    with pytest.raises(bsj.InputError, match=r"'z' .* data row 2 \('1,250'\).* set decimal"):
        z("x;z\n1;7\n2;1,250\n")
    assert z("x;z\n1;7\n2;1,250\n", decimal="comma") == z("x;z\n1,5;7\n2;1,250\n") == [7, 1.25]
    assert z("x;z\n1;7\n2;1,250\n", decimal="point") == [7, 1250]
    for text in ("x;z\n1.5;7\n2;1,250\n", "x;z\n1,5;7\n2;1.250\n"):
        with pytest.warns(bsj.DataWarning, match="'z', 1.250 .data row 2. is read as thousands"):
            assert z(text) == [7, 1250]


@given(st.lists(st.floats(-1e9, 1e9), min_size=2, max_size=6))
def test_any_numbers_survive_decimal_commas(tmp_path_factory, values):
    file = tmp_path_factory.getbasetemp() / "commas.csv"
    pd.DataFrame({"x": 0.5, "z": values}).to_csv(file, sep=";", decimal=",", index=False)
    assert list(columns.numbers(bsj.read_table(file)["z"])) == values


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y/%m/%d",
        "%Y.%m.%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y %H:%M",
        "%d %b %Y",
        "%B %d, %Y",
        "%d-%b-%Y",
        "%m/%d/%Y %I:%M %p",
    ],
)
def test_dates(spelling):
    dates = pd.Series(pd.to_datetime(["2020-04-03", "2020-12-25"]))
    text = dates.dt.strftime(spelling)
    np.testing.assert_array_equal(times.days(text), [18355, 18621])
    np.testing.assert_array_equal(times.months(text), [24244, 24252])


def test_an_ambiguous_date_is_refused_or_settled(saved):
    file = saved("t,z\n01/01/2020,1\n03/04/2020,2\n")
    with pytest.raises(bsj.InputError, match=r"'t' has two meanings in data row 2.*day-first"):
        times.days(bsj.read_table(file)["t"])
    found = [
        times.days(bsj.read_table(file, dates=order)["t"]) for order in ("day-first", "month-first")
    ]
    assert np.diff(found).ravel().tolist() == [93, 63]
    with pytest.raises(bsj.InputError, match="is not a date"):
        times.days(pd.Series(["25/12/2020", "12/25/2020"]))


def test_doubtful_cells_are_never_changed_in_silence(saved, tmp_path):
    stray = bsj.read_table(saved('x,z\n1.5,1.234\n2.5,"3,4"\n3.5,2.345\n'))
    assert list(stray["z"]) == ["1.234", "3,4", "2.345"]
    file = saved("x;depth\n1.5;0,10\n")
    with pytest.warns(bsj.DataWarning, match="'depth', 0,10 .* decimal comma"):
        bsj.read_table(file)
    assert bsj.read_table(file, decimal="point")["depth"][0] == "0,10"
    with pytest.raises(bsj.InputError, match="has no cell in data row 2"):
        bsj.read_table(saved("x y z\n1 2 3\n4   6\n7 8 9\n"))
    with pytest.warns(bsj.DataWarning, match="data row 2 begins with #"):
        bsj.read_table(saved("id,z\nA,1\n#B,2\nC,3\n"))
    assert list(bsj.read_table(saved("date\n2020-01-01 10:00\n2020-01-02 10:00\n"))) == ["date"]
    mixed = pd.DataFrame({"z": [1.234, "3,4", 2.125], "plot": ["1.1", "1.10", "2"]})
    bsj.write_table(mixed, tmp_path / "mixed.xlsx")
    found = bsj.read_table(tmp_path / "mixed.xlsx", decimal="comma").to_dict("list")
    assert found == {"z": ["1.234", "3.4", "2.125"], "plot": ["1.1", "1.10", "2"]}
    bsj.write_table(mixed.set_axis(["", ""], axis=1), tmp_path / "mixed.parquet")
    assert bsj.read_table(tmp_path / "mixed.parquet")["column_1"][1] == "3,4"


def test_a_workbook(tmp_path):
    with pd.ExcelWriter(tmp_path / "in.xlsx") as book:
        CLEAN.to_excel(book, sheet_name="data", index=False, startrow=2, startcol=1)
        book.sheets["data"]["A1"] = "Survey"
        pd.DataFrame({"note": ["wet"]}).to_excel(book, sheet_name="notes")
    assert_clean(bsj.read_table(tmp_path / "in.xlsx", sheet="data"))
    with pytest.warns(bsj.DataWarning, match="'data', 'notes'. The first is read"):
        assert_clean(bsj.read_table(tmp_path / "in.xlsx"))
    with pytest.raises(bsj.InputError, match="no sheet or layer 'other'"):
        bsj.read_table(tmp_path / "in.xlsx", sheet="other")


def test_parquet_and_points_with_a_geometry(tmp_path):
    CLEAN.set_index("soil").to_parquet(tmp_path / "plain")
    assert_clean(tmp_path / "plain")
    places = geopandas.points_from_xy(CLEAN["x"], CLEAN["y"], crs=32633)
    points = geopandas.GeoDataFrame(CLEAN[["z", "soil"]], geometry=places)
    points.to_file(tmp_path / "in.gpkg")
    points.to_parquet(tmp_path / "in.parquet")
    for table in (points, tmp_path / "in.gpkg", tmp_path / "in.parquet"):
        crs = assert_clean(table).attrs["crs"]
        assert "UTM zone 33N" in crs
    assert list(points) == ["z", "soil", "geometry"]
    np.testing.assert_allclose(as_frame(points.to_crs(4326), ["x", "y"], crs)["x"], CLEAN["x"])
    np.testing.assert_allclose(as_frame(points, ["lon", "lat"])["lon"], 10.52, atol=0.02)
    as_frame(as_frame(points.set_crs(25833, allow_override=True), ["x", "y"], crs), ["x", "y"], crs)
    with pytest.raises(bsj.InputError, match="is not a point or a polygon in data row 1"):
        as_frame(points.set_geometry(points.buffer(1).boundary), ["x", "y"])


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_netcdf_and_xarray(tmp_path, engine):
    packing = {"z": {"dtype": "int16", "scale_factor": 0.125, "_FillValue": -9999}}
    others = GRID.assign(level=xr.DataArray([1.0, 2.0, 3.0], dims="depth"))
    others.to_netcdf(tmp_path / "in.nc", engine=engine, encoding=packing)
    for table in (tmp_path / "in.nc", GRID, GRID["z"]):
        assert_clean(table, labels=False)


def test_a_geotiff(tmp_path):
    profile = {"transform": rasterio.Affine(1000, 0, 500.5, 0, -1, 1.25), "crs": "EPSG:32633"}
    with rasterio.open(
        tmp_path / "in.tif", "w", "GTiff", 2, 2, 1, dtype="int16", nodata=-1, **profile
    ) as file:
        file.write(np.array([[[100, -24], [9, -1]]], dtype="int16"))
        file.scales, file.descriptions = (0.125,), ("z",)
    frame = assert_clean(tmp_path / "in.tif", labels=False)
    with pytest.raises(bsj.InputError, match=r"33N, and the fit in .*34N"):
        as_frame(frame, ["x", "y"], "EPSG:32634")


def test_sizes_past_the_limits_are_refused_unread(saved, monkeypatch):
    with saved("x,y\n").open("ab") as file:
        file.truncate(limits.MOST_BYTES + 1)
    with pytest.raises(bsj.InputError, match="limit of 2 GB"):
        bsj.read_table(file.name)
    with pytest.raises(bsj.InputError, match="10,000,000,000 values"):
        as_frame(xr.DataArray(np.broadcast_to(0.0, (10**5, 10**5))))
    monkeypatch.setattr(limits, "MOST_BYTES", 1000)
    with pytest.raises(bsj.InputError, match="unpacks to more"):
        bsj.read_table(saved(gzip.compress(CSV.encode() * 100)))


def test_a_missing_extra_is_named_with_its_command(saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(bsj.MissingExtraError, match=r'GeoTIFF .* pip install ".\[geo\]"'):
        bsj.read_table(saved(b"II*\0"))


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    notes = ["=1+1", "@SUM(A1)", "-2+3", "+ve", "007", "-1.5e-3"]
    table = pd.DataFrame({"=name": notes, "x": ["-1.5"] * 6, "mean": -2.0})
    with pytest.warns(bsj.DataWarning, match="apostrophe"):
        bsj.write_table(table, tmp_path / "out.csv")
    written = pd.read_csv(tmp_path / "out.csv", dtype=str)
    assert list(written["'=name"]) == ["'" + each for each in notes[:4]] + notes[4:]
    assert list(bsj.read_table(tmp_path / "out.csv")["=name"]) == notes
    bsj.write_table(table, tmp_path / "out.xlsx")
    text, x, mean = openpyxl.load_workbook(tmp_path / "out.xlsx").active.columns
    assert [(cell.value, cell.data_type) for cell in text] == [(n, "s") for n in ["=name", *notes]]
    assert (x[1].value, mean[1].value) == (-1.5, -2)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            {"elevation": [-999.0]},
            {"covariates": "elevation", "missing": "none"},
            "'elevation' is -999 in data row 1",
        ),
        ({"z": [9.96921e36]}, {"missing": "none"}, "looks like a fill value"),
        ({}, {"coords": "Lon,Lat"}, "look like degrees"),
        ({}, {"crs": "EPSG:4326"}, "read as by --coords x,y --lonlat"),
        ({}, {"coords": "Lat,Lon", "lonlat": True}, "read as by --coords Lon,Lat"),
        ({"soil": ["Clay"]}, {"covariates": "soil"}, "count as different labels"),
    ],
)
def test_likely_mistakes_are_warned_of_and_kept_with_the_run(frame, change, options, message):
    data = frame.assign(lon=frame["x"], lat=frame["y"])
    for name, (value,) in change.items():
        data.loc[0, name] = value
    with pytest.warns(bsj.DataWarning, match=message):
        problem = Problem.pose(data, Options(**{"coords": "x,y", "response": "z"} | options))
    assert message in problem.notes[0]
