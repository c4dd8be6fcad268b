"""The likelihood, updated knot by knot, against a dense reference."""

from functools import partial
from types import SimpleNamespace

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bigspatial_jax.knots.basis import KnotBasis
from bigspatial_jax.knots.residuals import NoiseAlone
from bigspatial_jax.knots.sampler import swept
from bigspatial_jax.knots.sweep import Knots
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior.problem import Problem
from tests import reference

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.random((75, 3)), columns=["x", "y", "z"])
VALUES = {"variance": np.array(1.3), "range": np.array(0.3), "nugget": np.array(0.05)}
KERNEL = partial(reference.matern, variance=1.3, range_=0.3, smoothness=1.5)
# The slot, whether its knot is deleted, and whether one is added. It passes no knots and the cap.
WALK = [(2, 0, 1), (0, 1, 1), (1, 1, 0), (3, 0, 1), (1, 0, 1), (2, 1, 1)]
WALK += [(0, 1, 0), (3, 1, 0), (2, 1, 0), (1, 1, 0), (3, 0, 1), (0, 0, 1), (3, 1, 1)]
APPROXIMATIONS = {
    "blocks": {"block_size": 16, "neighbors": 0},
    "neighbours": {"block_size": 4, "neighbors": 6},
    "pp": {"approx": "pp"},
    "mpp": {"approx": "mpp"},
    "taper": {"taper": 0.3},
}

begun = eqx.filter_jit(KnotBasis.at)
moved = eqx.filter_jit(lambda basis, *move: basis.accepted(basis.proposed(*move)))


def walk(frame, **options):
    """The plan; then at each step the knots, and the updated likelihood."""
    chosen = {"isotropic": True, "smoothness": 1.5, "priors": {"intercept": "Normal(0, 2)"}}
    problem = Problem.pose(
        frame, Options("x,y", "z", knots="random", max_knots=4, **chosen | options)
    )
    model, rng = problem.model(problem.prepare()), np.random.default_rng(1)
    unit, alive = rng.random((4, 2)), np.arange(4) < 2
    basis = begun(model, VALUES | {"knots": unit.copy(), "n_knots": np.array(2)})
    for slot, deleting, adding in WALK:
        assert alive[slot] == deleting
        unit[slot], alive[slot] = rng.random(2), adding
        basis = moved(basis, *map(np.array, (slot, bool(deleting), bool(adding), unit[slot])))
        yield model.plan, np.asarray(problem.knot_prior.positions(unit[alive])), basis.log_density


@pytest.mark.parametrize("options", APPROXIMATIONS.values(), ids=APPROXIMATIONS)
def test_each_update_equals_the_dense_likelihood(options):
    sites = FRAME[["x", "y"]].to_numpy()
    for plan, knots, found in walk(FRAME, **options):
        if plan.taper is None:
            now = SimpleNamespace(
                coords=sites, knots=knots, residual=plan.residual, layout=plan.layout
            )
            smooth, _, rough = reference.split(KERNEL, 0.05, now)
        else:
            smooth, rough = reference.tapered(KERNEL, knots, 0.3)(sites, sites), 0.05 * np.eye(75)
        expected = stats.multivariate_normal(cov=smooth + rough + 4).logpdf(FRAME["z"])
        assert found == pytest.approx(expected, abs=1e-5)


def test_repeated_sites_and_known_errors_are_exact():
    frame = pd.concat([FRAME[:40], FRAME[:9].assign(z=RNG.random(9))]).assign(sd=RNG.random(49))
    sites = frame[["x", "y"]].to_numpy()
    for _, knots, found in walk(frame, approx="pp", noise_sd="sd"):
        matrix = reference.low_rank(KERNEL, knots, sites, sites) + np.diag(0.05 + frame["sd"] ** 2)
        expected = stats.multivariate_normal(cov=matrix + 4).logpdf(frame["z"])
        assert found == pytest.approx(expected, abs=1e-5)


def test_a_sweep_that_has_drifted_is_thrown_away(monkeypatch):
    options = {"isotropic": True, "approx": "pp", "knots": "random", "max_knots": 4}
    problem = Problem.pose(FRAME, Options("x,y", "z", **options))
    model = problem.model(problem.prepare())
    start = Knots.anywhere(*problem.knot_prior.start())
    true = NoiseAlone.gram
    for error, drifted in ((1.0, False), (0.8, True)):
        monkeypatch.setattr(
            NoiseAlone, "gram", lambda s, *a, e=error: true(NoiseAlone(e * s.noise), *a)
        )
        sweep = eqx.filter_jit(lambda: swept(jax.random.key(0), model, VALUES, start, 30, False))
        end, statistics, _ = sweep()
        assert statistics["knots_drifted"] == drifted == np.array_equal(end.places, start.places)
