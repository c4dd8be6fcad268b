"""Spectral fields against covariances that are written out in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import bigspatial_jax as bsj
from bigspatial_jax.cli.main import main
from bigspatial_jax.spectral.cosine import cos_turns
from bigspatial_jax.spectral.fields import draw_fields
from tests import monte_carlo as mc
from tests import reference

KEY, DRAWS = jax.random.key(0), 20_000


def star(dimension):
    """The origin, and points along an axis and along both kinds of diagonal."""
    directions = [np.eye(dimension)[0], np.ones(dimension), (-1.0) ** np.arange(dimension)]
    return np.array([np.zeros(dimension), *(t * d for d in directions for t in (0.03, 0.2, 0.5))])


def assert_covariance(fields, expected):
    mc.assert_covariance(fields, 0.0, expected, resolution=0.09)


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("dimension", "smoothness"), [(1, 0.5), (2, 0.5), (3, 1.5), (2, 0.05), (3, 0.8)]
)
def test_matern_fields_have_its_covariance_along_axes_and_diagonals(dimension, smoothness):
    sites = 1000 + star(dimension)
    fields = bsj.simulate(KEY, bsj.Matern(2.0, 0.4, smoothness), sites, 13, draws=DRAWS)
    assert_covariance(fields, reference.matern(sites, sites, 2.0, 0.4, smoothness))


@pytest.mark.statistical
def test_sums_products_and_anisotropy_and_the_stratified_waves():
    sites, turn = star(2), np.array([[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]])
    stretched = bsj.Anisotropic(bsj.SquaredExponential(0.5, 0.3), [2.0, 0.5], 0.5)
    covariance = (bsj.PoweredExponential(1.0, 0.5, 0.7) + stretched) * bsj.Matern(1.5, 1.0)
    mapped, apart = sites @ turn / [2.0, 0.5], cdist(sites, sites)
    smooth = 0.5 * np.exp(-0.5 * cdist(mapped, mapped) ** 2 / 0.09)
    expected = (np.exp(-((apart / 0.5) ** 0.7)) + smooth) * 1.5 * np.exp(-apart)
    keys = jax.random.split(KEY, DRAWS)
    assert_covariance(draw_fields(keys, covariance, jnp.asarray(sites), 4, 1, True), expected)


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("kind", "profile"),
    [
        (bsj.GaussianBasis, lambda t: np.exp(-(t**2))),
        (bsj.ExponentialBasis, lambda t: np.exp(-t)),
        (bsj.BisquareBasis, lambda t: np.where(t < 1, (1 - t**2) ** 2, 0)),
    ],
)
def test_an_expansion_on_the_sphere(kind, profile):
    sites, weights = bsj.lonlat_to_cartesian(60 * star(2)), np.array([[3e3, -2e3], [0, 4e3]])
    widths = np.array([2e3, 4e3])
    covariance = bsj.DimensionExpansion(bsj.Matern(1.0, 3e3), weights, kind(sites[[0, 5]], widths))
    expanded = np.c_[sites, profile(cdist(sites, sites[[0, 5]]) / widths) @ weights.T]
    expected = reference.matern(expanded, expanded, 1.0, 3e3, 0.5)
    np.testing.assert_allclose(covariance.matrix(sites), expected, atol=1e-12)
    assert_covariance(bsj.simulate(KEY, covariance, sites, 8, draws=DRAWS), expected)


@given(st.floats(-1, 1), st.integers(-(2**40), 2**40))
def test_the_cosine_is_accurate_however_many_turns_there_are(fraction, whole):
    turns = whole + fraction
    assert float(cos_turns(turns)) == pytest.approx(np.cos(2 * np.pi * (turns - whole)), abs=1e-11)


def test_a_key_is_one_field_across_tiles_devices_and_transformations():
    sites, covariance = np.random.default_rng(0).random((9001, 2)), bsj.Matern(1.0, 0.1, 1.5)
    whole = bsj.simulate(KEY, covariance, sites)
    assert whole.shape == (9001,)
    keys = jnp.stack([KEY, jax.random.key(1)])
    parts = jax.jit(jax.vmap(lambda key, s: bsj.simulate(key, covariance, s), (0, None)))(
        keys, sites[-50:]
    )
    np.testing.assert_allclose(parts[0], whole[-50:], atol=1e-9)
    assert np.abs(parts[1] - parts[0]).mean() > 0.3


class Cosine(bsj.AbstractCovariance):
    def pair(self, a, b):
        return 3 * jnp.cos(5 * (a - b)[0])

    def frequencies(self, key, count, dimension):
        return jnp.full((count, dimension), 5.0)


@pytest.mark.statistical
def test_a_users_spectrum_is_used_and_a_missing_one_is_named():
    line = star(1)[:, 0]
    fields = bsj.simulate(KEY, Cosine(), line, 8, draws=DRAWS)
    assert_covariance(fields, 3 * np.cos(5 * (line - line[:, None])))
    with pytest.raises(bsj.InputError, match="NonstationaryMatern has no known spectral density"):
        bsj.simulate(KEY, bsj.NonstationaryMatern(1.0, np.eye(1)), line)
    with pytest.raises(bsj.InputError, match="index 1 are missing"):
        bsj.simulate(KEY, Cosine(), [0.0, np.nan])
    with pytest.raises(bsj.InputError, match="random key"):
        bsj.simulate(0, Cosine(), line)


@pytest.mark.statistical
def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sites = star(2)
    pd.DataFrame({"e": sites[:, 0], "n": sites[:, 1], "id": "007"}).to_csv("sites.csv", index=False)
    words = "simulate sites.csv --coords e,n --out z.csv --n-frequencies 8 --draws 15000"
    assert (
        main(
            [
                *words.split(),
                *["--range", "0.3", "--anisotropy", "4", "--angle", "45", "--nugget", "0.2"],
            ]
        )
        == 0
    )
    found = pd.read_csv("z.csv", dtype={"id": str})
    assert (found["id"] == "007").all()
    mapped = sites @ np.array([[0.5, -2], [0.5, 2]]) / 2**0.5
    expected = np.exp(-cdist(mapped, mapped) / 0.3) + 0.2 * np.eye(10)
    assert_covariance(found.filter(like="z_").to_numpy().T, expected)
    assert main(words.split()) == 1
    assert "Give the range" in capsys.readouterr().err
    assert main(["simulate", "--random", "50", "--lonlat", "--range", "900", "--out", "z.csv"]) == 0
    assert list(pd.read_csv("z.csv")) == ["lon", "lat", "z"]
