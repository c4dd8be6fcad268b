"""A few wild sites draw no stripe, and real anisotropy is still found."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bigspatial_jax as bsj
from bigspatial_jax.models.stationary.hot_spots import FlatTopped
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Problem
from tests.support import gaussian_field

CENTRE = np.array([0.3, 0.4])


def hot_spots(n, seed, peaks=(1000.0, 1400.0), unit=1.0):
    """A background of 100, and two peaks about one spacing apart, each seen by one station."""
    rng = np.random.default_rng(seed)
    turn = rng.uniform(0, np.pi)
    step = 0.6 * np.array([np.cos(turn), np.sin(turn)]) / np.sqrt(n)
    coords = np.r_[[CENTRE - step, CENTRE + step], rng.random((n - 2, 2))]
    z = 100 + gaussian_field(rng, coords, variance=150.0, nugget=60.0)
    z[: len(peaks)] += peaks
    return pd.DataFrame(unit * coords, columns=["x", "y"]).assign(z=z)


def prior_of(frame, name="log_stretch", coords="x,y", **options):
    return Problem.pose(frame, Options(coords, "z", **options)).space.priors[name]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.filterwarnings("ignore::bigspatial_jax.DataWarning")
@pytest.mark.parametrize(
    ("n", "seed", "peaks", "unit"),
    [
        (120, 0, (1000.0, 1400.0), 1.0),
        slow(60, 2, (1000.0, 1000.0), 1e5),
        slow(400, 3, (900.0, 1000.0), 300.0),
        slow(400, 4, (-500.0, -700.0), 1e-2),
    ],
)
def test_two_hot_spots_draw_no_stripe(n, seed, peaks, unit, tmp_path):
    frame = hot_spots(n, seed, peaks, unit)
    bsj.fit(frame, "x,y", "z", method="laplace", progress=False, out=tmp_path / "run")
    fit, places = bsj.load(tmp_path / "run"), np.random.default_rng(0).random((3000, 2))
    far = unit * places[np.linalg.norm(places - CENTRE, axis=1) > 3 / np.sqrt(n)]
    found = fit.predict(pd.DataFrame(far, columns=["x", "y"]))["mean"]
    assert fit.summary().loc["anisotropy", "upper"] < 10
    assert np.abs(found - 100).max() < 0.2 * np.abs(peaks).max()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bigspatial_jax.DataWarning")
def test_a_direction_that_many_sites_show_survives_a_skewed_response():
    rng = np.random.default_rng(0)
    coords = rng.random((700, 2))
    z = np.exp(gaussian_field(rng, coords * [1, 8], variance=0.7, range_=0.5, nugget=0.01))
    frame = pd.DataFrame(coords, columns=["x", "y"]).assign(z=z)
    assert isinstance(prior_of(frame), FlatTopped)
    fit = bsj.fit(frame, "x,y", "z", method="map", progress=False)
    assert fit.summary().loc["anisotropy", "mean"] > 4


@pytest.mark.filterwarnings("ignore::bigspatial_jax.DataWarning")
def test_every_form_of_anisotropy_and_family_resists_wild_sites_and_only_those():
    rng = np.random.default_rng(0)
    for peaks in ((), (1000.0, 1400.0)):
        frame = hot_spots(150, 0, peaks).assign(depth=rng.random(150))
        priors = [
            prior_of(frame),
            prior_of(frame, coords="x,y,depth"),
            prior_of(frame.assign(y=1e3 * frame["y"])),
            prior_of(frame, lonlat=True),
            prior_of(frame.assign(z=rng.poisson(frame["z"])), family="poisson"),
        ]
        assert [isinstance(each, FlatTopped) for each in priors] == [bool(peaks)] * 5
        globe = frame.assign(x=360 * frame["x"], y=160 * frame["y"] - 80)
        assert (prior_of(globe, "anisotropy", lonlat=True).scale < 0.5) == bool(peaks)
    rare = frame.assign(z=1 * (rng.random(150) < 0.03))
    assert not isinstance(prior_of(rare, family="binomial"), FlatTopped)


@pytest.mark.statistical
@pytest.mark.parametrize("size", [2, 5])
def test_the_priors_density_integrates_to_one_and_its_draws_follow_it(size):
    scale, radii = np.linspace(0.5, 2, size), np.linspace(0, 6, 3001)
    prior = FlatTopped(6.0, scale)
    density = np.exp(prior.log_prob(radii[:, None] * scale * np.eye(size)[0])) * scale.prod()
    sphere = {2: 2 * np.pi, 5: 8 * np.pi**2 / 3}[size]
    below = integrate.cumulative_trapezoid(sphere * radii ** (size - 1) * density, radii, initial=0)
    np.testing.assert_allclose(below[-1], 1, atol=1e-5)
    drawn = np.linalg.norm(prior.sample(jax.random.key(0), (4000,)) / scale, axis=1)
    assert stats.kstest(drawn, lambda r: np.interp(r, radii, below)).pvalue > 1e-3
