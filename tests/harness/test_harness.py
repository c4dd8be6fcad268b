"""The harness, on a study that costs nothing."""

import json
import threading

import jax
import numpy as np
import pandas as pd
import pytest
from omegaconf import OmegaConf

import bigspatial_jax as bsj
from bigspatial_jax.harness import cells
from bigspatial_jax.harness.app import run_with_hydra
from bigspatial_jax.harness.study import Estimate, Outcome, Study
from bigspatial_jax.runtime.devices import as_accelerator, current_device, device_count, on_cpu


def measure(cell):
    value = np.random.default_rng(cell.data_seed).normal() + (cell.config.approximation.knots or 0)
    return Outcome({"value": (value, value - 1, value + 1)}, warnings=("a caution",))


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(words, measure=measure, **more):
        published = {
            "model": {"value": Estimate(0.5, 0.25, 0.75)},
            "rival": {"value": Estimate(3.0)},
        }
        study = Study(
            "A title",
            measure,
            lambda cell: None,
            lambda outcomes: {},
            lambda: published,
            {"value": 0.0},
            **more,
        )
        run_with_hydra(["experiment=holdout", *words.split()], {"holdout": study})

    monkeypatch.chdir(tmp_path)
    return run


def test_a_contrast_has_the_error_of_paired_differences(run, tmp_path):
    contrasts = {"gain": (("more",), ("model",)), "not run": (("other",), ("model",))}
    run("replicates=3 +experiment.columns.more.approximation.knots=10", contrasts=contrasts)
    table = pd.read_csv(next(tmp_path.glob("*/*/table.csv")), index_col="column")
    np.testing.assert_allclose(
        table.loc["gain", ["ours", "mc_error"]].astype(float), [10, 0], atol=1e-12
    )
    assert table.loc["more", "mc_error"] > 0.1
    assert "not run" not in table.index


def test_the_record_and_the_table(run, tmp_path):
    run("replicates=5 seed=3 +experiment.columns.more.approximation.knots=10")
    (folder,) = tmp_path.glob("*/*")
    record = json.loads((folder / "record.json").read_text())
    assert record["packages"]["jax"] == jax.__version__
    assert record["device"]["platform"] == jax.default_backend()
    assert record["device"]["name"] == record["cells"][0]["device"] == "cpu"
    assert OmegaConf.load(folder / "config.yaml").seed == 3
    values = [np.random.default_rng(cell["data_seed"]).normal() for cell in record["cells"][:5]]
    assert len(set(values)) == 5
    table = pd.read_csv(folder / "table.csv", index_col="column")
    np.testing.assert_allclose(table["ours"], np.mean(values) + np.array([0, 10, np.nan]))
    np.testing.assert_allclose(table["mc_error"][:2], np.std(values, ddof=1) / 5**0.5)
    np.testing.assert_array_equal(table["published"], [0.5, np.nan, 3.0])
    text = (folder / "table.md").read_text()
    assert "| published | 0.5 (0.25, 0.75) |  | 3 |" in text
    assert "Warning in more, replicate 4: a caution" in text


def test_a_stopped_experiment_goes_on_from_its_finished_cells(run, tmp_path):
    calls = []

    def fragile(cell):
        calls.append(cell.replicate)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return measure(cell)

    with pytest.raises(KeyboardInterrupt):
        run("replicates=4 workers=1", fragile)
    run("replicates=4 workers=1", fragile)
    assert calls == [0, 1, 2, 2, 3]
    run("replicates=4 out=unbroken")
    resumed, unbroken = (next(tmp_path.glob(f"{out}/*/table.csv")) for out in ("runs", "unbroken"))
    assert resumed.read_bytes() == unbroken.read_bytes()


def test_a_failed_cell_is_named_and_the_others_are_kept(run, tmp_path):
    def failing(cell):
        if cell.replicate == 1:
            raise bsj.FitError("No mode.")
        return measure(cell)

    with pytest.raises(bsj.FitError, match=r"model, replicate 1: No mode\."):
        run("replicates=3", failing)
    assert len(list(tmp_path.glob("runs/*/cells/*.npz"))) == 2


