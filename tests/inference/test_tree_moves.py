"""The moves on a tree, under a guide that has nothing to do with the likelihood."""

from collections import Counter

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bigspatial_jax.evaluation.monte_carlo import Estimate, estimate
from bigspatial_jax.models.treed.guide import Cells, Guide, Partition, normal
from bigspatial_jax.models.treed.moves import metropolis as partition_kernel
from bigspatial_jax.models.treed.moves import region_moves, tree_moves
from bigspatial_jax.models.treed.moves.tree_moves import Rule
from bigspatial_jax.models.treed.notation import to_arrays
from bigspatial_jax.models.treed.prior import TreePrior
from bigspatial_jax.models.treed.tree import Chart
from tests import monte_carlo as mc

DEPTH, LEAST = 3, 3
RNG = np.random.default_rng(0)
SITES = RNG.random((40, 2)) * [1, 5]
CHART = Chart(np.zeros(2), np.array([1.0, 5.0]), None)
ROOTS = 0.15 * RNG.normal(size=(40, 3, 3))
GUIDE = Guide(
    Cells(
        SITES, np.ones(40), CHART.low, CHART.high, np.ones(2, bool), LEAST, np.zeros(3), np.ones(3)
    ),
    jnp.asarray(np.dstack([ROOTS @ ROOTS.mT, 0.3 * RNG.normal(size=(40, 3))])),
)
BLIND = Guide(GUIDE.cells, 0 * GUIDE.terms)
# Nodes 1 and 2 split x, and nodes 3 and 4 split y.
TREE = to_arrays((0, 0.6, (0, 0.3, (1, 2.0, None, None), None), (1, 3.0, None, None)), DEPTH + 1)

grow, prune, change, shift, swap, transpose, rotate, insert, remove = (
    eqx.filter_jit(getattr(tree_moves, name)) for name in tree_moves.MOVES
)
seeds = st.integers(0, 2**30)


def start(seed):
    rng = np.random.default_rng(seed)
    own, shared = rng.normal(size=(16, 2)), rng.normal(size=1)
    return rng, jax.tree.map(jnp.asarray, Partition(TREE, own, shared))


def assert_reverses(first, there, back):
    """The same tree and parameters, whatever numbers the regions have got."""
    assert np.isfinite(there.log_ratio)
    assert float(back.log_ratio) == pytest.approx(-float(there.log_ratio), abs=1e-8)
    assert there.screened == back.screened
    last, leaves = back.partition, np.flatnonzero(first.tree.region >= 0)
    assert not eqx.tree_equal(there.partition.tree, first.tree)
    np.testing.assert_array_equal(last.tree.axis, first.tree.axis)
    np.testing.assert_allclose(last.tree.cut, first.tree.cut, atol=1e-12)
    np.testing.assert_allclose(
        last.own[last.tree.region[leaves]], first.own[first.tree.region[leaves]], atol=1e-9
    )


@given(seeds, st.sampled_from([5, 6, 7, 8, 9]), st.integers(0, 1), st.integers(0, 5))
def test_prune_reverses_grow(seed, node, axis, part):
    rng, first = start(seed)
    cut = rng.uniform(*(corner[node, axis] for corner in GUIDE.boxes(first.tree)))
    node, rule = jnp.asarray(node), Rule(jnp.asarray(axis), jnp.asarray(cut))
    there = grow(first, GUIDE, node, rule, jnp.asarray(part), rng.normal(size=2))
    assert_reverses(first, there, prune(there.partition, GUIDE, node))


@given(seeds, st.sampled_from([1, 2, 3, 4]), st.integers(0, 1), st.integers(0, 1))
def test_remove_reverses_insert(seed, node, axis, side):
    rng, first = start(seed)
    cut = rng.uniform(*(corner[node, axis] for corner in GUIDE.boxes(first.tree)))
    node, rule = jnp.asarray(node), Rule(jnp.asarray(axis), jnp.asarray(cut))
    there = insert(first, GUIDE, node, rule, jnp.asarray(side), rng.normal(size=2))
    assert_reverses(first, there, remove(there.partition, GUIDE, 2 * node + side))
    # This tree is as deep as it may be.
    if node == 1:
        assert insert(there.partition, GUIDE, node, rule, node, np.zeros(2)).log_ratio == -np.inf


@given(seeds)
def test_change_shift_swap_and_rotate_are_reversed(seed):
    rng, first = start(seed)
    node, rule = jnp.asarray(3), Rule(jnp.asarray(0), jnp.asarray(rng.uniform(0.6, 1)))
    there = change(first, GUIDE, node, rule)
    old = Rule(jnp.asarray(1), jnp.asarray(3.0))
    assert_reverses(first, there, change(there.partition, GUIDE, node, old))

    share = jnp.asarray(rng.uniform(0.01, 0.2))
    there = shift(first, GUIDE, node, share)
    assert_reverses(first, there, shift(there.partition, GUIDE, node, -share))

    there = swap(first, GUIDE, jnp.asarray(4))
    assert_reverses(first, there, swap(there.partition, GUIDE, jnp.asarray(4)))

    there = rotate(first, GUIDE, jnp.asarray(2))
    assert_reverses(first, there, rotate(there.partition, GUIDE, jnp.asarray(3)))
    before, after = (jax.vmap(p.tree.locate)(SITES) for p in (first, there.partition))
    np.testing.assert_array_equal(before, after)


