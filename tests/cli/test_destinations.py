"""A command replaces only an earlier output, and writes only what the file's name promises."""

import os
import shutil
import threading
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import bigspatial_jax as bsj
from bigspatial_jax.cli.main import main
from tests.support import simulated_frame

PREDICT = "predict run sites.csv --out"
GRID = "predict run --grid 0.25 --at plot=a --out"
SIMULATE = "simulate sites.csv --range 1 --n-frequencies 8 --out"
HOSTILE = "\x1b]0;title\x07\x9b2J"
FIXED = {"variance": 1.0, "range": 0.3, "nugget": 0.1}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A folder with a training table, sites, and a run that has a warning about its data."""
    folder, frame = tmp_path_factory.mktemp("original"), simulated_frame(40)
    frame["plot"] = np.resize(["a", "b", "c", f"d{HOSTILE}"], len(frame))
    frame.loc[0, "z"] = np.nan
    frame.to_csv(folder / "train.csv", index=False)
    frame[["x", "y", "plot"]][:8].to_csv(folder / "sites.csv", index=False)
    options = {"groups": "plot", "isotropic": True, "fix": FIXED, "method": "map"}
    with warnings.catch_warnings(action="ignore"):
        bsj.fit(frame, "x,y", "z", out=folder / "run", smoothness=0.5, progress=False, **options)
    return folder


@pytest.fixture(autouse=True)
def folder(original, tmp_path, monkeypatch):
    shutil.copytree(original, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    warnings.simplefilter("always", bsj.DataWarning)


def contents():
    return {file: file.read_bytes() for file in Path().rglob("*") if file.is_file()}


def refused(command, capsys):
    """The error of a command, which must leave every file as it was."""
    before = contents()
    assert main(command.split()) == 1
    assert contents() == before
    return capsys.readouterr().err


@pytest.mark.parametrize(
    "command",
    [
        f"{PREDICT} train.csv",
        f"{GRID} train.csv",
        f"{SIMULATE} train.csv",
        "aggregate run sites.csv --out train.csv",
        "effects run --out train.csv",
        "cv sites.csv --coords x --response y --out train.csv",
        f"{PREDICT} mine.xlsx",
        f"{PREDICT} mine.parquet",
        f"{PREDICT} mine.csv.gz",
        f"{GRID} mine.tif",
        f"{GRID} mine.nc",
        "effects run --plot mine.png",
        "aggregate run sites.csv --plot mine.pdf",
        "maps run --out mine.svg",
        "report run --out mine.html",
    ],
)
def test_a_users_own_file_is_not_replaced(command, capsys):
    if not (file := Path(command.split()[-1])).exists():
        file.write_text("years of work")
    assert "replace it with --overwrite" in refused(command, capsys)


def test_overwrite_replaces_any_file_but_an_input_or_a_part_of_a_run(capsys):
    Path("link.csv").symlink_to("run/result.npz")
    for name in ("run/result.npz", "run/posterior.nc", "link.csv"):
        assert "a part of a run" in refused(f"{GRID} {name} --overwrite", capsys)
    assert "replace the sites" in refused(f"{PREDICT} ./sites.csv --overwrite", capsys)
    assert main(f"{PREDICT} train.csv --overwrite".split()) == 0
    assert "upper" in pd.read_csv("train.csv")


@pytest.mark.parametrize("name", ["a.png", "a.geojson", "a.dbf", "a.npz", "a.gz", "a.csv.zip", "a"])
@pytest.mark.parametrize("command", [PREDICT, SIMULATE, "effects run --out"])
def test_an_unknown_ending_is_refused(command, name, capsys):
    assert "must end in .csv, " in refused(f"{command} {name} --overwrite", capsys)


@pytest.mark.parametrize(
    "command",
    [
        *(f"{PREDICT} a{end}" for end in (".TSV", ".csv.gz", ".xlsx", ".parquet")),
        f"{PREDICT} a.csv --quantiles 0.1,1e-5 --threshold 1 --draws 2 --local",
        *(f"{GRID} a{end} --crs EPSG:32633" for end in (".tif", ".nc")),
        *(f"effects run --out a.csv --plot a{end}" for end in (".png", ".pdf", ".svg")),
        "aggregate run sites.csv --draws 10 --threshold 1 --total --weights x --out a.csv",
        *(f"{SIMULATE} a{end}" for end in (".csv", ".xlsx")),
    ],
)
def test_a_command_can_be_run_again(command):
    assert [main(command.split()) for _ in range(2)] == [0, 0]


def test_a_simulation_replaces_another_but_no_measurements(capsys):
    random = "simulate --n-frequencies 8 --out a.csv --random"
    for words in ("8 --range 1", "9 --range 2", "8 --range 1 --draws 2", "8 --range 1 --seed 1"):
        assert main(f"{random} {words}".split()) == 0
    sites = pd.read_csv("sites.csv")
    for measured in ({"z": np.log(sites["x"])}, {"z_1": 0.25, "z_2": 0.5}):
        sites.assign(**measured).to_csv("a.csv", index=False)
        assert "--overwrite" in refused(f"{SIMULATE} a.csv", capsys)
        assert "--overwrite" in refused(f"{random} 8 --range 1", capsys)


def test_an_output_with_the_users_additions_is_kept(capsys):
    assert main(f"{PREDICT} a.csv".split()) == 0
    pd.read_csv("a.csv").assign(assay=1.5).to_csv("a.csv", index=False)
    assert "--overwrite" in refused(f"{PREDICT} a.csv", capsys)
    assert main(f"{PREDICT} a.xlsx".split()) == 0
    with pd.ExcelWriter("a.xlsx", mode="a") as book:
        pd.DataFrame({"note": ["mine"]}).to_excel(book, sheet_name="notes")
    assert "--overwrite" in refused(f"{PREDICT} a.xlsx", capsys)


def test_training_data_that_look_like_an_output_are_kept(capsys):
    frame = simulated_frame(40)[["x", "y", "z"]].rename(columns={"z": "mean"})
    frame.assign(sd=0.1, lower=0, upper=1).to_csv("means.csv", index=False)
    options = {"isotropic": True, "fix": FIXED, "method": "map", "smoothness": 0.5}
    bsj.fit("means.csv", "x,y", "mean", out="means", progress=False, **options)
    assert "--overwrite" in refused("predict means sites.csv --out means.csv", capsys)


def test_a_link_and_a_private_mode_are_kept():
    Path("store").mkdir()
    Path("soft.csv").symlink_to("store/a.csv")
    assert main(f"{PREDICT} soft.csv".split()) == 0
    Path("store/a.csv").chmod(0o640)
    assert main(f"{PREDICT} soft.csv --threshold 1".split()) == 0
    assert Path("soft.csv").is_symlink()
    assert "exceedance" in pd.read_csv("store/a.csv")
    assert Path("store/a.csv").stat().st_mode & 0o777 == 0o640
    os.link("store/a.csv", "hard.csv")
    assert main(f"{PREDICT} hard.csv".split()) == 0
    assert list(pd.read_csv("store/a.csv"))[-1] == "upper"


def test_a_pipe_is_written_through():
    os.mkfifo("pipe")
    found = []
    reader = threading.Thread(target=lambda: found.append(pd.read_csv("pipe")), daemon=True)
    reader.start()
    assert main(f"{PREDICT} pipe".split()) == 0
    assert Path("pipe").is_fifo()
    reader.join(10)
    assert len(found[0]["mean"]) == 8


def test_a_file_that_the_shell_opened_is_appended_to():
    Path("log").write_text("earlier\n")
    with Path("log").open("a") as log:
        assert main(f"{PREDICT} /dev/fd/{log.fileno()}".split()) == 0
    assert Path("log").read_text().startswith("earlier\n")
    assert len(pd.read_csv("log", skiprows=1)["mean"]) == 8


def test_parquet_has_numbers_where_the_sites_had():
    Path("sites.csv").write_text("x,y,id,depth\n0.5,0.25,007,12\n0.75,1,008,NA\n")
    assert main(f"{PREDICT} a.parquet".split()) == 0
    found = pd.read_parquet("a.parquet")
    assert found[["x", "y", "id"]].to_numpy().tolist() == [[0.5, 0.25, "007"], [0.75, 1, "008"]]
    assert found["depth"].dropna().tolist() == [12]


def test_a_figure_carries_its_fits_warnings():
    for name in ("a.png", "a.svg"):
        assert main(f"effects run --plot {name}".split()) == 0
    with Image.open("a.png") as image:
        assert "Dropped 1 of 40 rows" in image.text["Description"]
    # Matplotlib puts each line that it draws in a comment.
    assert "<!-- Warning: Dropped 1 of 40 rows" in Path("a.svg").read_text()


def test_control_characters_never_reach_the_terminal(capsys):
    fit = "fit train.csv --coords x,y --response z --covariates plot --method map --out second"
    fit += " --isotropic --smoothness 0.5 --fix variance=1 --fix range=0.3 --fix nugget=0.1 --quiet"
    for command in ("effects run", "aggregate run sites.csv --by plot", fit, "summary second"):
        assert main(command.split()) == 0
        printed = "".join(capsys.readouterr())
        assert r"d\x1b]0;title\x07\x9b2J" in printed
        assert not set("\x1b\x07\x9b") & set(printed)
    assert "\x1b" not in refused(f"summary a{HOSTILE}", capsys)


def test_known_errors_called_sd_do_not_stop_a_second_run():
    options = {"isotropic": True, "fix": FIXED, "method": "map", "smoothness": 0.5}
    frame = simulated_frame(40).assign(sd=0.1)
    bsj.fit(frame, "x,y", "z", noise_sd="sd", out="known", progress=False, **options)
    assert main(["predict", "known", "sites.csv", "--out", "a.csv"]) == 0
    assert main(["predict", "known", "sites.csv", "--out", "a.csv"]) == 0


def test_a_warning_about_the_sites_is_printed_once(capsys):
    pd.read_csv("sites.csv").assign(plot="new").to_csv("sites.csv", index=False)
    assert main(f"{PREDICT} a.csv --draws 2".split()) == 0
    lines = capsys.readouterr().err.splitlines()
    assert sum("'plot'" in line for line in lines) == 1
