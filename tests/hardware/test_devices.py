"""Choosing a device, naming it, and what happens when it runs out of memory."""

import json

import jax
import numpy as np
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.cli.main import main
from bigspatial_jax.fitting import sampling
from bigspatial_jax.io.runs import RunFolder
from bigspatial_jax.prediction import outputs
from bigspatial_jax.runtime import devices
from bigspatial_jax.runtime.placement import on_device
from gpu_check.cases import survey

FIX = {"variance": 1.0, "range": 0.3, "nugget": 0.1}
KNOWN = {"isotropic": True, "fix": FIX, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::bigspatial_jax.DataWarning")
no_gpu = pytest.mark.skipif(jax.default_backend() != "cpu", reason="needs a machine without a GPU")


@pytest.fixture
def words(frame, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame.to_csv("train.csv", index=False)
    fixed = [f"--fix={name}={value}" for name, value in FIX.items()]
    return ["fit", "train.csv", "--coords=x,y", "--response=z", "--out=run", "--isotropic", *fixed]


@no_gpu
def test_the_progress_the_summary_and_the_manifest_name_the_device(words, tmp_path, capsys):
    assert main([*words, "--device", "auto"]) == 0
    assert "fitting on the cpu" in capsys.readouterr().err
    assert main(["summary", "run", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["diagnostics"]["device"] == "cpu"
    bsj.load("run").save("copy")
    for run in ("run", "copy"):
        assert json.loads((tmp_path / run / "run.json").read_text())["device"] == "cpu"


@no_gpu
def test_a_missing_gpu_stops_the_flag_the_keyword_and_the_config(words, frame, tmp_path, capsys):
    (tmp_path / "gpu.yaml").write_text("device: gpu")
    for more in (["--device", "gpu"], ["--config", "gpu.yaml"]):
        assert main([*words, *more]) == 1
        assert "JAX finds no GPU" in capsys.readouterr().err
    assert not (tmp_path / "run").exists()
    with pytest.raises(bsj.InputError, match="JAX finds no GPU"):
        bsj.cross_validate(frame, "x,y", "z", device="gpu", **KNOWN)
    # A flag or a keyword wins over the config.
    assert main([*words, "--config", "gpu.yaml", "--device", "auto"]) == 0
    for call in (bsj.load, bsj.resume):
        with pytest.raises(bsj.InputError, match="JAX finds no GPU"):
            call("run", device="gpu")


def test_a_fit_goes_on_computing_where_it_was_made(frame, monkeypatch):
    second = jax.devices("cpu")[1]
    with jax.default_device(second):
        fitted = bsj.fit(frame, "x,y", "z", **KNOWN)
    monkeypatch.setattr(
        outputs, "predicted", lambda *_, **__: frame.assign(device=jax.numpy.ones(1).device.id)
    )
    assert fitted.predict(frame)["device"][0] == second.id != jax.numpy.ones(1).device.id


def test_threads_inherit_the_device_and_the_path_for_it():
    def settings(_):
        return jax.numpy.ones(1).device, devices.on_cpu(), devices.pretended_memory()

    second = jax.devices("cpu")[1]
    with jax.default_device(second), devices.as_accelerator(1000):
        found = devices.in_threads(settings, [0, 1]) + devices.on_cores(settings, [0, 1], 2)
    assert found == [(second, False, 1000)] * 4


def too_large():
    jax.numpy.ones(2**47).block_until_ready()


def too_large_again():
    raise ValueError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8 bytes.")


@pytest.mark.parametrize("call", [too_large, too_large_again])
def test_only_a_lack_of_memory_is_called_so(call):
    with pytest.raises(bsj.FitError, match="ran out of memory"), on_device("cpu"):
        call()
    with pytest.raises(jax.errors.JaxRuntimeError, match="other"), on_device("cpu"):
        raise jax.errors.JaxRuntimeError("INTERNAL: some other fault")


def test_a_run_that_runs_out_of_memory_keeps_its_draws_and_resumes(
    frame, fitted, tmp_path, monkeypatch
):
    advance = sampling.advance

    def failing(*given):
        for chains in advance(*given):
            if chains.draws > 50:
                too_large_again()
            yield chains

    with monkeypatch.context() as patch:
        patch.setattr(sampling, "advance", failing)
        with pytest.raises(bsj.FitError, match=r"ran out of memory.*bigspatial resume"):
            bsj.fit(frame, "x,y", "z", covariates="elevation,soil", out=tmp_path, progress=False)
    assert RunFolder(tmp_path).read("checkpoint").draws == 50
    resumed = bsj.resume(tmp_path, progress=False, device="cpu")
    np.testing.assert_array_equal(resumed.result.coefficients, fitted.result.coefficients)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bigspatial_jax.ConvergenceWarning")
def test_chains_of_counts_go_on_under_the_layout_of_the_device_that_began_them(tmp_path):
    options = {"family": "poisson", "isotropic": True, "chains": 2, "progress": False}
    options |= {"block_size": 4, "neighbors": 0}
    whole = bsj.fit(rows := survey(2400), "x,y", "poisson", draws=50, **options)
    bsj.fit(rows, "x,y", "poisson", draws=25, out=tmp_path, **options)
    layout = whole.problem.model(whole.plan).schedule.shape
    with devices.as_accelerator():
        other = bsj.load(tmp_path)
        assert other.problem.model(other.plan).schedule.shape != layout
        resumed = bsj.resume(tmp_path, draws=50, progress=False)
    np.testing.assert_allclose(resumed.result.coefficients, whole.result.coefficients, atol=1e-4)
