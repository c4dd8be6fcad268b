"""The search for a tree, and the proposals of the chains that start from it."""

import itertools
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats
from scipy.spatial.distance import cdist

import bigspatial_jax as bsj
from bigspatial_jax.fitting import probes
from bigspatial_jax.models.treed import scheme
from bigspatial_jax.models.treed.guide import Cells, Guide, Partition
from bigspatial_jax.models.treed.moves import metropolis, region_moves
from bigspatial_jax.models.treed.sampler import RandomTrees
from bigspatial_jax.models.treed.starts import coupling, search, settling
from bigspatial_jax.models.treed.starts.boxes import Spans, Subtrees, box_sums
from bigspatial_jax.models.treed.starts.climbing import Climber
from bigspatial_jax.models.treed.starts.scores import Scores, log_integral
from bigspatial_jax.models.treed.tree import Tree
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Problem
from bigspatial_jax.runtime import to_host
from tests import monte_carlo as mc
from tests.support import gaussian_field

EDGES = np.array([0.0, 0.2, 0.7, 1.0]), np.array([0.0, 3.0, 4.0])
AXES = [Spans(each) for each in EDGES]


@given(st.integers(0, 2**30))
def test_a_box_has_the_sum_of_its_points(seed):
    rng = np.random.default_rng(seed)
    points, values = rng.integers(1, 11, (30, 2)) / 10 * [1, 4], rng.random((30, 2))
    found = box_sums(AXES, points, values)
    for box in np.ndindex(found.shape[:2]):
        ends = [axis.edges[[axis.low[k], axis.high[k]]] for axis, k in zip(AXES, box, strict=True)]
        low, high = np.transpose(ends)
        inside = np.all((low < points) & (points <= high), axis=1)
        np.testing.assert_allclose(found[box], values[inside].sum(axis=0), atol=1e-12)
    largest = box_sums(AXES, points, values, lambda sums: sums.max(axis=-1))
    np.testing.assert_array_equal(largest, found.max(axis=-1))


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_the_grid_grows_with_the_sites_but_not_without_end(axes):
    few, usual, many, most = (
        search.cells_a_side(np.arange(3) < axes, n) ** axes for n in (6000, 20_000, 200_000, 10**7)
    )
    assert few == usual
    assert 2.5 * usual < many <= most < 4.5 * usual


def every_tree(evidence, chances, ends):
    """Each tree of a box, which is given by the numbers of its edges, with its mass."""
    box = tuple(axis.number[pair] for axis, pair in zip(AXES, ends, strict=True))
    yield None, (1 - chances[0]) * np.exp(evidence[box])
    for axis, (low, high) in enumerate(ends if chances[0] else ()):
        for inner, edges in itertools.product(range(low + 1, high), [EDGES[axis]]):
            share = (edges[inner + 1] - edges[inner - 1]) / 2 / (edges[high] - edges[low])
            sides = [
                [*ends[:axis], pair, *ends[axis + 1 :]] for pair in ((low, inner), (inner, high))
            ]
            for (a, p), (b, q) in itertools.product(
                *(every_tree(evidence, chances[1:], s) for s in sides)
            ):
                yield (axis, edges[inner], a, b), chances[0] / 2 * share * p * q


@pytest.mark.statistical
def test_the_programme_sums_and_draws_every_tree():
    rng, chances = np.random.default_rng(0), np.array([0.8, 0.7, 0.0])
    evidence = rng.normal(0.5, 0.5, (6, 3))
    growth = np.log(np.c_[1 - chances, np.maximum(chances, 1e-300)])
    subtrees = Subtrees(AXES, evidence, growth, np.ones(2, dtype=bool))
    masses = dict(every_tree(evidence, chances, [(0, 3), (0, 2)]))
    total = sum(masses.values())
    assert subtrees.mass[0][-1, -1] == pytest.approx(np.log(total))
    drawn = Counter(subtrees.draw(rng) for _ in range(4000))
    expected = 4000 * np.array([*masses.values()]) / total
    assert stats.chisquare([drawn[tree] for tree in masses], expected).pvalue > mc.FALSE_ALARMS


def test_a_boxs_evidence_is_the_gaussian_integral():
    rng = np.random.default_rng(0)
    roots, linear = rng.normal(size=(5, 3, 3)), rng.normal(size=(5, 3))
    precision = roots @ roots.mT
    means = np.linalg.solve(precision, linear[..., None])[..., 0]
    at_zero = [
        stats.multivariate_normal(m, np.linalg.inv(p)).logpdf([0] * 3)
        for m, p in zip(means, precision, strict=True)
    ]
    found = log_integral(np.dstack([precision, linear])) + 1.5 * np.log(2 * np.pi)
    np.testing.assert_allclose(found, -np.array(at_zero))


