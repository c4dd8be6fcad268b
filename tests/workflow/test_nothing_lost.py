"""After a kill or a full disk, a run goes on to the draws that it would have had."""

import errno
import itertools
import os
import subprocess
import sys

import pytest

import bigspatial_jax as bsj
from bigspatial_jax.cli.main import main
from bigspatial_jax.io.runs import RunFolder

FIT = "fit train.csv --coords x,y --response z --covariates elevation,soil --quiet"
# It kills itself in the middle of writing its third checkpoint.
DOOMED = """
import os, signal
import bigspatial_jax as bsj
bsj.configure(2)
from bigspatial_jax.cli.main import main
from bigspatial_jax.workflow import estimate

def fsync(descriptor, lives=[True] * 2):
    if any("checkpoint" in name and "partial" in name for name in os.listdir("run")):
        if not lives:
            os.ftruncate(descriptor, 100)
            os.kill(os.getpid(), signal.SIGKILL)
        lives.pop()

os.fsync, estimate._CHECKPOINT_SECONDS = fsync, -1
main()
"""
SAMPLERS = {
    "stationary": "",
    "random knots": "--isotropic --approx mpp --knots random --max-knots 6 --sampler independence",
    "treed": "--isotropic --model treed --max-depth 1 --vary variance --chains 2",
    "both": "--isotropic --model treed --max-depth 1 --vary variance --chains 2 --approx mpp "
    "--knots random --max-knots 6",
}

pytestmark = pytest.mark.filterwarnings("ignore::bigspatial_jax.base.errors.ConvergenceWarning")


@pytest.fixture(autouse=True)
def folder(frame, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame.to_csv("train.csv", index=False)


@pytest.mark.parametrize(
    "sampler",
    [pytest.param(name, marks=[pytest.mark.slow] * (name != "stationary")) for name in SAMPLERS],
)
def test_a_killed_process(sampler):
    words = f"{FIT} {SAMPLERS[sampler]} --draws 50".split()
    assert main([*words, "--out", "whole"]) == 0
    killed = subprocess.run([sys.executable, "-c", DOOMED, *words, "--out", "run"], check=False)
    assert killed.returncode == -9
    assert RunFolder("run").read("checkpoint").iteration == 25
    assert bsj.resume("run", progress=False).posterior.equals(bsj.load("whole").posterior)
    assert sorted(os.listdir("run")) == sorted(os.listdir("whole"))


def fill_the_disk(patch, after):
    writes = itertools.count()

    def fsync(_):
        if next(writes) >= after:
            raise OSError(errno.ENOSPC, "No space left on device")

    patch.setattr(os, "fsync", fsync)


# The plan, the first and the last checkpoint, the copy for ArviZ, and the result.
@pytest.mark.parametrize("after", range(2, 7))
def test_a_full_disk_at_each_write(fitted, after, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        fill_the_disk(patch, after)
        assert main([*FIT.split(), "--out", "run"]) == 1
    assert "No space left on device. What was saved is intact" in capsys.readouterr().err
    assert bsj.resume("run", progress=False).posterior.equals(fitted.posterior)


def test_an_extended_run_is_the_longer_run_even_if_that_is_interrupted(fitted, monkeypatch):
    assert main([*FIT.split(), "--out", "run", "--draws", "30"]) == 0
    draws = fitted.diagnostics["draws"]
    with monkeypatch.context() as patch:
        fill_the_disk(patch, 2)
        assert main(["resume", "run", "--draws", str(draws), "--quiet"]) == 1
    assert bsj.load("run").diagnostics["draws"] == 30
    assert bsj.resume("run", progress=False).posterior.equals(fitted.posterior)
    with pytest.raises(bsj.InputError, match="new total"):
        bsj.resume("run", draws=20)
    bsj.load("run").save("copy")
    with pytest.raises(bsj.RunError, match="no chains"):
        bsj.resume("copy", draws=5000)
