"""The whole treed sampler against an enumeration of every partition of nine sites."""

import itertools
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import bigspatial_jax as bsj
from bigspatial_jax.models.treed import scheme as tree_chains
from bigspatial_jax.models.treed.moves import tree_moves
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Problem
from tests import monte_carlo as mc

pytestmark = pytest.mark.filterwarnings("ignore::bigspatial_jax.ConvergenceWarning")

SITES = np.random.default_rng(3).random((9, 2))
Z = np.array([0.4, -0.3, 0.2, 3.5, -0.1, -4.0, 0.3, 2.5, -0.2])[np.argsort(np.argsort(SITES[:, 0]))]
A, B, LEAST, RANGE, NUGGET, SPREAD, TREND_SD = 0.8, 0.5, 2, 0.3, 0.05, 1.2, 0.5
NODES, WEIGHTS = np.polynomial.legendre.leggauss(4)
FRAME = pd.DataFrame({"x": SITES[:, 0], "y": SITES[:, 1], "z": Z})


def treed_fit(frame, **options):
    """Under the prior on trees that `enumerated` sums over."""
    tree = {"model": "treed", "tree_prior": (A, B), "max_depth": 2, "min_sites": LEAST}
    tree["leaves"] = "joint"
    return bsj.fit(frame, "x,y", "z", isotropic=True, progress=False, **tree | options)


def enumerated(members, low, high, depth):
    """The prior mass of each partition of some sites, with the cuts integrated out."""
    chance = A * (1 + depth) ** -B if depth < 2 else 0.0
    masses = Counter({frozenset([frozenset(members)]): 1 - chance})
    for axis in range(2) if chance else ():
        order = members[np.argsort(SITES[members, axis])]
        for k in range(LEAST, len(order) - LEAST + 1):
            start, stop = SITES[order[k - 1 : k + 1], axis]
            share = chance / 2 * (stop - start) / (high[axis] - low[axis])
            for cut, weight in zip(
                start + (stop - start) * (NODES + 1) / 2, WEIGHTS / 2, strict=True
            ):
                along = np.arange(2) == axis
                below = enumerated(order[:k], low, np.where(along, cut, high), depth + 1)
                above = enumerated(order[k:], np.where(along, cut, low), high, depth + 1)
                for (left, p), (right, q) in itertools.product(below.items(), above.items()):
                    masses[left | right] += share * weight * p * q
    return masses


