"""Vertices of contour lines give intervals that hold the ground between the lines."""

import numpy as np
import pandas as pd
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Problem
from bigspatial_jax.posterior.priors import bounds
from tests.support import simulated_frame

contourpy = pytest.importorskip("contourpy")
pytestmark = pytest.mark.filterwarnings("ignore::bigspatial_jax.DataWarning")


def terrain(seed, side=1000.0, interval=20.0, cells=40):
    """Give the vertices of a Matérn surface's contours, and its true heights at random places."""
    rng = np.random.default_rng(seed)
    waves = rng.standard_normal((600, 2)) / np.sqrt(rng.chisquare(5, (600, 1)) / 5) / (0.4 * side)
    phases, axis = rng.uniform(0, 2 * np.pi, 600), np.linspace(0, side, cells + 1)

    def height(places):
        return interval * (10 + 1.25 * np.cos(places @ waves.T + phases).sum(axis=-1) / 300**0.5)

    lines = contourpy.contour_generator(axis, axis, height(np.stack(np.meshgrid(axis, axis), -1)))
    levels = interval * np.arange(20)
    vertices = [np.c_[line, [level] * len(line)] for level in levels for line in lines.lines(level)]
    places = side * rng.random((300, 2))
    tables = np.vstack(vertices), np.c_[places, height(places)]
    return [pd.DataFrame(each, columns=["x", "y", "z"]) for each in tables]


def least_nugget(frame, **options):
    return bounds(Problem.pose(frame, Options("x,y", "z", **options)).space.priors["nugget"])[0]


@pytest.mark.parametrize(
    "options", [{}, {"model": "varying"}, {"model": "treed", "min_sites": 10}], ids=str
)
def test_the_nugget_of_contours_is_bounded_by_their_interval(options):
    assert least_nugget(terrain(1, interval=5.0)[0], **options) == pytest.approx(0.1**2)


def test_other_rows_and_a_users_own_prior_have_no_such_bound():
    frame = simulated_frame()
    assert least_nugget(frame) == least_nugget(frame.round({"z": 0})) == 0
    assert least_nugget(terrain(1)[0], priors={"nugget": "Gamma(1, 1)"}) == 0


@pytest.mark.slow
def test_intervals_between_contours_hold_the_true_heights_and_the_means_stay_good():
    options, coverage, excess = {"method": "map", "progress": False}, [], []
    for given in ((1,), (2, 50.0, 0.5, 50), (3, 3e4, 100.0, 30)):
        train, test = terrain(*given)
        fit = bsj.fit(train, "x,y", "z", **options)
        assert not any("too wide" in each for each in fit.warnings)
        plain = bsj.fit(train, "x,y", "z", priors={"nugget": "Gamma(0.5, 1e-3)"}, **options)
        coverage.append(fit.score(test)["coverage"])
        excess.append(fit.score(test)["rmse"] / plain.score(test)["rmse"])
    assert min(coverage) >= 0.88
    assert np.mean(excess) < 1.15


def test_rain_with_zeros_and_an_indicator_are_no_contours():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((400, 2)), columns=["x", "y"])
    wet = np.sin(9 * frame["x"]) + np.cos(7 * frame["y"]) + rng.normal(-0.4, 0.1, 400)
    for values in (wet.clip(0).round(1), 1.0 * (wet > 0)):
        assert least_nugget(frame.assign(z=values), smoothness=0.5) == 0
