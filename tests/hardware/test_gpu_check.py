"""The check of a GPU: it can fail, it survives failures, and its pack holds what it should."""

import json
import sys
import time
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import signal

import bigspatial_jax as bsj
from bigspatial_jax.families.options import FAMILIES
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.options.table import MODELS
from bigspatial_jax.runtime import on_cpu
from gpu_check import agreement, comparisons, runner, tables, timings, unpack, worker
from gpu_check.cases import CASES
from gpu_check.pack import pack
from gpu_check.stopwatch import covered, stopwatch

MODE = {"side": "forced", "small": True}


def test_every_model_and_family_has_a_case_and_every_part_its_time():
    options = [
        Options("x,y", case.response.split(",")[0], **case.options) for case in CASES.values()
    ]
    assert {each.family for each in options} == {*FAMILIES}
    used = {type(part) for each in options for part in each.parts}
    # A researcher's own model is not ours to check.
    assert {name for name, part in MODELS.items() if part not in used} == {"custom"}
    assert [*runner.WEIGHTS] == ["agreement", *timings.PARTS]


def chains(seed, shift=0.0, scale=1.0, memory=0.5):
    noise = np.random.default_rng(seed).standard_normal((4, 1000))
    standard = signal.lfilter([(1 - memory**2) ** 0.5], [1, -memory], noise)
    return {"variance": np.exp(shift + scale * standard)}


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("change", "status"),
    [
        ({}, "agrees"),
        ({"shift": 0.4}, "DIFFERS"),
        ({"scale": 1.4}, "DIFFERS"),
        ({"memory": 0.999}, "inconclusive"),
    ],
)
def test_posteriors_are_judged_by_their_own_monte_carlo_error(change, status):
    same = {key: value for key, value in change.items() if key == "memory"}
    assert comparisons.of_posteriors(chains(0, **same), chains(1, **change))["status"] == status


@pytest.mark.statistical
@pytest.mark.parametrize(("shared", "status"), [(0.5, "agrees"), (0.0, "DIFFERS")])
def test_maps_with_the_same_margins_differ_by_their_dependence(shared, status):
    rng = np.random.default_rng(0)
    cpu, other = (
        (1 - each) ** 0.5 * rng.normal(size=(400, 24)) + each**0.5 * rng.normal(size=(400, 1))
        for each in (0.5, shared)
    )
    assert comparisons.of_maps(cpu, other)["status"] == status


def test_what_is_not_a_number_never_agrees():
    assert comparisons.to_rounding([[1.0, 2.0], [1.0, np.nan]], 1e-6)["status"] == "DIFFERS"
    maps = np.random.default_rng(0).normal(size=(400, 3))
    assert comparisons.of_maps(maps, maps * [1, np.nan, 1])["status"] == "DIFFERS"


def test_a_step_that_fails_does_not_stop_the_next(capsys):
    worker._report({"first": lambda: 1 / 0, "second": lambda: {"status": "agrees"}})
    lines = [line.removeprefix(worker.MARK) for line in capsys.readouterr().out.splitlines()]
    found = dict(map(json.loads, lines))
    assert found["first"]["error"].startswith("ZeroDivisionError")
    assert found["second"] == {"status": "agrees"}


