"""A spline in a skewed column bends where the rows are."""

import numpy as np
import pandas as pd
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.terms.linear import Linear
from bigspatial_jax.terms.spline import Spline


def learnt(x):
    return Spline.learn(pd.DataFrame({"a": x}), Linear("a"))


def smoothed(spline, x, z, noise, new):
    """Give the posterior mean under the spline's prior, at its most likely sd."""
    straight, curves = np.c_[np.ones(len(x)), x / x.std()], spline.at(x)
    fits = []
    for sd in np.geomspace(1e-3, 10, 25):
        basis = np.c_[1e3 * straight, sd * curves]
        precision = basis.T @ basis / noise**2 + np.eye(basis.shape[1])
        weights = np.linalg.solve(precision, basis.T @ z / noise**2)
        misfit = np.sum((z - basis @ weights) ** 2) / noise**2 + weights @ weights
        at = np.c_[1e3 * np.ones(len(new)), 1e3 * new / x.std(), sd * spline.at(new)]
        fits.append((misfit + np.linalg.slogdet(precision)[1], at @ weights))
    return min(fits, key=lambda fit: fit[0])[1]


SHAPES = {
    "logarithm": (lambda u: np.exp(3 + 2 * u), np.log),
    "tiny units": (lambda u: 1e-9 * np.exp(3 * u), np.log),
    "with zeros": (lambda u: np.maximum(np.exp(2 * u) - 0.3, 0), lambda x: np.log(x + 0.3)),
    "left tail": (lambda u: 50 - np.exp(2 * u), lambda x: np.log(50 - x)),
    "both tails": (lambda u: np.sinh(3 * u), np.arcsinh),
    "a hump": (lambda u: np.exp(2 * u), lambda x: 2 * np.sin(np.log(x))),
    "straight": (lambda u: np.exp(2 * u), lambda x: x / 20),
}


@pytest.mark.parametrize(("column", "effect"), SHAPES.values(), ids=SHAPES)
def test_an_effect_of_a_skewed_column_is_found_as_well_as_a_dozen_coefficients_allow(
    column, effect
):
    rng, n, noise = np.random.default_rng(0), 400, 0.3
    x = column(rng.standard_normal(n))
    found = smoothed(learnt(x), x, effect(x) + rng.normal(0, noise, n), noise, x)
    # Without any shrinkage or bias, the squared errors would add up to a χ² of 13 degrees.
    assert np.sum((found - effect(x)) ** 2) / noise**2 < 13 + 4 * np.sqrt(26)


def test_an_ordinary_column_is_not_warped():
    rng = np.random.default_rng(0)
    for x in (rng.random(200), rng.normal(size=200), rng.gamma(3, size=200), np.arange(5.0)):
        assert learnt(x).warp is None


def test_a_saved_fit_predicts_the_logarithm_and_lists_it_where_the_rows_are(tmp_path):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.random((200, 2)), columns=["x", "y"])
    frame["area"] = np.exp(rng.normal(3, 2, 200))
    frame["z"] = np.log(frame["area"]) + rng.normal(0, 0.1, 200)
    fix = {"variance": 1e-6, "range": 0.1, "nugget": 0.01, "bend_area": 2.0}
    options = {"splines": "area", "isotropic": True, "fix": fix, "progress": False}
    bsj.fit(frame, "x,y", "z", out=tmp_path / "run", **options)
    fit = bsj.load(tmp_path / "run")
    found = fit.predict(frame, latent=True)
    assert np.abs((found["mean"] - np.log(frame["area"])) / found["sd"]).max() < 4
    assert np.mean(fit.effects()["value"] < frame["area"].median()) > 0.25
