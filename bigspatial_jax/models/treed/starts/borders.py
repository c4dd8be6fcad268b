"""A survey of the strips along knitted regions' borders. The sites' scores do not show these."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from scipy.linalg import eigh

from bigspatial_jax.models.treed.guide import Cells, Partition
from bigspatial_jax.models.treed.knitted.strips import BINS, WIDEST, Sightings, peelable
from bigspatial_jax.models.treed.starts.climbing import Climber
from bigspatial_jax.models.treed.starts.ridges import ridge
from bigspatial_jax.models.treed.starts.scores import located
from bigspatial_jax.models.treed.tree import Tree
from bigspatial_jax.runtime import AnyArray

# A strip is first tried at so many widths, from that of the least sites.
_WIDTHS = 24
# Its climbs start so far through those widths, with a range that is longer by so many leaps.
_STARTS = (0.35, 1.0), (0.9, 0.5)
_FEWEST_SITES, _GRADIENTS = 30, 7
# In nats of evidence. A climb ends below the first while the other regions are held, and below the
# second while the cut is rough. Below the third, a strip is not worth proposing.
_HOPELESS, _DOUBTFUL, _FAINT = -16.0, -11.0, -8.0
# The cut is sought site by site, out to the rough ones that fell so many nats below their best.
_LIKELY = 8.0
# The share of its profile's contrast that a cut's proposal has.
_TRUST = 0.85
# The least that is believed of the true curvature, beside the Fisher information.
_LEAST_CURVATURE = 0.2
# At most this share of the peels follow a sighting. Its own fades over so many nats from even odds.
_MOST_SIGHTINGS, _SIGHTED, _FADING = 16, 0.85, 3.0


class Side(NamedTuple):
    """Of the leaf at `node`, whose box has the `corners`."""

    node: int
    axis: int
    side: int
    corners: Float[np.ndarray, "2 axes"]

    def peeled(self, whole: Partition, cut: float, own: AnyArray) -> Partition:
        """With a strip that has these parameters, under the least free number."""
        tree, node, values = jax.tree.map(np.array, whole.tree), self.node, whole.own.copy()
        values[new := np.setdiff1d(range(len(values)), tree.region)[0]] = own
        tree.axis[node], tree.cut[node] = self.axis, cut
        strip = 2 * node + self.side
        tree.region[[strip, strip ^ 1, node]] = new, tree.region[node], -1
        return Partition(tree, values, whole.shared)


class Strip(NamedTuple):
    """At its best `cut`, with the `steps` that the other regions take there.

    `evidence` is its log posterior odds, of which `volume` is the part that is not density.
    """

    evidence: float
    volume: float
    side: Side
    cut: float
    edges: Float[np.ndarray, " bins_and_one"]
    masses: Float[np.ndarray, " bins"]
    own: Float[AnyArray, " k"]
    precision: Float[np.ndarray, "k k"]
    steps: Float[np.ndarray, "regions k"]


@eqx.filter_jit
def _sides(cells: Cells, tree: Tree) -> tuple:
    return peelable(tree, cells), *tree.boxes(cells.low, cells.high)


class _Climb:
    """Of one strip, from the `first` partition that has it."""

    def __init__(self, climber: Climber, side: Side, first: Partition) -> None:
        self.climber, self.side, self.base = copy(climber), side, climber.now
        self.climber.now = climber.at(first)
        self.region = int(self.base.partition.tree.region[side.node])
        self.new = int(first.tree.region[2 * side.node + side.side])

    def ascend(self, reach: int) -> None:
        """In its parameters, and along the ridges of its region and those within so many borders.

        With a `reach` of two, all its region's parameters move.
        """
        climber, steps, near = self.climber, self.climber.steps(), self.climber.neighbours()
        others = {self.new}
        for _ in range(reach):
            others = others.union(*(near[other] for other in others))
        free = {self.new, self.region} if reach > 1 else {self.new}
        ways = [
            steps[r] if r in free else ridge(climber, steps, r)[0]
            for r in sorted(others | {self.region})
        ]
        climber.ascend(np.vstack(ways), _GRADIENTS)

    def profile(self, edges: Float[np.ndarray, " edges"]) -> float:
        """Go to the best of the cuts between the edges. The result is the strip's evidence."""
        climber, whole, own = self.climber, self.base.partition, self.climber.now.partition.own
        bare, best, gains = Partition(whole.tree, own, whole.shared), climber.now, []
        for cut in (edges[1:] + edges[:-1]) / 2:
            # From one cut to the next, few blocks change.
            if np.isfinite((now := climber.at(self.side.peeled(bare, cut, own[self.new]))).density):
                climber.now, best = now, max(best, now, key=lambda height: height.density)
            gains.append(now.density - self.base.density)
        climber.now, self.gains = best, np.array(gains)
        spread = -0.5 * np.linalg.slogdet(climber.precisions()[self.new] / (2 * np.pi))[1]
        self.evidence = np.logaddexp.reduce(self.gains + np.log(np.diff(edges))) + spread
        return self.evidence

    def strip(self, edges: Float[np.ndarray, " edges"]) -> Strip:
        """After a `profile` of these edges, and an ascent from there."""
        climber, new = self.climber, self.new
        fisher, top = climber.precisions()[new], climber.now.partition
        true = np.nan_to_num(climber.curvature(new, fisher), posinf=0, neginf=0)
        prior = np.diag(climber.target.cells.prior_precision[: climber.k])
        ratios, axes = eigh(true + prior, fisher)
        ratios, back = np.maximum(ratios, _LEAST_CURVATURE), fisher @ axes
        volume = self.evidence - self.gains.max() - 0.5 * np.log(ratios).sum()
        masses = np.exp(_TRUST * (self.gains - self.gains.max())) * np.diff(edges)
        spare = 0, BINS - len(masses)
        cuts = (
            float(top.tree.cut[self.side.node]),
            np.pad(edges, spare, "edge"),
            np.pad(masses / masses.sum(), spare),
        )
        steps = climber.towards(self.base.partition, top)
        steps[new] = 0
        evidence = climber.now.density - self.base.density + volume
        return Strip(
            evidence, volume, self.side, *cuts, top.own[new], back * ratios @ back.T, steps
        )


