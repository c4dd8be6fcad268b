"""Whole fits with random knots, against quadrature over their places."""

import itertools

import equinox as eqx
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import bigspatial_jax as bsj
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior.knot_prior import KnotPrior
from bigspatial_jax.posterior.problem import Problem
from tests import monte_carlo as mc
from tests import reference
from tests.support import Growing

X = np.linspace(0, 1, 9)
TINY = pd.DataFrame({"x": X, "z": 1.3 * np.sin(5 * X)})
SETTINGS = {
    "approx": "pp",
    "knots": "random",
    "max_knots": 2,
    "smoothness": 1.5,
    "priors": {"n_knots": "Poisson(0.3)", "variance": "Uniform(0.2, 4)"},
    "fix": {"range": 0.3, "nugget": 0.4, "intercept": 0.0},
    "progress": False,
}


def quadrature():
    """Posterior means: each count's indicator, the variance, the field at 0.3, the knots' sum."""
    nodes, variances = -0.02 + 1.04 * (np.arange(40) + 0.5) / 40, np.arange(0.25, 4, 0.1)
    sites, y, total = np.r_[X, 0.3][:, None], TINY["z"].to_numpy(), 0
    for count in range(3):
        for places in itertools.product(nodes, repeat=count):
            # Offset, so that no two knots coincide.
            knots = np.reshape(places, (-1, 1)) + 1e-3 * np.arange(count)[:, None]
            unit = reference.low_rank(
                lambda a, b: reference.matern(a, b, 1, 0.3, 1.5), knots, sites, sites
            )
            data = variances[:, None, None] * unit[:9, :9] + 0.4 * np.eye(9)
            solved = np.linalg.solve(data, y)
            mass = np.exp(-0.5 * (solved @ y + np.linalg.slogdet(data)[1]))
            mass *= stats.poisson.pmf(count, 0.3) / len(nodes) ** count
            seen = [*np.eye(3)[count], variances, variances * (solved @ unit[9, :9]), knots.sum()]
            total += np.array([np.sum(mass * value) for value in seen])
    return total / total[:3].sum()


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    out = tmp_path_factory.mktemp("knots") / "run"
    with pytest.warns(bsj.ConvergenceWarning, match="4 of 4 chains reached the cap of 2 knots"):
        return bsj.fit(TINY, "x", "z", draws=1500, out=out, **SETTINGS), out


@pytest.mark.statistical
def test_knots_and_parameters_together_match_quadrature(tiny):
    fitted, expected = tiny[0], quadrature()
    assert expected[:3].min() > 0.04
    values = fitted.result.values
    counts, places = (
        values["n_knots"],
        np.asarray(fitted.problem.knot_prior.positions(values["knots"])),
    )
    summed = np.sum(places[..., 0] * (np.arange(2) < counts[..., None]), axis=-1)
    traces = [*(1.0 * (counts == k) for k in range(3)), values["variance"], summed]
    traces = mc.pooled(np.stack(traces, axis=-1))
    mc.assert_mean(traces, expected[[0, 1, 2, 3, 5]], resolution=0.13 * traces.std(axis=0))
    found = fitted.predict(pd.DataFrame({"x": [0.3]}), latent=True, parameter_draws=1000)
    # The mean varies between the draws by less than the predictive sd.
    mc.assert_normal(found["mean"][0], expected[4], found["sd"][0] / 1000**0.5, resolution=0.07)


def test_a_saved_run_keeps_its_knots_and_maps_them(tiny):
    with pytest.warns(bsj.ConvergenceWarning, match="cap"):
        loaded = bsj.load(tiny[1])
    pd.testing.assert_frame_equal(loaded.predict(TINY), tiny[0].predict(TINY))
    grid = pd.DataFrame({"x": np.arange(-0.2, 1.2, 0.002)})
    total = loaded.local_parameters(grid)["knot_intensity"].sum() * 0.002
    assert total == pytest.approx(loaded.summary().loc["n_knots", "mean"], rel=0.02)
    assert [axis.get_title() for axis in loaded.local_maps().axes] == ["knot_intensity"]


@pytest.mark.filterwarnings("ignore::bigspatial_jax.ConvergenceWarning")
@pytest.mark.slow
def test_knots_alone_can_move_with_all_else_fixed():
    fix = SETTINGS["fix"] | {"variance": 1.0, "n_knots": 1}
    fitted = bsj.fit(TINY, "x", "z", draws=50, **SETTINGS | {"fix": fix, "priors": {}})
    assert (fitted.result.values["n_knots"] == 1).all()
    assert len(np.unique(fitted.result.values["knots"][:, :, 0])) > 100


@pytest.mark.parametrize(
    "options",
    [
        {"regions": "soil", "block_size": 16, "neighbors": 0},
        {
            "model": "varying",
            "vary_with": "elevation",
            "lonlat": True,
            "block_size": 8,
            "neighbors": 8,
        },
        {"covariance": Growing(1.0, 0.2, 0.5), "approx": "mpp"},
    ],
    ids=["regions", "varying on the sphere", "a user's"],
)
def test_padding_changes_nothing_under_any_covariance(frame, options):
    def posed(**knots):
        return Problem.pose(frame, Options(coords="x,y", response="z", **options, **knots))

    random = posed(knots="random", max_knots=8)
    unit = np.random.default_rng(0).random((8, 2))
    places = np.asarray(random.knot_prior.positions(unit[:5]))
    if random.options.lonlat:
        places = np.degrees(
            np.c_[np.arctan2(places[:, 1], places[:, 0]), np.arcsin(places[:, 2] / 6371)]
        )
    fixed = posed(knots=places)
    position = (
        np.asarray(fixed.space.unconstrain(fixed.covariance.guesses(fixed.data.scales())[0])) + 0.3
    )
    models = (
        random.model(random.prepare()).with_knots(unit, np.asarray(5)),
        fixed.model(fixed.prepare()),
    )
    found, expected = (float(evaluate(model, position)) for model in models)
    assert found == pytest.approx(expected, rel=1e-9)


evaluate = eqx.filter_jit(lambda model, position: model(position)[0])


@pytest.mark.statistical
def test_knots_on_the_globe_are_uniform_by_area():
    rng = np.random.default_rng(0)
    sites = bsj.lonlat_to_cartesian(rng.uniform([-180, -90], [180, 90], (500, 2)))
    prior = KnotPrior.around(sites, True, dist.Poisson(1.0), 4)
    for axis in np.asarray(prior.positions(rng.random((6000, 2)))).T:
        assert stats.kstest(axis, stats.uniform(-6371, 2 * 6371).cdf).pvalue > mc.FALSE_ALARMS


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "laplace"}, "need method mcmc"),
        ({"approx": "exact"}, "has no knots"),
        ({"knot_design": "lattice"}, "place themselves"),
        ({"knots": 5, "max_knots": 9}, "for random knots"),
        ({"priors": {"n_knots": "Gamma(2, 1)"}}, "must be discrete"),
        ({"priors": {"n_knots": "DiscreteUniform(60, 70)"}}, "no count up to max_knots"),
        ({"fix": {"n_knots": 2.5}}, "whole number"),
        ({"taper": 0.1, "neighbors": 4}, "either tapered or blocked"),
        ({"approx": "taper"}, "needs the taper's length"),
    ],
)
def test_bad_options_are_named(frame, options, message):
    with pytest.raises(bsj.InputError, match=message):
        Problem.pose(frame, Options(coords="x,y", response="z", **{"knots": "random"} | options))
