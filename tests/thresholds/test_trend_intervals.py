"""On dense, noisy data, the trend's intervals are as wide as its estimates' real errors."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.fitting import sandwich
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Problem
from tests import monte_carlo as mc
from tests import reference
from tests.support import gaussian_field

pytestmark = pytest.mark.filterwarnings("ignore::bigspatial_jax.DataWarning")

FIELD = {"variance": 1.0, "range": 0.5, "nugget": 2.0}
# So few neighbours do to 600 sites what 24 do to 100,000.
SPARSE = {"isotropic": True, "smoothness": 0.5, "block_size": 4, "neighbors": 8}


def noisy(n):
    """`east` is smooth in space, far from zero and in other units; `w` is not smooth."""
    rng = np.random.default_rng(0)
    sites = rng.random((n, 2))
    frame = pd.DataFrame(sites, columns=["x", "y"]).assign(w=rng.standard_normal(n))
    z = gaussian_field(rng, sites, range_=0.5, nugget=2.0)
    return frame.assign(east=5e5 + 1e4 * sites[:, 0], z=z)


@pytest.mark.statistical
def test_the_coefficients_sds_are_the_real_errors_of_their_estimates(monkeypatch):
    monkeypatch.setattr(sandwich, "_MANY_SITES", 500)
    monkeypatch.setattr(sandwich, "_KNOTS", 200)
    frame = noisy(600)
    fitted = bsj.fit(frame, "x,y", "z", covariates="east,w", fix=FIELD, progress=False, **SPARSE)
    kernel = partial(reference.matern, variance=1.0, range_=0.5, smoothness=0.5)
    _, true, approximate = reference.split(kernel, 2.0, fitted.plan)
    columns = np.c_[np.ones(600), frame[["east", "w"]] - frame[["east", "w"]].mean()]
    weights = np.linalg.solve(approximate, columns)
    stated = np.linalg.inv(columns.T @ weights)
    real = np.sqrt(np.diag(stated @ weights.T @ true @ weights @ stated))
    assert np.all(real[:2] > 1.5 * np.sqrt(np.diag(stated))[:2])
    draws = mc.pooled(fitted.result.coefficients)
    draws[:, 0] += draws[:, 1:] @ frame[["east", "w"]].mean()
    # The slack is for the noise's own share of the error, which the knots' bound leaves out.
    mc.assert_sd(draws, real, resolution=0.06, slack=0.08)
    np.testing.assert_allclose(
        (draws.mean(axis=0) - stated @ weights.T @ frame["z"]) / real, 0.0, atol=0.07
    )


@pytest.mark.parametrize(
    "options",
    [
        {"groups": "boat", "splines": "w", "fix": {"beta[east]": 0.0}},
        pytest.param({"response": "z,w"}, marks=pytest.mark.slow),
        pytest.param({"time": "boat"}, marks=pytest.mark.slow),
        pytest.param({"model": "varying"}, marks=pytest.mark.slow),
        pytest.param({"smoothness": 4.5}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_nothing_is_widened_where_every_earlier_site_is_a_neighbour(options):
    frame = noisy(60).assign(boat=np.arange(60) % 4)
    frame.loc[:4, ["x", "y"]] = frame.loc[5:9, ["x", "y"]].to_numpy()
    settings = {"coords": "x,y", "response": "z", "covariates": "east", "smoothness": 0.5}
    problem = Problem.pose(frame, Options(**settings | options, block_size=20, neighbors=120))
    values = problem.space.constrain(problem.space.unconstrain(problem.guesses()[1]))[0]
    matrix, most = sandwich.stretch(problem.model(problem.prepare()), values)
    assert most == 1.0
    np.testing.assert_array_equal(matrix, np.eye(len(matrix)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bigspatial_jax.ConvergenceWarning")
@pytest.mark.parametrize(
    "options",
    [{"method": "laplace"}, {"precision": "float32"}, {"model": "treed", "max_depth": 1}],
    ids=str,
)
def test_fits_with_estimated_parameters_are_widened_and_saved_so(options, monkeypatch, tmp_path):
    monkeypatch.setattr(sandwich, "_MANY_SITES", 500)
    options |= {"draws": 128, "chains": 2, "progress": False, "out": tmp_path / "run"}
    fitted = bsj.fit(noisy(600), "x,y", "z", **options, **SPARSE)
    assert fitted.diagnostics["trend_widening"] > 1.1
    pd.testing.assert_frame_equal(bsj.load(tmp_path / "run").summary(), fitted.summary())
