"""From the searches to the chains: which starts are kept, and the guide about each."""

from collections.abc import Sequence
from functools import partial
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from bigspatial_jax.base import FitError
from bigspatial_jax.models.treed.guide import Partition
from bigspatial_jax.models.treed.moves.region_moves import Coupled, Straightened
from bigspatial_jax.models.treed.starts.climbing import Climber, Height, with_trend
from bigspatial_jax.models.treed.starts.coupling import coupled
from bigspatial_jax.models.treed.starts.knitting import (
    Knitting,
    in_best_mode,
    knit,
    moves_for,
    pulls_ranges_apart,
    to_survey,
)
from bigspatial_jax.models.treed.starts.scores import Scores, expansion, located, summed
from bigspatial_jax.models.treed.starts.search import Found, search
from bigspatial_jax.models.treed.target import TreedTarget
from bigspatial_jax.models.treed.tree import Tree
from bigspatial_jax.runtime import device_count, on_cores, to_host

NO_START = "No start was found for the parameters; check fixed values and priors."

_PILOT_STEPS, _TOP_ROUNDS = 30, 6
# In nats. A search that ends further below the best has no share of the posterior to speak of.
_HOPELESS = 10.0
# Two searches agree at a site if each parameter is within this, beside three of its sds.
_CLOSE = 0.1
# They found the same regions if they agree at this share of the sites.
_ALIKE = 0.99
# How far the true curvature may take the guide from the Fisher information, in any direction.
_RATIOS = 0.2, 20.0
# Chains start this many posterior sds from the top.
_SCATTER = 1.5


class Start(NamedTuple):
    """A chain's partition and trend, and the guide's terms about them."""

    partition: Partition
    trend: Float[np.ndarray, " p"]
    terms: Float[np.ndarray, "cells size size_and_one"]
    straightened: Straightened | None
    coupled: Coupled | None


class Settled(NamedTuple):
    """`agreement` is the least share of the sites at which a search agreed with the best.

    All the chains share the `knitting`, which is that of the best.
    """

    starts: list[Start]
    kept: int
    agreement: float
    knitting: Knitting


def pilot(target: TreedTarget, guess: Partition, trend: np.ndarray) -> Partition:
    """Fisher scoring of the stationary model, on a sample of the blocks."""
    partition, k = to_host(guess), guess.own.shape[1]
    mean, precision = np.asarray(target.cells.prior_mean), np.asarray(target.cells.prior_precision)
    for _ in range(_PILOT_STEPS):
        scores = Scores(target, partition, trend, sample=True)
        slope = scores.score.sum(axis=0) + precision * (mean - scores.theta[0])
        step = np.linalg.solve(scores.information.sum(axis=0) + np.diag(precision), slope)
        if not np.isfinite(remaining := slope @ step):
            raise FitError(NO_START)
        # Whole steps can swing to and fro where the data say little.
        step *= 0.8 / np.abs(step).max(initial=1.0)
        partition = Partition(partition.tree, partition.own + step[:k], partition.shared + step[k:])
        if remaining < 1:
            break
    return partition


def _corrected(scores: Scores, climber: Climber) -> None:
    """Give each region's sites, between them, the true likelihood's slope and curvature.

    Where regions are knitted, a site's score also belongs to the region across the border.
    """
    k, place = scores.k, climber.target.nugget_place()
    for region, precision in climber.precisions().items():
        if region is None:
            continue
        own, slope = scores.regions == region, climber.slopes(region, k)[1]
        scores.score[own, :k] += (slope - scores.score[own, :k].sum(axis=0)) / own.sum()
        # The guide takes the nugget to act linearly, and so has no use for the logarithm's bend.
        true = climber.curvature(region, precision) + np.diag(slope * (np.arange(k) == place))
        if np.isfinite(true).all():
            # The sites' information is stretched, so that it stays positive in any part.
            root = np.linalg.cholesky(
                scores.information[own, :k, :k].sum(axis=0) + 1e-6 * precision
            )
            inverse, stretch = np.linalg.inv(root), np.eye(scores.score.shape[1])
            ratios, axes = np.linalg.eigh(inverse @ true @ inverse.T)
            stretch[:k, :k] = root @ axes * np.clip(ratios, *_RATIOS) ** 0.5 @ axes.T @ inverse
            scores.information[own] = stretch @ scores.information[own] @ stretch.T


def _top(target: TreedTarget, partition: Partition) -> tuple[Climber, Scores, np.ndarray]:
    """Within about a posterior sd of the mode of the parameters, and the scores and trend there."""
    for _ in range(_TOP_ROUNDS):
        trend = with_trend(target, partition)[1]
        scores = Scores(target, partition, trend)
        climber = Climber(target, partition, trend, scores.information)
        if not np.isfinite((start := climber.now).density):
            raise FitError(NO_START)
        _corrected(scores, climber)
        climber.fit(3)
        higher, climber.now = climber.now, start
        if higher.density < start.density + 0.5 * len(climber.precisions()):
            break
        partition = higher.partition
    return climber, scores, trend


