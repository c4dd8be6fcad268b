"""Conditional maps from a spectral prior draw, against the dense posterior."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bigspatial_jax as bsj
from bigspatial_jax.cli.main import main
from bigspatial_jax.posterior import predictive, prior_draws
from tests import monte_carlo as mc
from tests import reference

FIX = {"variance": 1.0, "range": 0.3, "nugget": 0.1}
SITES = pd.DataFrame(np.random.default_rng(0).random((12, 2)) * [0.3, 1.2], columns=["x", "y"])
SITES = SITES.assign(zone=np.repeat(["a", "b"], 6), area=np.arange(1.0, 13))
DRAWS = 12_000


@pytest.fixture(scope="module")
def known(frame):
    fitted = bsj.fit(frame[:40], "x,y", "z", isotropic=True, fix=FIX, progress=False)
    coords, new = frame[["x", "y"]].to_numpy()[:40], SITES[["x", "y"]].to_numpy()

    def kernel(a, b):
        return reference.matern(a, b, 1.0, 0.3, 0.5)

    ones = np.ones((40, 1)), np.ones((12, 1))
    return fitted, *reference.krige(kernel, 0.1, coords, frame["z"].to_numpy()[:40], new, *ones)


@pytest.mark.statistical
def test_draws_have_the_dense_mean_and_covariance(known, monkeypatch):
    fitted, mean, covariance = known
    # So that the draws come in several rounds.
    monkeypatch.setattr(predictive, "_MOST_VALUES", 52 * DRAWS // 3)
    draws = fitted.sample(SITES, DRAWS, latent=True, n_frequencies=64)
    assert len(np.unique(draws[:, 0])) == DRAWS
    mc.assert_covariance(draws, mean, covariance, resolution=0.11)


@pytest.mark.statistical
def test_regional_means_and_exceedances(known, monkeypatch):
    fitted, mean, covariance = known
    monkeypatch.setattr(predictive, "_MOST_VALUES", 52 * DRAWS // 3)
    threshold = float(mean.mean())
    chances = stats.norm.sf(threshold, mean, np.diag(covariance) ** 0.5)
    found = fitted.predict(SITES, latent=True, threshold=threshold)
    np.testing.assert_allclose(found["exceedance"], chances, atol=1e-5)
    options = {"weights": "area", "threshold": threshold, "draws": DRAWS, "n_frequencies": 64}
    for zone, row in fitted.aggregate(SITES, "zone", **options).iterrows():
        weights = (SITES["area"] * (SITES["zone"] == zone)).to_numpy(copy=True)
        weights /= weights.sum()
        average = stats.norm(weights @ mean, (weights @ covariance @ weights) ** 0.5)
        expected = [average.mean(), average.std(), *average.ppf([0.025, 0.975])]
        # The errors of a normal's mean, sd and outer quantiles, with room for some kurtosis.
        errors = average.std() * np.array([1, 1, 3, 3]) / DRAWS**0.5
        found = row[["mean", "sd", "lower", "upper"]].to_numpy(float)
        mc.assert_normal(found, expected, errors, resolution=0.15 * average.std())
        # A share's sd is at most a half.
        expected = average.sf(threshold), weights @ chances
        found = row[["exceedance", "share"]].to_numpy(float)
        mc.assert_normal(found, expected, 0.5 / DRAWS**0.5, resolution=0.02)


@pytest.mark.statistical
@pytest.mark.slow
def test_many_sites_get_waves_only_where_enough_of_them_are_left(frame, monkeypatch):
    monkeypatch.setattr(prior_draws, "_MANY_SITES", 5)
    waves, used = prior_draws.draw_fields, []
    monkeypatch.setattr(
        prior_draws, "draw_fields", lambda *a, **k: used.append(1) or waves(*a, **k)
    )
    for length, spectral in ((0.1, True), (30.0, False)):
        covariance = bsj.Matern(1.0, length) * bsj.SquaredExponential(1.0, 50.0)
        fix = {"left.range": length, "right.range": 50, "left.variance": 1, "right.variance": 1}
        options = {"fix": fix | {"nugget": 1e-3}, "block_size": 8, "progress": False}
        fitted = bsj.fit(frame, "x,y", "z", covariance=covariance, **options)
        used.clear()
        draws, expected = fitted.sample(SITES, 800, latent=True), fitted.predict(SITES, latent=True)
        assert bool(used) == spectral
        standard = (draws - expected["mean"].to_numpy()) / expected["sd"].to_numpy()
        mc.assert_mean(np.mean(np.abs(standard) < 1.96, axis=1), 0.95, resolution=0.03)
    with pytest.warns(bsj.ConvergenceWarning, match="Raise n_frequencies"):
        fitted.sample(SITES, 400, n_frequencies=1000)


@pytest.mark.statistical
def test_the_commands_and_bad_input(known, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    known[0].save("run")
    SITES.to_csv("sites.csv", index=False)
    assert main(["aggregate", "run", "sites.csv", "--by", "zone", "--out", "zones.csv"]) == 0
    found = pd.read_csv("zones.csv", index_col="region")
    pd.testing.assert_frame_equal(found, known[0].aggregate(SITES, "zone"), check_index_type=False)
    assert main(["simulate", "sites.csv", "--like", "run", "--out", "z.csv", "--draws", "999"]) == 0
    squares = pd.read_csv("z.csv").filter(like="z_").to_numpy() ** 2
    mc.assert_mean(squares.mean(axis=0), 1.1, resolution=0.17)
    for options, message in (
        ({"weights": "x", "threshold": np.nan}, "finite number"),
        ({"by": "county"}, "no column 'county'"),
        ({"by": "zone", "weights": "none"}, "region 'a' are all zero"),
    ):
        with pytest.raises(bsj.InputError, match=message):
            known[0].aggregate(SITES.assign(none=0), **options)
