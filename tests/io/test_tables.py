import gzip

import numpy as np
import pandas as pd
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.io import columns
from bigspatial_jax.io.atomic import replacing
from bigspatial_jax.io.tables import read_table
from bigspatial_jax.io.writing import write_table

CLEAN = 'id,x,né\n007,0.1,"a, b"\n008,,NA\n'


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        gzip.compress(CLEAN.encode(), mtime=0),
        ("\n" + CLEAN + ",,\n\n").replace("\n", "\r\n").encode(),
        "id\t x \tné\n007\t0.1\ta, b\n008\t\tNA\n".encode(),
        "id;x;né\n007;0.1;a, b\n008;;NA\n".encode(),
    ],
)
def test_ordinary_forms_read_alike_and_text_stays_text(tmp_path, content):
    (tmp_path / "in.csv").write_bytes(content)
    write_table(read_table(tmp_path / "in.csv"), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text(encoding="utf-8") == CLEAN


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"x,x\n1,2\n", "more than one column called 'x'"),
        (b"x,y\n1,2\n1,2,3\n", "line 3"),
        ("名,x\n、,1\n".encode("cp932"), "not UTF-8 text .see line 1.. Name its encoding"),
        (b"PAR1 and no more", "as Parquet"),
        (b"PK\x03\x04 and no more", "as workbook"),
        (b"\x89PNG\0\0\0\1", "Name its encoding|not text"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "Cannot read"),
    ],
)
def test_unreadable_tables_are_explained(tmp_path, content, message):
    (tmp_path / "in.csv").write_bytes(content)
    with pytest.raises(bsj.InputError, match=message):
        read_table(tmp_path / "in.csv")


def test_numbers_survive_a_file_to_the_last_digit(tmp_path):
    values = np.random.default_rng(0).standard_normal(500) * 1e6
    write_table(pd.DataFrame({"v": values}), tmp_path / "v.tsv.gz")
    np.testing.assert_array_equal(columns.numbers(read_table(tmp_path / "v.tsv.gz")["v"]), values)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def fail_halfway():
        with replacing(tmp_path / "file") as partial:
            partial.write_text("half")
            raise OSError("disk full")

    (tmp_path / "file").write_text("old")
    with pytest.raises(OSError, match="disk full"):
        fail_halfway()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