@pytest.mark.statistical
@pytest.mark.parametrize("weight", [0.0, 1.0], ids=["flat likelihood", "posterior"])
def test_redrawing_a_region_gives_the_posterior_of_a_quadrature(weight):
    def log_prior(nugget, other):
        return 0.5 * nugget - jnp.exp(nugget) - 0.5 * other**2

    def log_likelihood(nugget, other):
        return -8 * weight * ((jnp.exp(nugget) + 0.5 * other - 0.4) ** 2 + 0.3 * other**2)

    # The guide is wrong, and has a part for a shared parameter.
    terms = jnp.array([[[5.0, 2, 1, 2], [2, 3, 0, 1], [1, 0, 1, 0]]]) * (0.1 + weight)
    ones, grid = np.ones(1), jnp.linspace(-30, 3, 40)
    cells = Cells(
        0.5 * ones[None], ones, 0 * ones, ones, ones > 0, 1, np.zeros(3), 0.5 * np.ones(3)
    )
    guide, straight = (
        Guide(cells, terms),
        region_moves.Straightened(terms, grid, 0.4 * grid - jnp.exp(grid), 0),
    )
    kernel = metropolis.build_kernel(lambda *now: region_moves.redraw_region(*now, straight, 0))
    densities = (
        lambda now: log_prior(*now.own[0]),
        lambda now, _: (log_likelihood(*now.own[0]), None),
    )
    start = jax.tree.map(jnp.asarray, Partition(Tree.stump(0), np.zeros((1, 2)), 0.3 * ones))

    def chain(key):
        def step(state, key):
            return kernel(key, state, *densities, guide)[0], None

        first = metropolis.init(start, *densities, None)
        return jax.lax.scan(step, first, jax.random.split(key, 40))[0].partition.own[0]

    found = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 4000))
    axes = np.linspace(-30, 3, 3000), np.linspace(-5, 5, 1000)
    nodes = np.meshgrid(*axes, indexing="ij")
    mass = np.exp(log_prior(*nodes) + log_likelihood(*nodes))
    for k, axis in enumerate(axes):
        below = np.cumsum(marginal := mass.sum(axis=1 - k)) - marginal / 2
        assert (
            stats.kstest(np.interp(found[:, k], axis, below / mass.sum()), "uniform").pvalue
            > mc.FALSE_ALARMS
        )


def halves(cut, numbers):
    return Tree(np.array([-1, 0, -1, -1]), np.array([0, cut, 0, 0]), np.array([-1, -1, *numbers]))


@pytest.mark.statistical
@pytest.mark.parametrize("weight", [0.0, 20.0], ids=["flat likelihood", "posterior"])
def test_coupled_steps_give_the_posterior_whatever_the_regions_numbers(weight):
    """The position is the upper region's parameter, the lower one's, and a shared one."""
    ones, tie = np.ones(1), np.array([1.0, -2.0, 0.5])
    cells = Cells(0.5 * ones[None], ones, 0 * ones, ones, ones > 0, 1, np.zeros(2), np.ones(2))
    covariance = np.linalg.inv(np.eye(3) + weight * np.outer(tie, tie))
    steps = np.linalg.cholesky(covariance).T
    coupled = region_moves.Coupled(
        halves(0.4, [0, 1]), steps[:, [1, 0], None], steps[:, 2:], np.ones(3) / 3
    )
    coupled, guide = jax.tree.map(jnp.asarray, coupled), Guide(cells, jnp.zeros((1, 2, 3)))
    kernel = metropolis.build_kernel(lambda *now: region_moves.update_coupled(*now, coupled))

    def position(now):
        return jnp.r_[now.own[:, 0], now.shared]

    densities = (
        lambda now: -0.5 * position(now) @ position(now),
        lambda now, _: (-0.5 * weight * (tie @ position(now)) ** 2, None),
    )
    start = jax.tree.map(jnp.asarray, Partition(halves(0.6, [1, 0]), np.zeros((2, 1)), 0 * ones))

    def chain(key):
        def step(state, key):
            state, info = kernel(key, state, *densities, guide)
            return state, info.is_accepted

        first = metropolis.init(start, *densities, None)
        last, accepted = jax.lax.scan(step, first, jax.random.split(key, 100))
        return position(last.partition), accepted

    found, accepted = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 4000))
    for standard in np.linalg.solve(steps.T, found.T):
        assert stats.kstest(standard, "norm").pvalue > mc.FALSE_ALARMS
    # On a normal, a step of s sds is accepted with chance 2 Φ(−s/2).
    expected = np.mean(2 * stats.norm.sf(np.linspace(1, 2.6, 50) / 2))
    mc.assert_mean(accepted[:, 30:].mean(axis=1), expected, resolution=0.008)


