"""On large data a share of the blocks leads the way to the mode."""

import numpy as np
import pandas as pd
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.fitting import mode
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior.problem import Problem
from bigspatial_jax.runtime.devices import as_accelerator
from tests.support import gaussian_field


@pytest.mark.parametrize("thinning", ["thinned", "padded"], ids=["gradients", "differences"])
def test_a_pilot_leads_to_the_mode_and_curvature_of_all_the_blocks(thinning, monkeypatch):
    rng = np.random.default_rng(0)
    x, y = coords = rng.random((2, 1600))
    frame = pd.DataFrame({"x": x, "y": y, "z": gaussian_field(rng, coords.T, range_=0.1)})
    problem = Problem.pose(frame, Options("x,y", "z", isotropic=True, block_size=4, neighbors=8))
    few = mode._FEW_PARAMETERS
    monkeypatch.setattr(mode, "_FEW_PARAMETERS", 0)
    plain = mode.find_mode(problem, problem.prepare())[1]
    strides, thinned = [], getattr(bsj.Plan, thinning)
    monkeypatch.setattr(mode, "_FEW_PARAMETERS", few * (thinning == "padded"))
    monkeypatch.setattr(mode, "_PILOT_SITES", 400)
    monkeypatch.setattr(
        bsj.Plan, thinning, lambda *given: strides.append(given[-1]) or thinned(*given)
    )
    piloted = mode.find_mode(problem, problem.prepare())[1]
    assert strides[0] == 4
    assert piloted.converged
    apart = np.linalg.solve(plain.scale, piloted.mode.position - plain.mode.position)
    assert np.linalg.norm(apart) < 0.1
    np.testing.assert_allclose(np.linalg.solve(plain.scale, piloted.scale), np.eye(3), atol=0.05)


def test_a_cpu_and_an_accelerator_lay_out_the_same_blocks(monkeypatch):
    """One searches by differences and the other by gradients, each from its own pilot."""
    monkeypatch.setattr(mode, "_PILOT_SITES", 400)
    rng = np.random.default_rng(0)
    x, y = rng.random((2, 1600))
    z = gaussian_field(rng, np.c_[x + y, 4 * (x - y)], range_=0.4)
    frame = pd.DataFrame({"x": x, "y": y, "z": z})
    problem = Problem.pose(frame, Options("x,y", "z", block_size=4, neighbors=8))
    on_cpu = mode.find_mode(problem, problem.prepare())[0]
    with as_accelerator(10**9):
        other = mode.find_mode(problem, problem.prepare())[0]
    assert np.linalg.cond(on_cpu.metric) > 2
    np.testing.assert_array_equal(on_cpu.layout.systems, other.layout.systems)
