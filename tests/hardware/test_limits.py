"""Batches fit the device, float32 keeps its digits, and a job's quotas are seen."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.inference.batched.evaluation import BATCH, evaluate_batch
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Problem
from bigspatial_jax.runtime import one_device, planning, quotas
from bigspatial_jax.runtime.devices import as_accelerator


@pytest.mark.parametrize(("n", "options"), [(5000, {"approx": "exact"}), (20_000, {"knots": 256})])
def test_a_batch_of_draws_fits_in_eight_gigabytes(n, options):
    frame = pd.DataFrame(np.random.default_rng(0).random((n, 3)), columns=["x", "y", "z"])
    needed = []
    for memory in (8 * 10**9, 10**13):
        with as_accelerator(memory), one_device():
            if not needed:
                problem = Problem.pose(frame, Options("x,y", "z", smoothness=0.5, **options))
                model = problem.model(problem.prepare())
            given = model, np.zeros((BATCH, problem.space.dimension)), np.ones(BATCH, bool), 1
            compiled = evaluate_batch.lower(*given).compile().compiled
            needed.append(compiled.memory_analysis().temp_size_in_bytes / 1e9)
    print(f"{n} sites: {needed[0]:.2f} GB, and {needed[1]:.1f} GB without a limit")
    assert needed[0] < 4 < 8 < needed[1]


def test_no_float32_product_is_left_to_the_gpus_default_precision():
    rng = np.random.default_rng(0)
    with as_accelerator():
        plan, y = (
            bsj.FSA(4, 32, 32).prepare(rng.random((200, 2))).in_float32(),
            rng.normal(size=200),
        )
        slope = jax.jit(jax.grad(lambda at: plan.log_likelihood(bsj.Matern(1.0, at), 0.1, y)))
        text = slope.trace(0.2).lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.dot_general.*xf32>", text)
    assert products
    assert all("HIGHEST" in each for each in products)


def test_dependent_steps_multiply_in_nested_loops_and_add_in_turn():
    def nested(x):
        return jax.lax.fori_loop(
            0, 3, lambda _, x: jax.lax.fori_loop(0, 5, lambda _, x: x * 2, x), x
        )

    assert (
        planning.dependent_steps(
            eqx.filter_make_jaxpr(lambda x: nested(nested(x)))(np.ones(2))[0].jaxpr
        )
        == 30
    )


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/slurm/job_7/step_0",
            "sys/fs/cgroup/slurm/job_7/memory.max": "4000",
            "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max",
            "sys/fs/cgroup/slurm/cpu.max": "300000 100000",
            "sys/fs/cgroup/slurm/job_7/cpu.max": "max 100000",
            "sys/fs/cgroup/slurm/job_8/memory.max": "10",
        },
        {
            "proc/self/cgroup": "5:memory:/slurm/job_7/step_0\n3:cpu,cpuacct:/docker/a",
            "sys/fs/cgroup/memory/slurm/job_7/memory.limit_in_bytes": "4000",
            "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "300000",
            "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000",
            "sys/fs/cgroup/cpu,cpuacct/docker/a/cpu.cfs_quota_us": "-1",
            "sys/fs/cgroup/cpu,cpuacct/docker/a/cpu.cfs_period_us": "100000",
        },
    ],
    ids=["version 2", "version 1"],
)
def test_limits_of_enclosing_control_groups_are_found(files, tmp_path):
    assert quotas.memory_limits(tmp_path) == quotas.core_limits(tmp_path) == []
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content + "\n")
    assert ({*quotas.memory_limits(tmp_path)}, {*quotas.core_limits(tmp_path)}) == ({4000}, {3})


@pytest.mark.skipif(jax.default_backend() != "cpu" or os.name != "posix", reason="needs no GPU")
def test_the_gpu_script_stops_without_cuda(tmp_path):
    script = shutil.copy(Path(__file__).parents[2] / "scripts/gpu", tmp_path)
    (tmp_path / "environment").write_text(f"#!/bin/sh\necho {sys.prefix}\n")
    (tmp_path / "environment").chmod(0o755)
    done = subprocess.run([script, "--help"], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (1, "")
    assert "no CUDA GPU" in done.stderr
