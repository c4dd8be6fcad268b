"""Prediction does less work only where that changes nothing."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.prediction import economy
from tests import reference
from tests.support import gaussian_field


def field(nugget):
    """With a hole in the middle; and new sites all over, and far outside."""
    rng = np.random.default_rng(1)
    coords = rng.random((1600, 2))
    coords = coords[np.linalg.norm(coords - 0.5, axis=1) > 0.15]
    z = gaussian_field(rng, coords, range_=0.15, nugget=nugget)
    sites = pd.DataFrame(np.r_[rng.random((300, 2)), [[2.0, 2.0]]], columns=["x", "y"])
    return pd.DataFrame({"x": coords[:, 0], "y": coords[:, 1], "z": z}), sites


@pytest.mark.parametrize(("nugget", "small"), [(0.01, True), (4.0, False)])
def test_sets_shrink_only_if_near_sites_screen_the_rest(nugget, small):
    frame, sites = field(nugget)
    fix = {"variance": 1.0, "range": 0.15, "nugget": nugget, "intercept": 0.0}
    fitted = bsj.fit(frame, "x,y", "z", isotropic=True, fix=fix, progress=False)
    assert (fitted.predictor._economy.tiers[0].near < 128) == small
    coords, found = frame[["x", "y"]].to_numpy(), fitted.predict(sites, latent=True)
    across = reference.matern(coords, sites.to_numpy(), 1.0, 0.15, 0.5)
    matrix = reference.matern(coords, coords, 1.0, 0.15, 0.5) + nugget * np.eye(len(coords))
    gain = np.linalg.solve(matrix, across)
    variance = 1 - np.sum(gain * across, axis=0)
    assert np.mean((found["mean"] - frame["z"].to_numpy() @ gain) ** 2 / variance) < (
        0.004 if small else 0.03
    )
    np.testing.assert_allclose(found["sd"] ** 2, variance, rtol=0.04)


@pytest.mark.slow
def test_few_draws_stand_for_all_but_not_far_from_the_data(tmp_path):
    frame, sites = field(0.05)
    fitted = bsj.fit(frame, "x,y", "z", method="laplace", progress=False, out=tmp_path / "run")
    cheap, full = (fitted.predict(sites, parameter_draws=count) for count in (None, 64))
    assert len(fitted.predictor._economy.tiers[0].draws) <= 8
    assert np.mean(((cheap["mean"] - full["mean"]) / full["sd"]) ** 2) < 0.005
    np.testing.assert_allclose(cheap["sd"], full["sd"], rtol=0.06)
    pd.testing.assert_series_equal(cheap.iloc[-1], full.iloc[-1])
    pd.testing.assert_frame_equal(fitted.predict(sites[5:9]), cheap[5:9])

    def summary(*flags):
        code = "import sys, bigspatial_jax.cli.main as m; m.main(); print('jax' in sys.modules)"
        words = [sys.executable, "-c", code, "summary", tmp_path / "run", *flags]
        return subprocess.check_output(words, text=True).rsplit("\n", 2)[:2]

    quick = summary(), summary("--json")
    # A summary that no longer belongs to the run's files is not believed.
    with (tmp_path / "run/run.json").open("a") as manifest:
        manifest.write("\n")
    for (text, imported), slow in zip(quick, (summary(), summary("--json")), strict=True):
        assert (imported, slow) == ("False", [text, "True"])


def test_the_draws_that_stand_for_all_are_the_most_representative():
    """The fourth suits these pilots best by chance, but only the first is known to be central."""
    means = np.array([0.02, 0.3, -0.3, 0.0, 0.1, -0.1, 0.05, -0.07])[:, None] * np.ones(5)
    each = np.array([means, np.full(means.shape, 50.0), np.full(means.shape, 60.0)])
    assert economy._enough_draws(each) == [0]
    each[0, :2] = [[2.0], [-2.0]]
    each[0, 2:] = each[0, :2].repeat(3, axis=0)
    assert economy._enough_draws(each) == [0, 1]