def _guided(target: TreedTarget, partition: Partition) -> tuple[Climber, Start]:
    """The top in the parameters, and the guide there."""
    climber, scores, trend = _top(target, partition)
    top = climber.now
    # A site whose cell is counted to another region goes to one of its own region's cells.
    cells = np.array(target.cell_of)
    homes = located(top.partition.tree, np.asarray(target.cells.centres))
    astray = homes[cells] != scores.regions
    for region in np.unique(homes):
        moving = np.flatnonzero(astray & (scores.regions == region))
        cells[moving] = np.resize(np.flatnonzero(homes == region), len(moving))
    kept = homes[cells] == scores.regions

    def by_cell(*parts: np.ndarray) -> np.ndarray:
        return summed(expansion(*parts)[kept], cells[kept], len(homes))

    straightened, terms = None, by_cell(scores.information, scores.score, scores.theta)
    if (place := target.nugget_place()) is not None:
        theta, stretch = scores.theta.copy(), np.ones_like(scores.theta)
        theta[:, place] = stretch[:, place] = np.exp(theta[:, place])
        information = scores.information / stretch[:, None] / stretch[..., None]
        own: Any = by_cell(information, scores.score / stretch, theta)
        straightened = Straightened(own, *target.own_prior(top.partition, place), place)
    apart = target.treed.separate and not len(partition.shared)
    ties = None if apart else coupled(climber)
    return climber, Start(top.partition, trend, terms, straightened, ties)


def _agreement(best: Climber, other: Partition) -> float:
    mine, sds = best.now.partition, np.zeros_like(other.own)
    for region, precision in best.precisions().items():
        if region is not None:
            sds[region] = np.sqrt(np.diagonal(np.linalg.inv(precision)))
    regions = located(mine.tree, best.points)
    apart = np.abs(mine.own[regions] - other.own[located(other.tree, best.points)])
    return float(np.mean(np.all(apart <= _CLOSE + 3 * sds[regions], axis=1)))


def _scattered(
    rng: np.random.Generator, rival: Partition | None, climber: Climber, start: Start
) -> Start:
    own = start.partition.own + (0.0 if rival is None else climber.by_region(rival))
    for region, precision in climber.precisions().items():
        if region is not None:
            noise = rng.standard_normal(len(precision))
            step = _SCATTER * np.linalg.solve(np.linalg.cholesky(precision).T, noise)
            own[region] += np.clip(step, -1, 1)
    moved = Partition(start.partition.tree, own, start.partition.shared)
    return start._replace(partition=moved) if climber.at(moved).density > -np.inf else start


def origins_of(evidence: Sequence[float], best: int, gained: float) -> list[int]:
    """For each search, itself; or if it is hopeless, the `best`, which has `gained` since."""
    highest = max(*evidence, evidence[best] + gained)
    return [k if own > highest - _HOPELESS else best for k, own in enumerate(evidence)]


def foreseen(target: TreedTarget, rough: Partition) -> Settled:
    """One start with the shapes that `settle` gives, unless it leaves out the surveys."""
    climber, start = _guided(target, rough)
    knitting = moves_for(climber, [], rough, []) if pulls_ranges_apart(target) else Knitting()
    return Settled([start], 1, 1.0, knitting)


def settle(
    target: TreedTarget,
    rough: Partition,
    trees: Sequence[Tree],
    trend: np.ndarray,
    seed: int,
    searching: bool,
) -> Settled:
    """A start for each of the `trees`, from the parameters of the `rough` fit."""
    rngs = [np.random.default_rng([seed, 5, chain]) for chain in range(len(trees))]
    first = [Partition(tree, rough.own, rough.shared) for tree in trees]
    each = partial(on_cores, most=device_count())
    if searching:
        found = each(lambda k: search(rngs[k], target, first[k], trend), range(len(trees)))
    else:
        found = each(lambda partition: Found(_top(target, partition)[0], 0.0), first[:1])
    best = int(np.argmax([one.evidence for one in found]))
    modes: list[Height] = []
    if (surveyed := to_survey(found, best, _HOPELESS)) is not None:
        best = surveyed
        found, modes = in_best_mode(found, found[best].climber, each)
    shares = [_agreement(found[best].climber, one.climber.now.partition) for one in found]
    others = [one.climber.now.partition for k, one in enumerate(found) if k != best]
    knitting = knit(found[best].climber, modes, each, others, searching) if modes else Knitting()
    origins = np.resize(
        origins_of([one.evidence for one in found], best, knitting.gained), len(trees)
    )
    kept = np.unique(origins)
    # These have the best search's parameters, and can do with its guide.
    alike = [k for k in kept if modes and k != best and shares[k] >= _ALIKE]
    apart = [k for k in kept if k not in alike]
    guided = each(lambda k: _guided(target, found[k].climber.now.partition), apart)
    tops, rivals = dict(zip(apart, guided, strict=True)), cycle([None, *knitting.rivals])
    for k in alike:
        climber = found[k].climber
        tops[k] = climber, tops[best][1]._replace(partition=climber.now.partition)
    starts = [_scattered(rng, next(rivals), *tops[k]) for rng, k in zip(rngs, origins, strict=True)]
    return Settled(starts, len(kept), min(shares), knitting)
