"""The modes and the strips of knitted regions: finding them, and the moves between them."""

from copy import copy

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats
from scipy.spatial.distance import cdist

import bigspatial_jax as bsj
from bigspatial_jax.io.codec import decode, encode
from bigspatial_jax.models.treed import scheme
from bigspatial_jax.models.treed.guide import Cells, Guide, Partition
from bigspatial_jax.models.treed.knitted import modes, strips
from bigspatial_jax.models.treed.moves import metropolis
from bigspatial_jax.models.treed.notation import to_arrays
from bigspatial_jax.models.treed.starts import borders, coupling, knitting, ridges, search
from bigspatial_jax.models.treed.starts.climbing import Climber
from bigspatial_jax.models.treed.starts.scores import Scores
from bigspatial_jax.models.treed.starts.search import Found
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Problem
from bigspatial_jax.runtime import to_host
from tests import monte_carlo as mc
from tests.support import gaussian_field

pytestmark = pytest.mark.filterwarnings(
    "ignore::bigspatial_jax.ConvergenceWarning", "ignore::bigspatial_jax.DataWarning"
)

RNG, HIGH = np.random.default_rng(0), np.array([1.0, 5.0])
ROOTS = 0.3 * RNG.normal(size=(40, 2, 2))
GUIDE = Guide(
    Cells(RNG.random((40, 2)) * HIGH, np.ones(40), 0 * HIGH, HIGH, HIGH > 0, 1, *np.eye(2) + 0.5),
    jnp.asarray(np.dstack([ROOTS @ ROOTS.mT, RNG.normal(size=(40, 2))])),
)
# Leaf 3 has one border, and leaves 4 and 5 have two.
TREE = to_arrays((0, 0.6, (1, 2.0, None, None), None), 3)


def on_device(tree):
    return jax.tree.map(jnp.asarray, tree)


def chains(move, densities, start, steps, count=4000):
    """The last partition of each. `move` is also given the step's number."""

    def step(state, item):
        kernel = metropolis.build_kernel(lambda *now: move(item[1], *now))
        return kernel(item[0], state, *densities, GUIDE)[0], None

    def chain(key, first):
        items = jax.random.split(key, steps), jnp.arange(steps)
        return jax.lax.scan(step, metropolis.init(first, *densities, None), items)[0].partition

    keys = jax.random.split(jax.random.key(0), count)
    return to_host(jax.jit(jax.vmap(lambda key: chain(key, start(key))))(keys))


def sighting():
    """Of a strip below y = 2. Some of its cuts are too far from the border."""
    edges = np.pad(np.linspace(0.8, 1.99, 101), (0, strips.BINS - 100), "edge")
    masses = np.diff(edges) * edges[1:] ** 2
    steps = np.zeros((8, 2))
    steps[:3] = [[0.4, 0.0], [0.0, -0.3], [0.2, 0.2]]
    fields = (
        [0.3, 1.0],
        1,
        1,
        edges,
        masses / masses.sum(),
        [0.5, 0.2],
        [[2, 1], [1, 2.0]],
        steps,
        0.4,
    )
    return on_device(strips.Sightings(TREE, *(np.array([each]) for each in fields)))


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("weight", "seen"), [(0.0, None), (1.0, sighting)], ids=["flat likelihood", "posterior"]
)
def test_strips_come_and_go_with_their_posterior_odds(weight, seen):
    """The cuts have a flat density, and only the first three leaves may lose an eighth or more."""
    odds, moves = 1.5, [*strips.moves((1,), seen and seen()).values()]

    def log_prior(now):
        own = jax.scipy.stats.norm.logpdf(now.own).sum(where=now.tree.used(8)[:, None])
        widths = jnp.subtract(*GUIDE.boxes(now.tree)[::-1])
        thin = (widths[6:12] < widths[3:6].repeat(2, axis=0) / 8).any()
        allowed = ~thin & jnp.all(now.tree.axis[6:] < 0)
        return jnp.where(allowed, own + now.tree.leaves * np.log(odds), -jnp.inf)

    def log_likelihood(now, _):
        return -0.5 * weight * jnp.sum((now.own - 1) ** 2, where=now.tree.used(8)[:, None]), None

    mean, sd = weight / (1 + weight), (1 + weight) ** -0.5

    def start(key):
        own = mean + sd * jax.random.normal(jax.random.fold_in(key, 1), (8, 2))
        return Partition(on_device(TREE), own, jnp.zeros(0))

    def move(_, key, *now):
        which, key = jax.random.split(key)
        return jax.lax.switch(jax.random.randint(which, (), 0, 3), moves, key, *now)

    last = chains(move, (log_prior, log_likelihood), start, 300, 2600)
    odds *= np.exp(-mean) / (1 + weight)
    # For each leaf and axis, the cuts that leave a strip.
    spans = {3: [(0.65, 0.8)], 4: [(0.3, 0.525), (1, 1.75)], 5: [(0.3, 0.525), (2.375, 3.5)]}
    for node, along in spans.items():
        masses, axes = np.r_[1, odds * np.ptp(along, axis=1)], last.tree.axis[:, node]
        assert (
            stats.chisquare(np.bincount(axes + 1), 2600 * masses / masses.sum()).pvalue
            > mc.FALSE_ALARMS
        )
        for axis, (low, high) in enumerate(along):
            cuts = last.tree.cut[axes == axis, node]
            assert stats.kstest(cuts, stats.uniform(low, high - low).cdf).pvalue > mc.FALSE_ALARMS
    for node in (3, 4, 5, 8, 9):
        regions = last.tree.region[:, node]
        for own in last.own[regions >= 0, regions[regions >= 0]].T:
            assert stats.kstest(own, stats.norm(mean, sd).cdf).pvalue > mc.FALSE_ALARMS