def integrated(partition, known_sd):
    """The marginal likelihood, and the mean log variance at each site, by quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(9 if len(partition) > 3 else 15)
    grid = np.array(list(itertools.product(range(len(nodes)), repeat=len(partition))))
    region = [next(r for r, part in enumerate(partition) if site in part) for site in range(9)]
    logs = SPREAD * nodes[grid][:, region]
    matrix = np.exp(0.5 * (logs[:, None] + logs[..., None]) - cdist(SITES, SITES) / RANGE)
    matrix += (NUGGET + known_sd**2) * np.eye(9) + TREND_SD**2
    exponent = np.linalg.slogdet(matrix)[1] + np.linalg.solve(matrix, Z) @ Z
    mass = np.exp(-0.5 * exponent) * (weights / weights.sum())[grid].prod(axis=1)
    return mass.sum(), mass @ logs / mass.sum()


def assert_counts(drawn, chances, slack=0.0):
    """That the chains take each whole number with its chance, unless that is too small to see."""
    common = np.flatnonzero(chances > 0.02)
    mc.assert_mean(drawn[:, None] == common, chances[common], resolution=0.06, slack=slack)


def regions_of(values):
    axis, cut, region = (values[f"tree_{n}"].reshape(-1, 8) for n in ("axis", "cut", "region"))
    node = np.ones((len(axis), 9), dtype=int)
    for _ in range(2):
        along, at = (np.take_along_axis(each, node, 1) for each in (axis, cut))
        node = np.where(along < 0, node, 2 * node + (SITES[np.arange(9), along] > at))
    return np.take_along_axis(region, node, 1)


@pytest.mark.statistical
@pytest.mark.parametrize("known_sd", [1e5, 0.1], ids=["flat likelihood", "posterior"])
@pytest.mark.parametrize("large", [False, True], ids=["as on small data", "as on large"])
@pytest.mark.slow
def test_the_sampler_matches_the_enumeration(known_sd, large, monkeypatch):
    # Large data have the search, the screen and nudges, and half the other moves.
    monkeypatch.setattr(tree_chains, "_SMALL", 0 if large else 100)
    fitted = treed_fit(
        FRAME.assign(sd=known_sd),
        noise_sd="sd",
        fix={"range": RANGE, "nugget": NUGGET},
        priors={"variance": f"LogNormal(0, {SPREAD})", "intercept": f"Normal(0, {TREND_SD})"},
        draws=8000 if large else 3000,
    )
    prior = enumerated(np.arange(9), SITES.min(axis=0), SITES.max(axis=0), 0)
    evidence, logs = map(np.array, zip(*(integrated(p, known_sd) for p in prior), strict=True))
    chances = np.array(list(prior.values())) * evidence
    chances /= chances.sum()
    moved = np.abs(chances - np.array(list(prior.values())) / prior.total()).sum() / 2
    assert moved < 1e-3 if known_sd > 1 else moved > 0.25

    regions = regions_of(fitted.result.values)
    found = [frozenset(frozenset(np.flatnonzero(r == k)) for k in set(r)) for r in regions]
    numbers = np.array([*map(list(prior).index, found)])
    # A rare partition is seen too seldom for its error to be estimated, so those count as one.
    common = np.flatnonzero(chances > 0.02)
    seen = np.c_[numbers[:, None] == common, ~np.isin(numbers, common)]
    mc.assert_mean(seen, [*chances[common], 1 - chances[common].sum()], resolution=0.06)
    sizes = np.array([len(partition) for partition in prior])
    assert_counts(sizes[numbers], np.bincount(sizes, chances))
    # These run from 0.2 to 2.1.
    variances = np.take_along_axis(fitted.result.values["variance"].reshape(-1, 4), regions, 1)
    mc.assert_mean(np.log(variances), chances @ logs, resolution=0.35)
    for move in (*tree_moves.MOVES, *["nudge"] * large):
        assert fitted.diagnostics[f"{move}_acceptance_rate"] > 0.002, move


@pytest.mark.statistical
@pytest.mark.slow
def test_with_random_knots_a_flat_likelihood_gives_both_priors():
    fitted = treed_fit(
        FRAME.assign(sd=1e5),
        noise_sd="sd",
        approx="mpp",
        knots="random",
        max_knots=4,
        fix={"range": RANGE, "nugget": NUGGET},
        priors={"variance": f"LogNormal(0, {SPREAD})", "n_knots": "Poisson(2)"},
        draws=1500,
    )
    prior = enumerated(np.arange(9), SITES.min(axis=0), SITES.max(axis=0), 0)
    sizes = np.bincount([len(partition) for partition in prior], list(prior.values()))
    counts = (
        fitted.posterior["posterior"][name].values.ravel() for name in ("n_regions", "n_knots")
    )
    for drawn, mass in zip(counts, (sizes, [1, 2, 2, 4 / 3, 2 / 3]), strict=True):
        assert_counts(drawn, mass / np.sum(mass))
    assert fitted.diagnostics["sampler"] == "gibbs + trees + knots"
    assert np.isfinite(fitted.predict(pd.DataFrame({"x": [0.5], "y": 0.5, "sd": 1.0}))["sd"]).all()


def weighted_prior(matrices, count=200_000):
    """Draws of the partition and of a log parameter at each site, weighted by the likelihood."""
    rng, prior = np.random.default_rng(0), enumerated(np.arange(9), SITES.min(0), SITES.max(0), 0)
    regions = [[next(r for r, part in enumerate(p) if s in part) for s in range(9)] for p in prior]
    regions = rng.choice(regions, count, p=np.array([*prior.values()]) / prior.total())
    logs = np.take_along_axis(SPREAD * rng.standard_normal((count, 4)), regions, 1)
    matrix = matrices(rng, regions, logs) + TREND_SD**2
    weights = np.exp(-0.5 * (np.linalg.slogdet(matrix)[1] + np.linalg.solve(matrix, Z) @ Z))
    return regions.max(axis=1) + 1, logs, weights / weights.sum()


def assert_matches(name, sizes, logs, weights, **options):
    fitted = treed_fit(
        FRAME,
        **options,
        vary=name,
        priors={name: f"LogNormal(0, {SPREAD})", "intercept": f"Normal(0, {TREND_SD})"}
        | ({"n_knots": "Poisson(2)"} if "knots" in options else {}),
        draws=4000,
    )
    values, regions = fitted.result.values, regions_of(fitted.result.values)
    counts = fitted.posterior["posterior"]["n_regions"].values.ravel()
    # The reference has an error too: about that of a mean of this many draws, of unit variance.
    slack = stats.norm.isf(mc.FALSE_ALARMS) * np.sqrt(weights @ weights)
    assert_counts(counts, np.bincount(sizes, weights), slack / 2)
    local = np.log(np.take_along_axis(values[name].reshape(-1, 4), regions, 1))
    mc.assert_mean(local, weights @ logs, resolution=0.25, slack=slack)
    return fitted


@pytest.mark.statistical
@pytest.mark.slow
def test_separate_leaves_with_redrawn_nuggets_have_the_posterior(monkeypatch):
    def matrices(_, regions, logs):
        same = regions[:, None] == regions[..., None]
        return 0.05 * same * np.exp(-cdist(SITES, SITES) / RANGE) + np.exp(logs)[:, None] * np.eye(
            9
        )

    monkeypatch.setattr(tree_chains, "_SMALL", 0)
    options = {"leaves": "separate", "fix": {"range": RANGE, "variance": 0.05}}
    fitted = assert_matches("nugget", *weighted_prior(matrices), **options)
    assert fitted.chains.states.straightened is not None
    assert not fitted.chains.sampler.together


@pytest.mark.statistical
@pytest.mark.slow
def test_knitted_ranges_with_peeled_strips_have_the_posterior(monkeypatch):
    def matrices(_, regions, logs):
        squares = np.exp(2 * logs)
        mean = (squares[:, None] + squares[..., None]) / 2
        scale = np.exp(logs[:, None] + logs[..., None]) / mean
        return 4 * scale * np.exp(-cdist(SITES, SITES) / np.sqrt(mean)) + np.eye(9)

    monkeypatch.setattr(tree_chains, "_SMALL", 0)
    fitted = assert_matches("range", *weighted_prior(matrices), fix={"variance": 4, "nugget": 1})
    for move in ("peel", "rejoin", "stir"):
        assert fitted.diagnostics[f"{move}_acceptance_rate"] > 0.002, move


@pytest.mark.statistical
@pytest.mark.slow
def test_a_random_tree_with_random_knots_has_the_posterior():
    options = {"approx": "mpp", "knots": "random", "max_knots": 4}
    options["fix"] = {"range": 1.5, "nugget": NUGGET}
    box, counts = Problem.pose(FRAME, Options("x,y", "z", **options)).knot_prior, []

    def matrices(rng, _, logs):
        counts.extend(rng.choice(5, len(logs), p=np.array([1, 2, 2, 4 / 3, 2 / 3]) / 7))
        used = np.arange(4) < np.array(counts)[:, None]
        knots = rng.uniform(box.low, box.high, (len(logs), 4, 2))
        among, across = (
            np.exp(-np.linalg.norm(knots[:, :, None] - other, axis=3) / 1.5) * used[..., None]
            for other in (knots[:, None], SITES)
        )
        kriged = across.mT @ np.linalg.solve(np.where(np.eye(4), 1, among * used[:, None]), across)
        scales = np.exp(0.5 * (logs[:, None] + logs[..., None]))
        return scales * np.where(np.eye(9), 1, kriged) + NUGGET * np.eye(9)

    sizes, logs, weights = weighted_prior(matrices)
    drawn = assert_matches("variance", sizes, logs, weights, **options).result.values["n_knots"]
    assert abs(weights @ counts - np.mean(counts)) > 0.4
    slack = stats.norm.isf(mc.FALSE_ALARMS) * np.sqrt(weights @ weights) * np.std(counts)
    mc.assert_mean(mc.pooled(drawn), weights @ counts, resolution=0.15, slack=slack)