def _leapt(climber: Climber, side: Side, cuts: Float[np.ndarray, " cuts"]) -> Iterator[Partition]:
    """Strips with a longer range than their region's. The `cuts` begin at the border."""
    whole, k = climber.now.partition, climber.k
    region = int(whole.tree.region[side.node])
    leap = ridge(climber, climber.steps(), region)[1][region * k :][:k]
    for far, leaps in _STARTS:
        yield side.peeled(whole, cuts[int(far * len(cuts))], whole.own[region] + leaps * leap)


def _borrowed(
    climber: Climber,
    side: Side,
    sites: Float[np.ndarray, "sites axes"],
    along: Float[np.ndarray, " near"],
    other: Partition,
) -> Iterator[Partition]:
    """Strips where an `other` partition divides the region's `sites`, among those `along` its side.

    The strip, the region and its neighbours take the other's parameters.
    """
    whole, cuts = climber.now.partition, other.tree.cut[other.tree.axis == side.axis]
    region, labels = int(whole.tree.region[side.node]), located(other.tree, sites)
    for cut in cuts[(along.min() <= cuts) & (cuts < along.max())].tolist():
        below = sites[:, side.axis] <= cut
        if np.bincount(labels[below]).argmax() != np.bincount(labels[~below]).argmax():
            first = side.peeled(whole, cut, whole.own[region])
            near = [*first.tree.region[2 * side.node :][:2], *climber.neighbours()[region]]
            first.own[near] = climber.by_region(other, first.tree)[near]
            yield first


