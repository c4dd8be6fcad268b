"""A written table loses no text and no digit, and keeps its numbers as numbers."""

import csv
import io
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bigspatial_jax as bsj
from bigspatial_jax.io.atomic import write_whole
from bigspatial_jax.io.writing import unguarded

LONG = 2**53 + 1


def as_read(**columns):
    """A table as the reader of CSV gives it."""
    frame = pd.DataFrame(columns, dtype=str)
    frame.attrs["untyped"] = True
    return frame


def test_text_that_a_semicolon_would_split_is_quoted(tmp_path):
    table = as_read(note=["ok;=1+1", "plain"], x=["1.5", "-2.5"]).assign(mean=[0.25, np.nan])
    bsj.write_table(table, file := tmp_path / "a.csv")
    assert file.read_text().splitlines()[1] == '"ok;=1+1",1.5,0.25'
    pd.testing.assert_frame_equal(pd.read_csv(file), table.astype({"x": float}))


@settings(max_examples=150)
@given(st.lists(st.text('a1=@+-;, \t\n"', max_size=8).map("a{}a".format), min_size=1, max_size=3))
def test_no_cell_is_a_whole_formula_wherever_a_spreadsheet_splits(tmp_path_factory, notes):
    table, file = (
        pd.DataFrame({"x": 0.5, "note": notes, "mean": 0.5}),
        tmp_path_factory.getbasetemp() / "notes.csv",
    )
    with warnings.catch_warnings(action="ignore"):
        bsj.write_table(table, file)
    assert list(unguarded(pd.read_csv(file))["note"]) == notes
    for separator in ";\t":
        rows = csv.reader(
            io.StringIO(file.read_text()), delimiter=separator, quoting=csv.QUOTE_NONE
        )
        cells = [cell for row in rows for cell in row]
        # An odd number of quotes is a syntax error in a formula.
        assert not [cell for cell in cells if cell[:1] in ("=", "@") and cell.count('"') % 2 == 0]


@pytest.mark.parametrize("name", ["a.png", "a.geojson", "a.dbf", "a"])
def test_a_table_is_not_written_under_another_formats_name(tmp_path, name):
    with pytest.raises(bsj.InputError, match="must end in"):
        bsj.write_table(pd.DataFrame({"a": [1]}), tmp_path / name)


@pytest.mark.parametrize(("name", "separator"), [("A.TSV", "\t"), ("a.tsv.csv", ",")])
def test_the_last_ending_decides_in_any_case(tmp_path, name, separator):
    bsj.write_table(pd.DataFrame({"a": [1], "b": [2]}), tmp_path / name)
    assert (tmp_path / name).read_text().splitlines()[0] == f"a{separator}b"


def test_a_workbook_keeps_every_digit(tmp_path):
    table = pd.DataFrame(
        {
            "plain": [LONG, 1],
            "nullable": pd.array([-LONG, None], dtype="Int64"),
            "written": [str(LONG), "1"],
            "short": [10**15 - 1, 1],
            "bound": [np.inf, 0.5],
        }
    )
    bsj.write_table(table, tmp_path / "a.xlsx")
    _, first, second = openpyxl.load_workbook(tmp_path / "a.xlsx").active.values
    assert first == (str(LONG), str(-LONG), str(LONG), 10**15 - 1, "inf")
    assert second == ("1", None, "1", 1, 0.5)


def test_a_workbook_never_cuts_a_cell_short(tmp_path):
    bsj.write_table(pd.DataFrame({"wkt": ["a" * 32_767]}), file := tmp_path / "a.xlsx")
    with pytest.raises(bsj.InputError, match="'wkt' has 32,768 characters in data row 2"):
        bsj.write_table(pd.DataFrame({"wkt": ["a", "a" * 32_768]}), file)
    assert len(bsj.read_table(file)["wkt"][0]) == 32_767
    with pytest.warns(bsj.DataWarning, match="control characters"):
        bsj.write_table(pd.DataFrame({"note": ["a\x07"]}), file)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.5", " -2", "1E-3"], [1.5, -2.0, 0.001]),
        (["0.0", "-0.0", "0", "2.50", ".5"], [0.0, 0.0, 0.0, 2.5, 0.5]),
        (["0.30000000000000004", "", "NA"], [0.1 + 0.2]),
        ([str(LONG), "", "-3"], [LONG, -3]),
        (["007", "12"], None),
        (["1.1", "1.10"], None),
        (["12E3", "1"], None),
        (["+4420", "1"], None),
        (["<0.1", "1"], None),
        ([str(2**64), "1"], None),
        ([str(LONG), "0.5"], None),
        (["NA", ""], None),
    ],
)
def test_parquet_has_numbers_for_numerals_and_text_for_codes(tmp_path, cells, expected):
    bsj.write_table(as_read(a=cells), tmp_path / "a.parquet")
    assert pd.read_parquet(tmp_path / "a.parquet")["a"].dropna().tolist() == (expected or cells)


def test_parquet_keeps_the_types_of_a_typed_table(tmp_path):
    table = pd.DataFrame({"code": ["12", "13"], "size": pd.Series([1, 2.5], dtype=object)})
    bsj.write_table(table, tmp_path / "a.parquet")
    found = pd.read_parquet(tmp_path / "a.parquet").to_dict("list")
    assert found == {"code": ["12", "13"], "size": [1.0, 2.5]}


def test_a_part_of_a_run_keeps_its_mode_and_leaves_a_linked_copy_alone(tmp_path):
    (file := tmp_path / "part").write_text("old")
    file.chmod(0o600)
    (copy := tmp_path / "copy").hardlink_to(file)
    write_whole(file, "new")
    assert (file.read_text(), copy.read_text()) == ("new", "old")
    assert file.stat().st_mode & 0o777 == 0o600
