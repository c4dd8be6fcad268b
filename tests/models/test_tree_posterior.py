"""The whole treed sampler against an enumeration of every partition of nine sites."""

import itertools
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import bigspatial_jax as bsj
from bigspatial_jax.models.treed import scheme as tree_chains

pytestmark = pytest.mark.filterwarnings("ignore::bigspatial_jax.ConvergenceWarning")

SITES = np.random.default_rng(3).random((9, 2))
Z = np.array([0.4, -0.3, 0.2, 3.5, -0.1, -4.0, 0.3, 2.5, -0.2])[np.argsort(np.argsort(SITES[:, 0]))]
A, B, LEAST, RANGE, NUGGET, SPREAD, TREND_SD = 0.8, 0.5, 2, 0.3, 0.05, 1.2, 0.5
NODES, WEIGHTS = np.polynomial.legendre.leggauss(4)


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


def regions_of(values):
    axis, cut, region = (values[f"tree_{n}"].reshape(-1, 8) for n in ("axis", "cut", "region"))
    node = np.ones((len(axis), 9), dtype=int)
    for _ in range(2):
        along, at = (np.take_along_axis(each, node, 1) for each in (axis, cut))
        node = np.where(along < 0, node, 2 * node + (SITES[np.arange(9), along] > at))
    return np.take_along_axis(region, node, 1)


@pytest.mark.parametrize("known_sd", [1e5, 0.1], ids=["flat likelihood", "posterior"])
@pytest.mark.parametrize("large", [False, True], ids=["as on small data", "as on large"])
@pytest.mark.slow
def test_the_sampler_matches_the_enumeration(known_sd, large, monkeypatch):
    # Large data have the search, the screen and nudges, and half the other moves.
    monkeypatch.setattr(tree_chains, "_SMALL", 0 if large else 100)
    fitted = bsj.fit(
        pd.DataFrame({"x": SITES[:, 0], "y": SITES[:, 1], "z": Z, "sd": known_sd}),
        "x,y",
        "z",
        noise_sd="sd",
        model="treed",
        isotropic=True,
        tree_prior=(A, B),
        max_depth=2,
        min_sites=LEAST,
        fix={"range": RANGE, "nugget": NUGGET},
        priors={"variance": f"LogNormal(0, {SPREAD})", "intercept": f"Normal(0, {TREND_SD})"},
        draws=8000 if large else 3000,
        progress=False,
    )
    prior = enumerated(np.arange(9), SITES.min(axis=0), SITES.max(axis=0), 0)
    evidence, logs = map(np.array, zip(*(integrated(p, known_sd) for p in prior), strict=True))
    chances = np.array(list(prior.values())) * evidence
    chances /= chances.sum()
    moved = np.abs(chances - np.array(list(prior.values())) / prior.total()).sum() / 2
    assert moved < 1e-3 if known_sd > 1 else moved > 0.25

    regions = regions_of(fitted.result.values)
    found = Counter(frozenset(frozenset(np.flatnonzero(r == k)) for k in set(r)) for r in regions)
    assert found.keys() <= prior.keys()
    shares = np.array([found[partition] for partition in prior]) / len(regions)
    np.testing.assert_allclose(shares, chances, atol=0.02)
    sizes = [len(partition) for partition in prior]
    np.testing.assert_allclose(np.bincount(sizes, shares), np.bincount(sizes, chances), atol=0.025)
    # These run from 0.2 to 2.1, and the Monte Carlo error of the least is 0.05.
    variances = np.take_along_axis(fitted.result.values["variance"].reshape(-1, 4), regions, 1)
    np.testing.assert_allclose(np.log(variances).mean(axis=0), chances @ logs, atol=0.17)
    for move in (
        "grow",
        "prune",
        "change",
        "shift",
        "swap",
        "transpose",
        "rotate",
        *["nudge"] * large,
    ):
        assert fitted.diagnostics[f"{move}_acceptance_rate"] > 0.002, move


@pytest.mark.slow
def test_with_random_knots_a_flat_likelihood_gives_both_priors():
    fitted = bsj.fit(
        pd.DataFrame({"x": SITES[:, 0], "y": SITES[:, 1], "z": Z, "sd": 1e5}),
        "x,y",
        "z",
        noise_sd="sd",
        model="treed",
        isotropic=True,
        tree_prior=(A, B),
        max_depth=2,
        min_sites=LEAST,
        approx="mpp",
        knots="random",
        max_knots=4,
        fix={"range": RANGE, "nugget": NUGGET},
        priors={"variance": f"LogNormal(0, {SPREAD})", "n_knots": "Poisson(2)"},
        draws=1500,
        progress=False,
    )
    prior = enumerated(np.arange(9), SITES.min(axis=0), SITES.max(axis=0), 0)
    sizes = np.bincount([len(partition) for partition in prior], list(prior.values()))
    counts = (
        fitted.posterior["posterior"][name].values.ravel() for name in ("n_regions", "n_knots")
    )
    for drawn, mass in zip(counts, (sizes, [1, 2, 2, 4 / 3, 2 / 3]), strict=True):
        np.testing.assert_allclose(np.bincount(drawn) / len(drawn), mass / np.sum(mass), atol=0.025)
    assert fitted.diagnostics["sampler"] == "gibbs + trees + knots"
    assert np.isfinite(fitted.predict(pd.DataFrame({"x": [0.5], "y": 0.5, "sd": 1.0}))["sd"]).all()
