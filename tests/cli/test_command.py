import importlib.metadata
import json
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.cli.main import main

FIT = "fit train.csv --coords x,y --response z --covariates elevation,soil --out run --quiet"


@pytest.fixture(autouse=True)
def folder(frame, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame.to_csv("train.csv", index=False)


def python(code):
    return subprocess.run(
        [sys.executable, "-c", code], check=True, capture_output=True, text=True
    ).stdout


def test_the_commands_give_what_python_gives(fitted, frame, capsys):
    def output(command):
        assert main(command.split()) == 0
        return capsys.readouterr().out

    assert "ess_bulk" in output(FIT)
    assert json.loads(output("summary run --json"))["parameters"] == fitted.summary().to_dict(
        "index"
    )
    assert output("resume run") == output("summary run")
    frame.assign(id="007").to_csv("sites.csv", index=False)
    assert json.loads(output("score run sites.csv --json")) == fitted.score(frame)
    output("predict run sites.csv --out map.csv --latent --draws 2")
    found = pd.read_csv("map.csv", dtype={"id": str})
    assert list(found) == [*frame, "id", "mean", "sd", "lower", "upper", "draw_1", "draw_2"]
    assert (found["id"] == "007").all()
    np.testing.assert_allclose(found["sd"], fitted.predict(frame, latent=True)["sd"])


def test_json_is_strict_where_a_diagnostic_does_not_apply(capsys):
    assert main([*FIT.split(), "--method", "map"]) == 0
    capsys.readouterr()
    main(["summary", "run", "--json"])
    found = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert found["parameters"]["range"]["rhat"] is None


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (FIT.replace("train.csv", "absent.csv"), "Cannot read absent.csv"),
        (FIT + " --fix rnage=1", "Did you mean 'range'"),
        ("summary train.csv", "is not a run"),
        ("predict run train.csv --out train.csv", "would replace the sites"),
        ("predict run train.csv --out absent/map.csv", "does not exist"),
    ],
)
def test_errors_are_one_line(command, message, capsys):
    assert main(command.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: ")
    assert message in line


def test_the_demo_on_a_coarser_grid(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("bigspatial_jax.cli.demo._SIDE", 22)
    monkeypatch.setattr("bigspatial_jax.cli.demo.fit", partial(bsj.fit, method="map"))
    assert main(["demo", "--quiet"]) == 0
    coverage = next(
        line for line in capsys.readouterr().out.splitlines() if line.startswith("coverage")
    )
    assert 0.85 < float(coverage.split()[1]) < 0.995
    assert (tmp_path / "demo-run" / "map.png").read_bytes().startswith(b"\x89PNG")


def test_help_does_not_load_jax():
    assert python("import sys, bigspatial_jax.cli.main; print('jax' in sys.modules)") == "False\n"


def test_the_version_is_the_installed_one(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out.strip() == importlib.metadata.version("bigspatial-jax")


def test_the_library_changes_no_jax_setting_and_still_fits_in_float64(frame):
    code = """
import jax, pandas
before = dict(jax.config.values)
from bigspatial_jax import *
data = pandas.read_csv("train.csv")
fitted = fit(data, "x,y", "z", covariates="elevation,soil", method="map", progress=False)
print(fitted.predict(data)["sd"][0], fitted.sample(data, 2).dtype, before == jax.config.values)
"""
    sd, dtype, unchanged = python(code).split()
    expected = bsj.fit(frame, "x,y", "z", covariates="elevation,soil", method="map", progress=False)
    assert float(sd) == pytest.approx(expected.predict(frame)["sd"][0], rel=1e-8)
    assert (dtype, unchanged) == ("float64", "True")