def test_replicates_run_side_by_side_on_one_device_each_and_compile_once(run):
    both, traces, devices = threading.Barrier(2, timeout=30), [], []

    class Counted(bsj.AbstractCovariance):
        range: float

        def precompute(self):
            traces.append(1)
            return self

        def pair(self, a, b):
            return jax.numpy.exp(-bsj.distance(a, b) / self.range)

    def likelihood(cell):
        rng = np.random.default_rng(cell.data_seed)
        plan = bsj.FSA(0, 4, 8).prepare(rng.random((50, 2)))
        devices.append(device_count())
        both.wait()
        return Outcome({"value": (float(plan.log_likelihood(Counted(0.3), 0.1, rng.random(50))),)})

    run("replicates=4 workers=2", likelihood)
    assert (devices, len(traces)) == ([1] * 4, 1)


def test_each_gpu_has_one_worker_however_many_cores_there_are(run, monkeypatch):
    both, seen = threading.Barrier(2, timeout=30), []

    def placed(cell):
        both.wait()
        seen.append((jax.numpy.ones(1).device, threading.get_ident(), device_count(), on_cpu()))
        assert seen[-1][0] == current_device()
        return measure(cell)

    monkeypatch.setattr(cells, "available_cores", lambda: 16)
    with as_accelerator():
        run("replicates=8", placed)
    devices, threads, counts, cpu = map(set, zip(*seen, strict=True))
    assert (devices, len(threads), counts, cpu) == ({*jax.devices()}, 2, {1}, {False})


def test_cells_that_other_code_made_are_computed_again(run, tmp_path, monkeypatch):
    calls, source = [], tmp_path / "studies" / "study.py"
    source.parent.mkdir()
    monkeypatch.setattr("bigspatial_jax.experiments.__path__", [str(source.parent)])
    for text in ("one = 1", "one = 1", "one = 2"):
        source.write_text(text)
        cells.code_digest.cache_clear()
        run("replicates=1", lambda cell, text=text: calls.append(text) or measure(cell))
    cells.code_digest.cache_clear()
    assert calls == ["one = 1", "one = 2"]


def test_a_sweep_gives_a_folder_each_and_one_table(run, tmp_path):
    run("approximation.knots=10,20 --multirun seed=1")
    (sweep,) = tmp_path.glob("runs/sweep-*.csv")
    table = pd.read_csv(sweep).query("column == 'model'")
    assert list(table["approximation.knots"]) == [10, 20]
    assert np.diff(table["ours"]) == pytest.approx([10])
    assert all((tmp_path / "runs" / folder / "table.md").exists() for folder in table["folder"])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("sampler.chain=2", "sampler.chain"),
        ("+sampler.chain=2", "sampler.chain"),
        ("sampler.chains=many", "many"),
        ("sampler=gibbs", "sampler/gibbs"),
        ("profile=fast", "profile must be one of"),
        ("data=heaton_satellite profile=fast", "profile must be one of"),
        ("replicates=0", "replicates must be"),
        ("device=tpu", "device must be one of auto, cpu, gpu"),
        ("experiment.run=[other]", "must list some of model"),
        ("+experiment.columns.model.approximation.knot=3", "approximation.knot"),
        ("+experiment.columns.model.seed=3", "may set only the groups"),
        ("seed=1,2", "multirun"),
    ],
)
def test_mistakes_are_named_and_nothing_is_written(run, tmp_path, words, message):
    with pytest.raises(bsj.InputError, match=message):
        run(words)
    assert not list(tmp_path.iterdir())


def test_help_needs_no_experiment(capsys):
    with pytest.raises(SystemExit, match="0"):
        run_with_hydra(["--help"], {})
    assert "banerjee_table1" in capsys.readouterr().out