def _likeliest(climber: Climber, others: Sequence[Partition], side: Side) -> Strip | None:
    """The strip on one side, unless it is hopeless."""
    tree, prior = climber.now.partition.tree, climber.target.treed.prior
    assert prior is not None
    sites = climber.points[located(tree, climber.points) == tree.region[side.node]]
    ends, along = side.corners[:, side.axis], sites[:, side.axis]
    along = along[np.argsort(np.abs(along - ends[side.side]))]
    along = along[np.abs(along - ends[side.side]) < WIDEST * np.ptp(ends)]
    if len(along) <= (fewest := max(prior.min_sites, _FEWEST_SITES)):
        return None
    edges = np.unique(along[np.geomspace(fewest, len(along) - 1, _WIDTHS).astype(int)])
    if len(edges) < 2:
        return None

    def begun(firsts: Iterable[Partition]) -> list[_Climb]:
        climbs = (_Climb(climber, side, first) for first in firsts)
        return [climb for climb in climbs if climb.climber.now.density > -np.inf]

    climbs = begun(_leapt(climber, side, (edges[1:] + edges[:-1])[:: 1 - 2 * side.side] / 2))
    for other in others:
        for climb in begun(_borrowed(climber, side, sites, along, other)):
            # A sharp cut may be far better than any of the rough ones beside it.
            below = along <= climb.climber.now.partition.tree.cut[side.node]
            edges = np.union1d(edges, [along[below].max(), along[~below].min()])
            climbs.append(climb)
    for reach, least in enumerate((_HOPELESS, _DOUBTFUL)):
        for climb in climbs:
            climb.ascend(reach)
        climbs = [climb for climb in climbs if climb.profile(edges) > least]
    if not climbs:
        return None
    climb = max(climbs, key=lambda each: each.evidence)
    likely = np.flatnonzero(climb.gains > climb.gains.max() - _LIKELY)
    tried = np.r_[edges[0], (edges[1:] + edges[:-1]) / 2, edges[-1]]
    edges = np.unique(along[(tried[likely[0]] <= along) & (along <= tried[likely[-1] + 2])])
    edges = edges[np.unique(np.linspace(0, len(edges) - 1, BINS + 1).round().astype(int))]
    for _ in range(2):
        if climb.profile(edges) < _DOUBTFUL:
            return None
        climb.ascend(2)
    return climb.strip(edges)


def survey(
    climber: Climber, each: Callable[..., Iterable] = map, others: Sequence[Partition] = ()
) -> list[Strip]:
    """The strips that have some share of the posterior, from the likeliest down.

    Those of the `others` are climbed from too, since a chain that starts with one must leave it.
    """
    allowed, *corners = map(np.asarray, _sides(climber.target.cells, climber.now.partition.tree))
    boxes = np.stack(corners, axis=1)
    sides = [Side(node, axis, side, boxes[node]) for node, axis, side in np.argwhere(allowed)]
    found = each(partial(_likeliest, climber, others), sides)
    found = [strip for strip in found if strip is not None and strip.evidence > _FAINT]
    return sorted(found, key=lambda strip: -strip.evidence)


def adopt(climber: Climber, strips: list[Strip]) -> float:
    """Peel those that are likelier than not. The result is the log posterior mass gained."""
    gained = 0.0
    for strip in strips:
        now = climber.now
        if strip.evidence > 0 and now.partition.tree.region[strip.side.node] >= 0:
            moved = Partition(
                now.partition.tree, now.partition.own + strip.steps, now.partition.shared
            )
            peeled = climber.at(strip.side.peeled(moved, strip.cut, strip.own))
            # Another strip may have done its work already.
            if (evidence := peeled.density - now.density + strip.volume) > 0:
                climber.now, gained = peeled, gained + evidence
    return gained


def sightings(whole: Partition, axes: int, strips: list[Strip]) -> Sightings:
    """For the chains to propose: most often those that are as likely as not, never a spare one."""
    strips, k = sorted(strips, key=lambda s: abs(s.evidence))[:_MOST_SIGHTINGS], whole.own.shape[1]
    rows: list[tuple] = [
        (s.side.corners.mean(axis=0), *s.side[1:3], s.edges, s.masses, s.own, s.precision, s.steps)
        for s in strips
    ]
    shapes: Any = BINS + 1, BINS, k, (k, k), whole.own.shape
    rows += [(np.zeros(axes), 0, 0, *map(np.zeros, shapes))] * (_MOST_SIGHTINGS - len(rows))
    chances = np.zeros(_MOST_SIGHTINGS)
    chances[: len(strips)] = np.exp(-np.abs([strip.evidence for strip in strips]) / _FADING)
    columns = (*zip(*rows, strict=True), _SIGHTED * chances / max(chances.sum(), 1))
    return Sightings(whole.tree, *map(np.array, columns))