@pytest.mark.filterwarnings("ignore::bigspatial_jax.DataWarning")
@pytest.mark.slow
def test_the_slowest_direction_is_that_of_the_dense_hessian():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(sites := rng.random((120, 2)), columns=["x", "y"])
    frame["z"] = z = gaussian_field(rng, sites, 1.0, 2.0, 0.5, 0.001)
    options = {"model": "treed", "tree": "x=0.5", "vary": "variance", "isotropic": True}
    options["leaves"] = "joint"
    options |= {"fix": {"range": 2.0, "nugget": 0.001}, "priors": {"variance": "LogNormal(0, 1)"}}
    problem = Problem.pose(frame, Options("x,y", "z", approx="exact", max_depth=1, **options))
    target, trend = scheme.tree_target(problem, problem.model(problem.prepare())), np.zeros(1)
    partition = to_host(target.partition(target.treed.tree, np.zeros(2)))
    climber = Climber(target, partition, trend, Scores(target, partition, trend).information)
    found = coupling.coupled(climber)

    def density(logs):
        sds = np.exp(logs[1 * (sites[:, 0] > 0.5)] / 2)
        matrix = np.outer(sds, sds) * np.exp(-cdist(sites, sites) / 2) + 0.001 * np.eye(120)
        return stats.multivariate_normal(cov=matrix).logpdf(z - z.mean()) - logs @ logs / 2

    steps = 1e-3 * np.eye(2)
    hessian = (
        np.array(
            [
                [density(a - b) + density(b - a) - density(a + b) - density(-a - b) for a in steps]
                for b in steps
            ]
        )
        / 4e-6
    )
    ratios, axes = linalg.eigh(hessian, np.diag(np.diag(hessian)))
    assert ratios[0] < 0.7
    np.testing.assert_allclose(abs(found.own[0, :, 0]), abs(axes[:, 0]) / ratios[0] ** 0.5, 0.02)
    assert found.own[0].prod() > 0
    assert found.chances[::2].sum() > 0.99 * found.chances.sum()


@pytest.mark.filterwarnings("ignore::bigspatial_jax.DataWarning")
@pytest.mark.slow
def test_a_search_keeps_the_splits_that_gain_only_a_few_nats():
    """Eight bands of noise. Each cut gains 16 nats of likelihood, and costs about 10."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": (np.arange(4000) + 0.5) / 500, "y": rng.random(4000)})
    frame["z"] = np.exp(frame["x"] // 1 / 4) * np.resize([1, -1], 4000)
    options = {"model": "treed", "vary": "nugget", "isotropic": True, "split_on": "x"}
    options["leaves"] = "joint"
    problem = Problem.pose(
        frame, Options("x,y", "z", fix={"range": 1, "variance": 1e-6}, **options)
    )
    target, trend = scheme.tree_target(problem, problem.model(problem.prepare())), np.zeros(1)
    guess = target.partition(target.treed.tree, np.zeros(problem.space.dimension))
    found = search.search(rng, target, settling.pilot(target, guess, trend), trend)
    tree = found.climber.now.partition.tree
    np.testing.assert_allclose(np.sort(tree.cut[tree.axis >= 0]), np.arange(1, 8), atol=0.05)


def test_a_search_is_dropped_by_its_distance_from_the_highest():
    assert settling.origins_of([0.0, -6.0, -12.0, -np.inf], 1, 0.0) == [0, 1, 1, 1]
    assert settling.origins_of([0.0, -6.0, -3.0], 1, 14.0) == [0, 1, 1]


def counted(monkeypatch, name):
    """A list that grows at each call of the sampler's method."""
    calls, method = [], getattr(RandomTrees, name)
    monkeypatch.setattr(RandomTrees, name, lambda *given: calls.append(name) or method(*given))
    return calls


def three_boxes():
    rng = np.random.default_rng(0)
    sites = rng.random((1500, 2))
    box, z = (sites[:, 0] > 0.4) * (1 + (sites[:, 1] > 0.7)), np.zeros(1500)
    for k, (variance, nugget) in enumerate([(1, 0.02), (12, 0.02), (0.3, 1.0)]):
        z[box == k] = gaussian_field(rng, sites[box == k], variance, 0.05, 0.5, nugget)
    return pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "z": z})


@pytest.mark.filterwarnings("ignore::bigspatial_jax.ConvergenceWarning")
@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("leaves", ["separate", "joint"])
def test_searches_from_unlike_starts_find_the_boxes_and_a_saved_run_goes_on(
    leaves, monkeypatch, tmp_path
):
    monkeypatch.setattr(scheme, "_SMALL", 1000)
    options = {"model": "treed", "leaves": leaves, "isotropic": True, "progress": False}
    ahead, traced = (counted(monkeypatch, name) for name in ("compile", "chunk"))
    whole = bsj.fit(three_boxes(), "x,y", "z", draws=300, **options)
    # The chains ran the program that was compiled beside the searches.
    assert (len(ahead), len(traced)) == (1, 1)
    regions, found = whole.regions(), whole.diagnostics
    np.testing.assert_allclose(regions[["x_to", "y_to"]], [[0.4, 1], [1, 0.7], [1, 1]], atol=0.01)
    assert (found["searches_kept"], found["search_agreement"] > 0.97) == (4, True)
    rhats = np.array([*probes.diagnosed(whole.problem, whole.result.values).values()])[:, 0]
    assert np.all(rhats < 1.05, axis=0).mean() >= 0.95
    bsj.fit(three_boxes(), "x,y", "z", draws=25, out=tmp_path / "run", **options)
    resumed = bsj.resume(tmp_path / "run", draws=300, progress=False)
    assert resumed.posterior.equals(whole.posterior)
    assert resumed.diagnostics["searches_kept"] == 4
