"""The treed likelihood, updated move by move, against a dense reference."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bigspatial_jax.approximation import tuning
from bigspatial_jax.knots.basis import KnotBasis
from bigspatial_jax.models.treed import target as tree_targets
from bigspatial_jax.models.treed.guide import Partition
from bigspatial_jax.models.treed.notation import to_arrays
from bigspatial_jax.models.treed.scheme import tree_target
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior.problem import Problem
from tests import reference

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.random((160, 3)), columns=["x", "y", "z"])
# Each region's log nugget, range and variance.
OWN = np.log(RNG.uniform([0.05, 0.1, 0.5], [0.3, 0.4, 2.0], (4, 3)))
NO_TREND = jnp.zeros(0)

update = eqx.filter_jit(lambda target, *given: target.log_likelihood(*given))


def target_of(frame=FRAME, **options):
    fixed = {"model": "treed", "isotropic": True, "max_depth": 2, "fix": {"intercept": 0}}
    fixed["leaves"] = "joint"
    problem = Problem.pose(frame, Options("x,y", "z", min_sites=5, **fixed | options))
    return tree_target(problem, problem.model(problem.prepare()))


def partition(x=0.5, y=0.6, own=OWN, shared=()):
    tree = to_arrays((0, x, None, None if y is None else (1, y, None, None)), 2)
    return jax.tree.map(jnp.asarray, Partition(tree, own, np.array(shared, dtype=float)))


def with_regions(sites, x=0.5, y=0.6):
    above = False if y is None else sites[:, 1] > y
    return np.c_[sites, (sites[:, 0] > x) * (1 + above)]


def dense(x, y, own, separate):
    """The kernel and the nugget of `partition`, as functions of sites."""
    labelled = functools.partial(with_regions, x=x, y=y)

    def kernel(a, b):
        a, b, (_, ranges, variances) = labelled(a), labelled(b), np.exp(own).T
        knitted = reference.paciorek(a, b, variances, ranges[:, None, None] ** 2 * np.eye(2), 0.5)
        return knitted * (a[:, 2:] == b[:, 2]) if separate else knitted

    return kernel, lambda sites: np.exp(own[labelled(sites)[:, 2].astype(int), 0])


BUMPED = OWN + np.array([[0.0], [0.2], [0.0], [0.0]])
WALK = [
    (0.5, 0.6, OWN),
    (0.5, 0.6, BUMPED),
    (0.5, 0.3, BUMPED),
    (0.4, None, BUMPED),
    (0.4, 0.5, OWN),
]
APPROXIMATIONS = {
    "neighbours, lane-wise": ("joint", {"block_size": 2, "neighbors": 4}),
    "neighbours": ("separate", {"block_size": 8, "neighbors": 12}),
    "knots and blocks": ("joint", {"knots": 12, "block_size": 16, "neighbors": 0}),
    "knots and neighbours": ("separate", {"knots": 12, "block_size": 8, "neighbors": 8}),
    "pp": ("separate", {"approx": "pp", "knots": 12}),
    "knots for each size of region": ("separate", {"knots": 40, "block_size": 16, "neighbors": 0}),
    "taper": ("separate", {"knots": 12, "taper": 0.3}),
}


@pytest.mark.parametrize(("leaves", "options"), APPROXIMATIONS.values(), ids=APPROXIMATIONS)
def test_each_update_equals_the_dense_likelihood(leaves, options, monkeypatch):
    monkeypatch.setattr(tuning, "_OFTEN_MIN_BLOCKS", 50)
    monkeypatch.setattr(tree_targets, "_MANY_BLOCKS", 50)
    target = target_of(leaves=leaves, **options)
    plan, sites, z = target.model.plan, FRAME[["x", "y"]].to_numpy(), FRAME["z"].to_numpy()
    workings = target.blank(partition(), NO_TREND)
    for step in WALK:
        found, workings = update(target, partition(*step), workings)
        kernel, nugget = dense(*step, leaves == "separate")
        if plan.taper is None:
            expected = reference.log_likelihood(kernel, nugget(sites), z, plan)
        else:
            matrix = reference.tapered(kernel, np.asarray(plan.knots), plan.taper)(sites, sites)
            expected = stats.multivariate_normal(cov=matrix + np.diag(nugget(sites))).logpdf(z)
        assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("leaves", ["separate", "joint"])
def test_random_knots_take_the_place_of_the_plans(leaves):
    target = target_of(leaves=leaves, approx="pp", knots="random", max_knots=9)
    unit, sites = np.random.default_rng(1).random((9, 2)), FRAME[["x", "y"]].to_numpy()
    knots = np.asarray(target.model.knot_prior.positions(unit[:6]))
    target = target.with_knots(jnp.asarray(unit), jnp.asarray(6))
    workings = target.blank(partition(), NO_TREND)
    for step in WALK:
        found, workings = update(target, partition(*step), workings)
        kernel, nugget = dense(*step, leaves == "separate")
        matrix = reference.low_rank(kernel, knots, sites, sites) + np.diag(nugget(sites))
        expected = stats.multivariate_normal(cov=matrix).logpdf(FRAME["z"])
        assert found == pytest.approx(expected, abs=1e-5)
    model, values = target.given(partition(*step), NO_TREND)
    assert eqx.filter_jit(KnotBasis.at)(model, values).log_density == pytest.approx(
        expected, abs=1e-5
    )


def test_on_the_globe_regions_computed_alone_equal_the_whole():
    frame = FRAME.assign(x=340 * FRAME["x"] - 170, y=160 * FRAME["y"] - 80)
    options = {"lonlat": True, "isotropic": False, "smoothness": "estimate"}
    target = target_of(frame, leaves="separate", approx="mpp", knots=12, **options)
    at = partition(0.0, 10.0, np.c_[RNG.normal(size=4), OWN + np.array([0, 9, 0])], [0.3])
    whole = eqx.filter_jit(lambda t: t.record(at)[0].log_density - t.log_prior(at))(target)
    assert update(target, at, target.blank(at, NO_TREND))[0] == pytest.approx(float(whole))


def test_repeats_known_errors_and_a_trend_are_exact():
    frame = pd.concat([FRAME[:60], FRAME[:9].assign(z=RNG.random(9))]).assign(sd=RNG.random(69))
    prior = {"intercept": "Normal(0, 2)"}
    target = target_of(frame, noise_sd="sd", fix={}, priors=prior)
    sites, (kernel, nugget) = frame[["x", "y"]].to_numpy(), dense(*WALK[0], False)
    matrix = kernel(sites, sites) + np.diag(nugget(sites) + frame["sd"] ** 2)
    found, _ = update(target, partition(), target.blank(partition(), jnp.array([0.3])))
    assert found == pytest.approx(stats.multivariate_normal(cov=matrix).logpdf(frame["z"] - 0.6))

    @eqx.filter_jit
    def marginal(target, at):
        return target.record(at)[0].log_density - target.log_prior(at)

    expected = stats.multivariate_normal(cov=matrix + 4).logpdf(frame["z"])
    assert marginal(target, partition()) == pytest.approx(expected)


def after_a_step_in_the_corner(name):
    """The target, and its terms: NaN where they were not computed again."""
    leaves, options = APPROXIMATIONS[name]
    target = target_of(leaves=leaves, **options)
    workings = update(target, partition(y=0.85), target.blank(partition(), NO_TREND))[1]
    marked = workings._replace(terms=jax.tree.map(lambda t: t * np.nan, workings.terms))
    own = OWN + np.array([[0.0], [0.0], [0.1], [0.0]])
    return target, update(target, partition(y=0.85, own=own), marked)[1].terms


def test_with_knots_a_move_computes_only_the_separate_regions_that_it_touches():
    terms = after_a_step_in_the_corner("knots and neighbours")[1]
    assert np.isfinite(terms[:3]).tolist() == [False, False, True]


def test_a_move_computes_only_the_blocks_that_it_touches():
    target, terms = after_a_step_in_the_corner("neighbours")
    redone = np.isfinite(terms.blocks)
    systems, corner = np.asarray(target.partial.systems), (FRAME["x"] > 0.5) & (FRAME["y"] > 0.85)
    np.testing.assert_array_equal(redone, (corner.to_numpy()[systems] & (systems >= 0)).any(axis=1))
    assert 0 < redone.mean() < 0.6


def test_too_few_sites_or_knots_have_no_likelihood():
    target = target_of(leaves="separate", approx="pp", knots=12, min_knots=2)
    workings = target.blank(partition(y=None), NO_TREND)
    knots = np.sort(np.asarray(target.model.plan.knots)[:, 0])
    found = [update(target, partition(x + 1e-6, None), workings)[0] for x in knots[:2]]
    assert np.isfinite(found).tolist() == [False, True]


def test_the_guides_prior_follows_the_units():
    cells = target_of(FRAME.assign(z=1e15 * FRAME["z"])).cells
    assert cells.prior_mean[2] == pytest.approx(np.log(1e30 * FRAME["z"].var(ddof=0)), abs=0.01)
    assert cells.prior_precision[2] == pytest.approx(1.5**-2, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("approx", ["auto", "pp", "mpp"])
def test_the_guide_has_the_slope_and_the_fisher_information(approx):
    frame, at = FRAME[:30], partition(shared=[-1.5])
    knots = None if approx == "auto" else FRAME[["x", "y"]][30:38].to_numpy()
    target = target_of(frame, smoothness="estimate", approx=approx, knots=knots)
    terms = eqx.filter_jit(lambda t: t.guide_terms(at, NO_TREND))(target)
    values = eqx.filter_jit(target.model.space.constrain)
    sites, z = frame[["x", "y"]].to_numpy(), frame["z"].to_numpy()
    sites = with_regions(sites)
    region = sites[:, 2].astype(int)

    def matrix(step):
        moved = Partition(at.tree, at.own + step[:3], at.shared + step[3:])
        v = jax.tree.map(np.asarray, values(target.position(moved))[0])
        kernels = v["range"][:, None, None] ** 2 * np.eye(2)

        def kernel(a, b):
            return reference.paciorek(a, b, v["variance"], kernels, v["smoothness"])

        found = kernel(sites, sites)
        if knots is not None:
            low = reference.low_rank(kernel, with_regions(knots), sites, sites)
            found = low + (approx == "mpp") * np.diag(np.diag(found - low))
        return found + np.diag(v["nugget"][region])

    inverse = np.linalg.inv(matrix(np.zeros(4)))
    slopes = np.array([inverse @ (matrix(h) - matrix(-h)) / 2e-4 for h in 1e-4 * np.eye(4)])
    information = 0.5 * np.einsum("aij,bji->ab", slopes, slopes)
    score = 0.5 * (z @ slopes @ inverse @ z - np.trace(slopes, axis1=1, axis2=2))
    # Each of these cells is one site.
    terms, theta = np.asarray(terms)[target.cell_of], np.c_[OWN[region], np.full(30, -1.5)]
    np.testing.assert_allclose(terms.sum(axis=0)[:, :4], information, rtol=1e-4)
    found = terms[..., 4] - np.einsum("iab,ib->ia", terms[..., :4], theta)
    np.testing.assert_allclose(found.sum(axis=0), score, rtol=1e-4)