def test_a_sighting_is_proposed_on_a_transect():
    high, tree = np.array([0.0, 5.0]), on_device(to_arrays((1, 2.0, None, None), 3))
    cells = Cells(GUIDE.cells.centres, np.ones(40), 0 * high, high, high > 0, 1, *np.ones((2, 2)))
    way = strips.Way(eqx.tree_at(lambda s: s.centres, sighting(), np.array([[0.0, 1]])), 0, (1,))
    assert np.argwhere(way.among(strips.peelable(tree, cells), tree, cells)).tolist() == [[2, 1, 1]]


@eqx.filter_jit
def reflected(partition, mirrors):
    return modes.reflect(jax.random.key(0), partition, GUIDE, mirrors)


@given(st.integers(0, 2**30))
def test_a_reflection_is_its_own_reverse_under_another_tree(seed):
    rng = np.random.default_rng(seed)
    mirrors = on_device(modes.Mirrors(TREE, *rng.normal(size=(3, 1, 8, 2)), np.ones(1)))
    tree = to_arrays((1, rng.uniform(1.5, 3), None, (0, 0.5, None, (1, 4.0, None, None))), 3)
    first = on_device(Partition(tree, rng.normal(size=(8, 2)), np.zeros(0)))
    there = reflected(first, mirrors)
    assert there.log_ratio == 0
    assert np.abs(there.partition.own - first.own).max() > 1e-6
    np.testing.assert_allclose(
        reflected(there.partition, mirrors).partition.own, first.own, atol=1e-6
    )


@pytest.mark.statistical
@pytest.mark.parametrize("apart", [0.0, 5.0], ids=["flat likelihood", "posterior"])
def test_reflections_give_each_mode_its_share(apart):
    """All the chains start in the lesser mode. The mirror is not quite halfway."""
    step, used = np.zeros((8, 2)), np.arange(8)[:, None] < 3
    step[:3] = [[1.0, 0.5], [-1.0, 0.0], [0.0, 0.3]]
    middle, normal = 0.52 * apart * step + 0.05, step + 0.1
    mirrors = on_device(
        modes.Mirrors(TREE, middle[None], normal[None], step[None], np.array([0.7]))
    )

    def log_prior(now):
        first, second = (
            -0.5 * jnp.sum((now.own - at) ** 2, where=used) for at in (0, apart * step)
        )
        return jnp.logaddexp(first, second + np.log(3))

    def move(number, key, now, guide):
        walked = Partition(now.tree, now.own + 0.6 * jax.random.normal(key, (8, 2)), now.shared)
        walk = metropolis.candidate(walked, screened=False)
        return jax.lax.cond(
            number % 2, lambda: walk, lambda: modes.reflect(key, now, guide, mirrors)
        )

    def start(_):
        return on_device(Partition(TREE, np.zeros((8, 2)), np.zeros(0)))

    last = chains(move, (log_prior, lambda *_: (jnp.zeros(()), None)), start, 200)
    length = np.linalg.norm(step)
    along = np.sum(last.own * step, axis=(1, 2)) / length
    below = 0.25 * stats.norm.cdf(along) + 0.75 * stats.norm.cdf(along - apart * length)
    assert stats.kstest(below, "uniform").pvalue > mc.FALSE_ALARMS


FIXED = {"variance": 1.0, "nugget": 0.02}
OPTIONS = {"model": "treed", "tree": "x=0.1", "vary": "range", "isotropic": True, "fix": FIXED}
OPTIONS |= {
    "leaves": "joint",
    "approx": "exact",
    "priors": {"range": "LogNormal(0, 1)", "intercept": "Normal(0, 1e-4)"},
}


def knitted(sites, ranges):
    """Paciorek and Schervish's exponential covariance in the plane, and the noise."""
    mean = (ranges[:, None] ** 2 + ranges**2) / 2
    matrix = np.outer(ranges, ranges) / mean * np.exp(-cdist(sites, sites) / np.sqrt(mean))
    return matrix + FIXED["nugget"] * np.eye(len(sites))


