"""Several processes on this machine's loopback address stand in for several hosts."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.cli.main import main
from bigspatial_jax.runtime import hosts

OPTIONS = {"isotropic": True, "neighbors": 8, "fix": {"nugget": 0.1, "range": 0.3}}
OPTIONS |= {"chains": 2, "draws": 25, "progress": False}
# Four devices in all: more than the three blocks of the second plan.
WORKER = """
import json, sys
import jax, pandas
import bigspatial_jax as bsj

bsj.configure(2)
bsj.distribute(sys.argv[1], 2, int(sys.argv[2]))
data = pandas.read_csv("train.csv")
coords, y = data[["x", "y"]].to_numpy(), data["z"].to_numpy()
plans = [bsj.FSA(0, size, 8).prepare(coords) for size in (4, 40)]
found = {"devices": [plan.tuning.devices for plan in plans]}
found["values"] = [float(plan.log_likelihood(bsj.Matern(1.0, 0.3), 0.1, y)) for plan in plans]
options = json.loads(sys.argv[3])
fitted = bsj.fit(data, "x,y", "z", out="run", **options)
found["mean"] = bsj.load("run").predict(data, parameter_draws=4)["mean"].tolist()
try:
    bsj.fit(data[int(sys.argv[2]) :], "x,y", "z", **options)
except bsj.InputError as error:
    found["error"] = str(error)
print(json.dumps(found))
"""


@pytest.mark.filterwarnings("ignore::bigspatial_jax.base.errors.ConvergenceWarning")
def test_two_processes_give_the_likelihood_and_the_fit_of_one(frame, tmp_path):
    frame.to_csv(tmp_path / "train.csv", index=False)
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    given = {"cwd": tmp_path, "stdout": subprocess.PIPE, "text": True}
    # Unlike hash seeds, so that any order that comes from a set would show.
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, address, k, json.dumps(OPTIONS)],
            env=environment | {"PYTHONHASHSEED": k},
            **given,
        )
        for k in "01"
    ]
    try:
        printed = [worker.communicate(timeout=180)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    first, second = (json.loads(each.splitlines()[-1]) for each in printed)
    assert first == second
    assert first["devices"] == [4, 3]
    for size, value in zip((4, 40), first["values"], strict=True):
        plan = bsj.FSA(0, size, 8).prepare(frame[["x", "y"]])
        alone = plan.log_likelihood(bsj.Matern(1.0, 0.3), 0.1, frame["z"].to_numpy())
        assert value == pytest.approx(float(alone), rel=1e-12)
    assert "differ in their data" in first["error"]

    shared = bsj.load(tmp_path / "run")
    alone = bsj.fit(frame, "x,y", "z", **OPTIONS)
    np.testing.assert_allclose(shared.summary()["mean"], alone.summary()["mean"], rtol=1e-3)
    np.testing.assert_allclose(shared.predict(frame, parameter_draws=4)["mean"], first["mean"])


@pytest.mark.parametrize(
    ("setting", "message"),
    [("slurm", "not started by srun"), ("here,2", "must be slurm"), ("here,2,2", "no 2 of 2")],
)
def test_a_wrong_setting_is_refused_before_any_connection(setting, message, monkeypatch):
    monkeypatch.setenv("BIGSPATIAL_HOSTS", setting)
    monkeypatch.delenv("SLURM_STEP_NODELIST", raising=False)
    monkeypatch.setattr(hosts.jax.distributed, "initialize", pytest.fail)
    with pytest.raises(bsj.InputError, match=message):
        hosts.distribute_from_environment()


@pytest.mark.parametrize(
    ("nodes", "first"),
    [
        ("gpu7", "gpu7"),
        ("gpu[03-05,09],login1", "gpu03"),
        ("a,b[1-2]", "a"),
        ("r[1-2]n[4,6]", "r1n4"),
    ],
)
def test_slurms_coordinator_listens_on_its_own_address_alone(nodes, first, monkeypatch):
    calls = []
    monkeypatch.setattr(os, "environ", {"SLURM_STEP_NODELIST": nodes, "SLURM_JOB_ID": "4099"})
    monkeypatch.setattr(hosts, "_shared", False)
    monkeypatch.setattr(hosts.jax.distributed, "initialize", lambda *a, **k: calls.append((a, k)))
    hosts.distribute()
    (((address,), named),) = calls
    assert address == named["coordinator_bind_address"] == f"{first}:61443"


@pytest.mark.skipif(os.name != "posix", reason="needs bash")
@pytest.mark.parametrize(
    ("gpus", "cores", "expected"),
    [
        ("", 32, "--cpus-per-task=32"),
        ("4", 32, "--ntasks=12 --ntasks-per-node=4 --gpu-bind=none --cpus-per-task=8"),
        ("4", 1, "--ntasks=12 --ntasks-per-node=4 --gpu-bind=none --cpus-per-task=1 --overcommit"),
    ],
)
def test_the_slurm_script_gives_each_gpu_a_task(gpus, cores, expected, tmp_path):
    (tmp_path / "srun").write_text('#!/bin/sh\necho "$@"\n')
    (tmp_path / "srun").chmod(0o755)
    job = {"GPUS_ON_NODE": gpus, "JOB_NUM_NODES": 3, "CPUS_ON_NODE": cores, "CPUS_PER_TASK": cores}
    environment = {f"SLURM_{name}": str(value) for name, value in job.items()}
    environment["PATH"] = f"{tmp_path}{os.pathsep}{os.environ['PATH']}"
    script = Path(__file__).parents[2] / "scripts/slurm"
    printed = subprocess.check_output([script, "fit"], env=environment, text=True)
    assert printed == f"--kill-on-bad-exit=1 {expected} bigspatial fit\n"


def test_a_sweep_through_submitit_gives_one_table(frame, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame.to_csv("train.csv", index=False)
    words = "run experiment=holdout data.file=train.csv covariance=isotropic sampler=map seed=0,1"
    assert main([*words.split(), "hydra/launcher=submitit_local", "--multirun"]) == 0
    (sweep,) = tmp_path.glob("runs/sweep-*.csv")
    table = pd.read_csv(sweep).query("row == 'crps'")
    assert list(table["seed"]) == [0, 1]
    assert table["ours"].between(0.1, 2).all()
    record = json.loads((tmp_path / "runs" / table["folder"].iloc[0] / "record.json").read_text())
    assert record["device"]["count"] == record["device"]["cores"]
    assert len(list(tmp_path.glob("runs/.submitit/*/*_result.pkl"))) == 2
    assert not list(tmp_path.glob(".sweep-*"))