@given(seeds)
def test_transpose_is_its_own_reverse_and_has_its_jacobian(seed):
    rng, first = start(seed)
    cuts = np.array([0.6, *rng.uniform(2, 3, 2)])

    def moved(cuts):
        tree = (0, cuts[0], (1, cuts[1], None, (0, 0.2, None, None)), (1, cuts[2], None, None))
        here = jax.tree.map(jnp.asarray, Partition(to_arrays(tree, 4), first.own, first.shared))
        return here, transpose(here, BLIND, jnp.asarray(1))

    here, there = moved(cuts)
    assert_reverses(here, there, transpose(there.partition, BLIND, jnp.asarray(1)))
    assert there.partition.tree.axis[1:8].tolist() == [1, 0, 0, -1, -1, 0, -1]
    slopes = [
        moved(cuts + step)[1].partition.tree.cut - there.partition.tree.cut for step in np.eye(3)
    ]
    assert float(there.log_ratio) == pytest.approx(np.linalg.slogdet(np.array(slopes)[:, 1:4])[1])


def test_a_rotation_past_the_depth_cap_is_refused():
    tree = to_arrays((0, 0.6, (0, 0.3, None, None), (1, 3.0, None, None)), 2)
    partition = jax.tree.map(jnp.asarray, Partition(tree, np.zeros((4, 2)), np.zeros(1)))
    assert tree_moves.rotate(partition, GUIDE, jnp.asarray(2)).log_ratio == -np.inf


@given(seeds, st.integers(1, 8))
def test_the_small_normal_is_scipys(seed, k):
    rng = np.random.default_rng(seed)
    root, (linear, value) = rng.normal(size=(k, k + 2)), rng.normal(size=(2, k))
    covariance = np.linalg.inv(root @ root.T)
    expected = stats.multivariate_normal(covariance @ linear, covariance).logpdf(value)
    assert jax.jit(normal)(linear, root @ root.T).log_density(value) == pytest.approx(expected)


def drawn_from_the_prior(rng, growth, low=CHART.low, high=CHART.high, sites=SITES, depth=0):
    """Each leaf's depth and number of sites, by the generating process."""
    if depth == DEPTH or rng.random() > growth[0] * (1 + depth) ** -growth[1]:
        return [(depth, len(sites))]
    axis = rng.integers(2)
    cut, along = rng.uniform(low[axis], high[axis]), np.arange(2) == axis
    above = sites[:, axis] > cut
    return [
        *drawn_from_the_prior(
            rng, growth, low, np.where(along, cut, high), sites[~above], depth + 1
        ),
        *drawn_from_the_prior(
            rng, growth, np.where(along, cut, low), high, sites[above], depth + 1
        ),
    ]


@pytest.mark.statistical
@pytest.mark.slow
def test_all_moves_together_return_the_prior_under_a_flat_likelihood():
    growth = (0.9, 0.3)
    prior = TreePrior(growth, np.ones(2, bool), LEAST, 0)

    def logprior(partition):
        own = jax.scipy.stats.norm.logpdf(partition.own).sum(where=partition.tree.used(8)[:, None])
        return prior.log_density(partition.tree, CHART) + own - 0.5 * partition.shared[0] ** 2

    def flat(partition, workings):
        counts = jnp.bincount(jax.vmap(partition.tree.locate)(SITES), length=8)
        return jnp.where(jnp.all((counts >= LEAST) | ~partition.tree.used(8)), 0.0, -jnp.inf), None

    def in_region(key, partition, guide):
        kind = jax.random.randint(jax.random.fold_in(key, 9), (), 0, len(region_moves.KINDS))
        return region_moves.update_region(
            key, partition, guide, partition.tree.locate(SITES[0]), kind
        )

    def slide(key, partition, guide):
        return region_moves.slide_region(key, partition, guide, partition.tree.locate(SITES[1]))

    moves = [*tree_moves.MOVES.values(), in_region, region_moves.update_all, slide]

    def step(state, item):
        kernel = partition_kernel.build_kernel(lambda *a: jax.lax.switch(item[1], moves, *a), 1.0)
        state, info = kernel(item[0], state, logprior, flat, GUIDE)
        tree, own = state.partition.tree, state.partition.own
        return state, (tree.region >= 0, own[tree.locate(SITES[1])], info.is_accepted)

    steps, rng = 160_000, np.random.default_rng(1)
    which = rng.choice(12, steps, p=np.array([12, 12, 6, 6, 8, 10, 6, 13, 13, 5, 4, 5]) / 100)
    first = Partition(to_arrays(None, DEPTH), np.zeros((8, 2)), np.zeros(1))
    state = partition_kernel.init(jax.tree.map(jnp.asarray, first), logprior, flat, None)
    items = jax.random.split(jax.random.key(0), steps), which
    leaves, own, accepted = map(np.asarray, jax.jit(lambda: jax.lax.scan(step, state, items)[1])())

    assert np.bincount(which, accepted).min() > 100
    trees = [drawn_from_the_prior(rng, growth) for _ in range(40_000)]
    shapes = Counter(tuple(sorted(d for d, _ in t)) for t in trees if min(n for _, n in t) >= LEAST)
    depths = np.asarray(first.tree.depths)
    found = [tuple(depths[each]) for each in leaves[::8]]
    assert {*found} <= shapes.keys() | {(3,) * 8}
    # A rare shape is seen too seldom for its error to be estimated.
    common = [shape for shape, count in shapes.items() if count > 0.02 * shapes.total()]
    shares = np.array([shapes[shape] for shape in common]) / shapes.total()
    simulated = Estimate(shares, np.sqrt(shares * (1 - shares) / shapes.total()), np.inf)
    seen = estimate(lambda own: own.mean(axis=0), [[f == s for s in common] for f in found])
    mc.assert_estimate(seen.minus(simulated), 0.0, resolution=0.045)
    mc.assert_mean(own, 0.0, resolution=0.25)
    mc.assert_sd(own, 1.0, resolution=0.13)