def log_posterior(frame, logs, regions):
    root = np.linalg.cholesky(knitted(frame[["x", "y"]], np.exp(logs)[regions]))
    white = np.linalg.solve(root, frame["z"])
    return -np.log(np.diag(root)).sum() - 0.5 * (white @ white + np.dot(logs, logs))


def climber_at(frame, **options):
    problem = Problem.pose(frame, Options("x,y", "z", max_depth=2, **OPTIONS | options))
    target = scheme.tree_target(problem, problem.model(problem.prepare()))
    partition = to_host(target.partition(target.treed.tree, np.zeros(problem.space.dimension)))
    trend = np.zeros(1)
    return Climber(target, partition, trend, Scores(target, partition, trend).information)


@pytest.fixture(scope="module")
def two_bands():
    """Unrelated fields with one range, and the posterior of their log ranges on a grid."""
    rng = np.random.default_rng(4)
    sites, z = rng.random((200, 2)) * [0.2, 2], np.zeros(200)
    upper = sites[:, 0] > 0.1
    for band in (upper, ~upper):
        z[band] = gaussian_field(rng, sites[band], 1.0, 0.3, 0.5, FIXED["nugget"])
    frame, axis = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "z": z}), np.linspace(-4, 1, 51)
    return (
        frame,
        axis,
        np.array([[log_posterior(frame, [a, b], 1 * upper) for b in axis] for a in axis]),
    )


@pytest.mark.slow
def test_the_climbs_find_the_modes_of_the_dense_posterior(two_bands):
    frame, axis, grid = two_bands
    tops = np.argwhere((grid == ndimage.maximum_filter(grid, 3)) & (grid > grid.max() - 10))
    tops = tops[np.argsort(-grid[*tops.T])]
    assert len(tops) == 2
    found = ridges.modes(climber_at(frame))
    np.testing.assert_allclose([mode.partition.own[:2, 0] for mode in found], axis[tops], atol=0.1)


@pytest.mark.statistical
@pytest.mark.slow
def test_a_fit_gives_two_modes_the_shares_of_a_quadrature(two_bands, monkeypatch, tmp_path):
    frame, _, grid = two_bands
    monkeypatch.setattr(scheme, "_SMALL", 0)
    held = {"fixed_tree": True, "sampler": "gibbs", "draws": 300, "progress": False}
    fit = bsj.fit(frame, "x,y", "z", **OPTIONS | held)
    mass = np.exp(grid - grid.max())
    expected = np.tril(mass).sum() / mass.sum()
    assert 0.1 < expected < 0.9
    longer = np.diff(fit.result.values["range"])[..., 0] < 0
    mc.assert_mean(longer.T, expected, resolution=0.25, batches=30)
    assert fit.diagnostics["reflect_acceptance_rate"] > 0.2
    bsj.fit(frame, "x,y", "z", out=tmp_path / "run", **OPTIONS | held | {"draws": 25})
    assert bsj.resume(tmp_path / "run", draws=300, progress=False).posterior.equals(fit.posterior)


@pytest.mark.slow
def test_a_shared_parameter_moves_though_nothing_holds_it_back(two_bands):
    found = coupling.coupled(climber_at(two_bands[0], fix={"variance": 1.0}))
    assert found.chances.sum() == pytest.approx(1)
    assert found.chances[~found.own.any(axis=(1, 2)) & found.shared.any(axis=1)].sum() >= 0.5


def ended_at(climber, nested, evidence):
    """A search's result, with another tree."""
    other, now = copy(climber), climber.now.partition
    tree = to_arrays(nested, now.tree.max_depth)
    other.now = climber.now._replace(partition=Partition(tree, now.own, now.shared))
    return Found(other, evidence)


@pytest.mark.slow
def test_a_large_tree_is_surveyed_only_if_another_search_confirms_it(monkeypatch):
    climber, three = climber_at(three_bands()[0]), (0, 0.1, None, (0, 0.2, None, None))
    rotated, other = (0, 0.201, (0, 0.1, None, None), None), (0, 0.1, None, (1, 1.0, None, None))
    trees = [three], [three, other], [three, (0, 0.1, None, None)], [three, other, rotated]
    cases = [[ended_at(climber, tree, -k) for k, tree in enumerate(each)] for each in trees]
    assert None not in [knitting.to_survey(case, 0, 0.5) for case in cases]
    monkeypatch.setattr(knitting, "_MANY_REGIONS", 1)
    assert [knitting.to_survey(case, 0, 0.5) for case in cases] == [None, None, None, 0]