def test_a_crash_or_a_hang_loses_nothing_that_came_before(tmp_path, monkeypatch):
    fake = tmp_path / "gpu_check"
    fake.mkdir()
    (fake / "__init__.py").touch()
    (fake / "worker.py").write_text(
        "import sys, time\n"
        f'print(\'{worker.MARK}\' + \'["gradient", {{"status": "agrees"}}]\', flush=True)\n'
        "sys.exit('no driver') if sys.argv[2] == 'varying' else time.sleep(600)\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    check = runner.Check(runner.Results(tmp_path / "check.json", MODE), **MODE)
    check.agreement(["varying", "treed"], time.monotonic() + 3)
    found = runner.Results(tmp_path / "check.json", MODE).found
    crashed, hung = (found["agreement"][name] for name in ("varying", "treed"))
    assert crashed["gradient"] == hung["gradient"] == {"status": "agrees"}
    assert (crashed["process"]["trace"], hung["process"]["status"]) == ("no driver\n", "cut")
    assert sorted(tables.faults(found), reverse=True) == [
        "varying: process (FAILED)",
        "treed: process (cut)",
    ]
    with pytest.raises(ValueError, match="another --out"):
        runner.Results(tmp_path / "check.json", MODE | {"small": False})


def test_the_table_sets_compiling_apart_and_says_what_was_cut():
    machine = {"device": "gpu (H100)", "cores": 16, "versions": {"python": "3.12", "jax": "0.11"}}
    own, cpu = {"compiling": 12.34, "running": 0.5}, {"compiling": 6.0, "running": 4.0}
    found = {"mode": {"side": "gpu", "small": False}, "machine": {"machine": {"gpu": machine}}}
    found["map"] = {"a map": {"gpu": own, "cpu": cpu}}
    found["treed"] = {"a tree": {"gpu": own, "cpu": {"status": "cut", "seconds": 70}}}
    text = tables.markdown(found)
    assert "| a map | 12.3 + 0.5 | 6 + 4 | 8.00 | 0.78 |" in text
    assert "| a tree | 12.3 + 0.5 | process cut at 70 |  |" in text
    assert not tables.faults(found)
    for crps, count in ((1.005, 0), (1.02, 1), (None, 1)):
        later = {"mode": found["mode"], "map": {"a map": {"gpu": own | {"crps": crps}}}}
        later["map"]["a map"]["cpu"] = cpu | {"crps": 1.0}
        assert len(tables.faults(both := tables.merged([found, later]))) == count
        assert " / 1.0000 |" in tables.markdown(both)


def test_the_stopwatch_sees_compiling_only_the_first_time():
    assert covered([(5.0, 6.0), (1.0, 4.0), (2.0, 3.0), (3.5, 4.5)]) == 4.5
    function, seen = jax.jit(lambda x: x + 1), []
    for _ in range(2):
        with stopwatch() as found:
            function(np.ones(3))
        seen.append(found["compiling"] > 0)
    assert seen == [True, False]


def test_a_spare_wheel_is_unpacked_only_where_the_machines_own_is_too_old(tmp_path, monkeypatch):
    def wheel(path, files):
        path.parent.mkdir(parents=True, exist_ok=True)
        with zipfile.ZipFile(path, "w") as archive:
            for name, text in files.items():
                archive.writestr(name, text)

    needs = "Name: bigspatial-jax\nRequires-Dist: optax>=99\nRequires-Dist: equinox>=0.1\n"
    wheel(tmp_path / "wheels/ours.whl", {"bigspatial_jax-1.dist-info/METADATA": needs})
    for name in ("optax", "equinox"):
        wheel(tmp_path / f"wheels/spare/{name}-99-py3-none-any.whl", {f"{name}.txt": ""})
    monkeypatch.setattr(sys, "path", [*sys.path])
    unpack.main(tmp_path / "wheels", tmp_path / "site")
    assert [file.name for file in tmp_path.glob("site/*.txt")] == ["optax.txt"]


def test_a_pack_replaces_no_other_folder():
    with pytest.raises(ValueError, match="is not a pack"):
        pack(Path(__file__).parent)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bigspatial_jax.ConvergenceWarning")
def test_a_fault_on_the_accelerators_path_is_found(monkeypatch):
    pair = bsj.Matern.pair
    monkeypatch.setattr(bsj.Matern, "pair", lambda *given: pair(*given) * (1 if on_cpu() else 5))
    jax.clear_caches()
    try:
        with agreement.steps("stationary", "forced", small=True) as steps:
            statuses = {name: step()["status"] for name, step in steps.items()}
    finally:
        jax.clear_caches()
    assert statuses == dict.fromkeys(agreement.STEPS, "DIFFERS")
