"""One chain's search for its starting tree. None of this need be reversible.

In each round the sites' scores give every box of a grid an evidence, `boxes.Subtrees` draws a whole
tree by those, and the true posterior is climbed from it. The next round's scores are taken there.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from bigspatial_jax.models.treed import notation
from bigspatial_jax.models.treed.guide import Partition
from bigspatial_jax.models.treed.starts.boxes import Spans, Subtrees, box_sums
from bigspatial_jax.models.treed.starts.climbing import Climber, with_trend
from bigspatial_jax.models.treed.starts.scores import Scores, located, log_integral, summed
from bigspatial_jax.models.treed.target import TreedTarget
from bigspatial_jax.models.treed.tree import Tree
from bigspatial_jax.runtime import AnyArray

# The cells along each axis, for one, two and three axes that may be split.
_CELLS = (96, 22, 8)
# Above so many sites, the cells multiply as the root of their number, but at most so many times.
_USUAL_SITES, _FINEST = 20_000, 4
# The first round's scores are taken far from any top, and are trusted by this share alone.
_FIRST_TRUST = 0.5
# The search ends after this many rounds, or so many in a row that gain under a few nats.
_MOST_ROUNDS, _IDLE_ROUNDS, _GAIN = 10, 2, 5.0


class Found(NamedTuple):
    """A climber at the top, and the log posterior mass about it."""

    climber: Climber
    evidence: float


def cells_a_side(may_split: Bool[AnyArray, " axes"], sites: int) -> int:
    """Of the grid. More sites pay for more regions, and tell nearer cuts apart."""
    axes, finer = int(np.sum(may_split)), np.clip(np.sqrt(sites / _USUAL_SITES), 1, _FINEST)
    return round(_CELLS[axes - 1] * finer ** (1 / axes))


def _axes(rng: np.random.Generator, target: TreedTarget, tree: Tree) -> list[Spans]:
    """Edges at random among even quantiles of the sites; the tree's own cuts replace some."""
    may_split, sites = np.asarray(target.cells.may_split), np.asarray(target.points)
    count, axes = cells_a_side(may_split, len(target.cell_of)), []
    for axis, along in enumerate(sites[: len(target.cell_of)].T):
        inner = np.zeros(0)
        if may_split[axis]:
            own = tree.cut[tree.axis == axis][: 2 * count // 3]
            inner = np.quantile(along, (np.arange(1, count) + rng.uniform(-0.5, 0.5)) / count)
            for cut in own:
                inner = np.delete(inner, np.abs(inner - cut).argmin())
            inner = np.r_[inner, own]
        inner = np.unique(inner[(inner > along.min()) & (inner < along.max())])
        axes.append(Spans(np.r_[along.min(), inner, along.max()]))
    return axes


def regrown(
    rng: np.random.Generator, target: TreedTarget, scores: Scores, trust: float
) -> Partition:
    """A tree drawn by that share of the scores. Its regions take a step of Fisher scoring."""
    prior, old, terms, k = target.treed.prior, scores.partition, scores.own_terms(), scores.k
    assert prior is not None
    mean, precision = (
        np.asarray(v)[:k] for v in (target.cells.prior_mean, target.cells.prior_precision)
    )
    belief = np.c_[np.diag(precision), precision * mean]
    sites, knots = np.split(np.asarray(target.points), [len(terms)])
    axes, depth = _axes(rng, target, old.tree), old.tree.max_depth
    evidence = box_sums(axes, sites, trust * terms, lambda sums: log_integral(sums + belief))
    evidence -= log_integral(belief)
    for points, least in ((sites, prior.min_sites), (knots, prior.min_knots)):
        if least:
            evidence[box_sums(axes, points, np.ones(len(points))) < least] = -np.inf
    growth = np.zeros((depth + 1, 2))
    if prior.growth is not None:
        chance = prior.growth[0] * (1.0 + np.arange(depth)) ** -prior.growth[1]
        growth[:-1] = np.log(np.c_[1 - chance, chance])
    tree = notation.to_arrays(Subtrees(axes, evidence, growth, prior.may_split).draw(rng), depth)

    regions, count = located(tree, sites), len(old.own)
    members = np.bincount(regions, minlength=count)[:, None]
    now = summed(scores.theta[:, :k], regions, count) / np.maximum(members, 1)
    sums = summed(terms, regions, count) + belief
    step = np.linalg.solve(sums[..., :-1], sums[..., -1:])[..., 0] - now
    own = now + step / np.abs(step).max(axis=1, keepdims=True, initial=1.0)
    return Partition(tree, np.where(members > 0, own, own[0]), old.shared)


def search(
    rng: np.random.Generator, target: TreedTarget, start: Partition, trend: np.ndarray
) -> Found:
    """The best partition of some rounds."""
    cells = target.cells
    reach = np.asarray(cells.high - cells.low) / cells_a_side(cells.may_split, len(target.cell_of))
    best, idle, partition = None, 0, start
    for _ in range(_MOST_ROUNDS):
        scores = Scores(target, partition, trend)
        drawn = regrown(rng, target, scores, _FIRST_TRUST if best is None else 1.0)
        climber = Climber(target, drawn, trend, scores.information)
        climber.fit(1)
        climber.shift(reach * rng.uniform(0.5, 1.5))
        climber.fit(2)
        climber.prune()
        partition = climber.now.partition
        density, trend = with_trend(target, partition)
        evidence = climber.evidence() + density - climber.now.density
        found = Found(climber, evidence if np.isfinite(evidence) else -np.inf)
        idle = 0 if best is None or found.evidence > best.evidence + _GAIN else idle + 1
        best = found if best is None or found.evidence > best.evidence else best
        if idle == _IDLE_ROUNDS:
            break
    assert best is not None
    return best