@pytest.mark.slow
def test_the_survey_is_of_the_plainest_tree_that_is_not_hopeless():
    climber, two = climber_at(three_bands()[0]), (0, 0.1, None, None)
    ends = (None, -1), (two, -7), ((0, 0.1, None, (0, 0.11, None, None)), 0), (two, -6)
    found = [ended_at(climber, *end) for end in ends]
    assert [knitting.to_survey(found, 2, within) for within in (10, 5)] == [3, 2]


@pytest.mark.slow
def test_a_strip_that_only_another_search_found_is_sighted(monkeypatch):
    climber = climber_at(three_bands()[0])
    ridges.modes(climber)
    expected = borders.survey(climber)[0]
    monkeypatch.setattr(borders, "_STARTS", ())
    assert not borders.survey(climber, others=[climber.now.partition])
    # Its tree has the strip above the border's cut, and numbers the regions otherwise.
    tree = to_arrays((0, 0.148, (0, 0.1, None, None), None), 2)
    own = np.zeros((4, 1))
    own[tree.region[[4, 5, 3]], 0] = np.log([0.3, 1.0, 0.3])
    # Its own cut is tried, however far that is from the survey's.
    for widths in (borders._WIDTHS, 2):
        monkeypatch.setattr(borders, "_WIDTHS", widths)
        found = borders.survey(climber, others=[Partition(tree, own, np.zeros(0))])[0]
        assert found.side[:3] == expected.side[:3]
        assert found.evidence == pytest.approx(expected.evidence, abs=0.3)


@pytest.mark.slow
def test_a_search_outlives_a_round_without_a_density(monkeypatch):
    climber, lost, true = climber_at(three_bands()[0]), [np.nan], search.with_trend
    monkeypatch.setattr(
        search, "with_trend", lambda *now: (lost.pop(), np.zeros(1)) if lost else true(*now)
    )
    found = search.search(
        np.random.default_rng(0), climber.target, climber.now.partition, np.zeros(1)
    )
    assert not lost
    assert np.isfinite(found.evidence)


def three_bands():
    """The middle one is a strip with a longer range."""
    rng = np.random.default_rng(0)
    sites = rng.random((400, 2)) * [0.3, 2]
    regions = np.searchsorted([0.1, 0.15], sites[:, 0])
    z = np.linalg.cholesky(knitted(sites, np.array([0.3, 1.0, 0.3])[regions])) @ rng.normal(
        size=400
    )
    return pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "z": z}), sites, regions


@pytest.mark.slow
def test_a_survey_finds_a_strip_with_the_odds_of_a_quadrature():
    frame, sites, regions = three_bands()
    climber = climber_at(frame)
    ridges.modes(climber)
    (strip, *_), before = borders.survey(climber), climber.now
    assert strip.side[:3] == (3, 0, 0)
    assert strip.cut == pytest.approx(0.15, abs=0.01)

    # The other regions are held where the survey has them, with and without the strip.
    first, last = (before.partition.own + strip.steps)[:2, 0]
    bare = log_posterior(frame, before.partition.own[:2, 0], np.minimum(regions, 1))
    edges = np.sort(sites[np.abs(sites[:, 0] - 0.15) < 0.01, 0])
    logs, total = np.linspace(-1.5, 1.5, 16), 0.0
    for cut, gap in zip((edges[1:] + edges[:-1]) / 2, np.diff(edges), strict=True):
        labels = np.searchsorted([0.1, cut], sites[:, 0])
        heights = [log_posterior(frame, [first, each, last], labels) - bare for each in logs]
        total += gap * 0.2 * np.exp(heights).sum() / np.sqrt(2 * np.pi)
    # The tree's prior: a split at depth one, on one of two axes, and two leaves at the depth cap.
    total *= 0.15 / 0.85 / 2 / (sites[:, 0].max() - 0.1)
    assert strip.evidence == pytest.approx(np.log(total), abs=1.0)

    # Peels by its sighting weigh up to the same odds, also after it is saved.
    arrays = {}
    seen = decode(encode(borders.sightings(before.partition, 2, [strip]), arrays), arrays)
    cells, way = climber.target.cells, strips.Way(on_device(seen), jnp.asarray(0), (0,))
    guide, peel = Guide(cells, jnp.zeros((len(cells.sizes), 1, 2))), eqx.filter_jit(strips.peel)
    start, keys = on_device(before.partition), jax.random.split(jax.random.key(0), 100)
    peeled = [to_host(peel(key, start, guide, way)) for key in keys]
    logs = [climber.at(each.partition).density + each.log_ratio - before.density for each in peeled]
    assert np.log(np.mean(np.exp(logs))) == pytest.approx(np.log(total), abs=1.0)
    assert np.median(logs) == pytest.approx(np.log(total), abs=1.0)

    assert borders.adopt(climber, [strip]) == pytest.approx(strip.evidence, abs=0.5)
    assert climber.now.partition.tree.leaves == 3
