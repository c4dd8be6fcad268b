"""A survey of the strips along knitted regions' borders. The sites' scores do not show these."""

from collections.abc import Callable, Iterable
from copy import copy
from functools import partial
from itertools import product
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from bigspatial_jax.models.treed.guide import Cells, Partition
from bigspatial_jax.models.treed.knitted.strips import WIDEST, Sightings, peelable
from bigspatial_jax.models.treed.starts.climbing import Climber
from bigspatial_jax.models.treed.starts.ridges import ridge
from bigspatial_jax.models.treed.starts.scores import located
from bigspatial_jax.models.treed.tree import Tree

# A strip is tried with these multiples of the least sites, from the one at `_FIRST`.
_SIZES, _FIRST = np.geomspace(1, 20, 16), 7
_FEWEST_SITES, _GRADIENTS = 30, 7
# In nats of evidence: below these a strip's climb ends early, and it is not worth proposing.
_HOPELESS, _FAINT = -14.0, -7.0
# A strip's widths are those within so many nats of the best.
_LIKELY = 3.0
_MOST_SIGHTINGS = 16


class Side(NamedTuple):
    """Of the leaf at `node`, whose box has the `corners`."""

    node: int
    axis: int
    side: int
    corners: Float[np.ndarray, "2 axes"]

    def peeled(self, whole: Partition, width: float, own: np.ndarray) -> Partition:
        """With a strip that has these parameters, under the least free number."""
        axis, cut, region = (
            np.array(each) for each in (whole.tree.axis, whole.tree.cut, whole.tree.region)
        )
        node, values = self.node, whole.own.copy()
        values[new := np.setdiff1d(range(len(values)), region)[0]] = own
        axis[node], cut[node] = (
            self.axis,
            self.corners[self.side, self.axis] + width * (1 - 2 * self.side),
        )
        region[[2 * node + self.side, 2 * node + 1 - self.side, node]] = new, region[node], -1
        return Partition(Tree(axis, cut, region), values, whole.shared)


class Strip(NamedTuple):
    """At its best `width`. `steps` are those that the other regions take with it.

    `evidence` is its log posterior odds, of which `volume` is the part that is not density.
    """

    evidence: float
    volume: float
    side: Side
    width: float
    likely_widths: Float[np.ndarray, "2"]
    own: Float[np.ndarray, " k"]
    steps: Float[np.ndarray, "regions k"]


@eqx.filter_jit
def _sides(cells: Cells, tree: Tree) -> tuple:
    return peelable(tree, cells), *tree.boxes(cells.low, cells.high)


def _climb(climber: Climber, start: tuple[Side, int]) -> Strip | None:
    """From a longer or a shorter range than the region's. At first the other regions are held."""
    (side, sign), climber, base = start, copy(climber), climber.now
    whole, prior = base.partition, climber.target.treed.prior
    assert prior is not None
    region, ends = whole.tree.region[side.node], side.corners[:, side.axis]
    along = climber.points[located(whole.tree, climber.points) == region, side.axis]
    gaps = np.sort(np.abs(along - ends[side.side]))
    sizes = (max(prior.min_sites, _FEWEST_SITES) * _SIZES).astype(int)
    widths = np.unique((gaps[1:] + gaps[:-1])[sizes[sizes < len(gaps) - 1]] / 2)
    if len(widths := widths[(widths > 0) & (widths < WIDEST * np.ptp(ends))]) < 2:
        return None
    leap = sign * ridge(climber, climber.steps(), region)[1][region * climber.k :][: climber.k]
    first = side.peeled(whole, widths[:_FIRST][-1], whole.own[region] + leap)
    climber.now, new = climber.at(first), first.tree.region[2 * side.node + side.side]
    if climber.now.density == -np.inf:
        return None
    steps = climber.steps()
    ridges = [ridge(climber, steps, other)[0] for other in climber.neighbours()[new]]
    for free in ([], ridges, ridges):
        climber.ascend(np.vstack([climber.steps()[new], *free]), _GRADIENTS)
        bare = Partition(whole.tree, climber.now.partition.own, whole.shared)
        heights = [climber.at(side.peeled(bare, width, bare.own[new])) for width in widths]
        gains = np.array([height.density for height in heights]) - base.density
        climber.now = heights[best := int(gains.argmax())]
        evidence = np.logaddexp.reduce(gains + np.log(np.gradient(widths)))
        evidence -= 0.5 * np.linalg.slogdet(climber.precisions()[new] / (2 * np.pi))[1]
        if not evidence > (_FAINT - _LIKELY if free else _HOPELESS):
            return None
    likely = widths[gains > gains[best] - _LIKELY][[0, -1]] * _SIZES[1] ** np.array([-1, 1])
    moved = (bare.own - whole.own) * (np.arange(len(whole.own)) != new)[:, None]
    return Strip(evidence, evidence - gains[best], side, widths[best], likely, bare.own[new], moved)


def survey(climber: Climber, each: Callable[..., Iterable] = map) -> list[Strip]:
    """The strips that have some share of the posterior, from the likeliest down."""
    allowed, *corners = map(np.asarray, _sides(climber.target.cells, climber.now.partition.tree))
    boxes = np.stack(corners, axis=1)
    sides = [Side(node, axis, side, boxes[node]) for node, axis, side in np.argwhere(allowed)]
    found = each(partial(_climb, climber), product(sides, (-1, 1)))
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
            peeled = climber.at(strip.side.peeled(moved, strip.width, strip.own))
            # Another strip may have done its work already.
            if (evidence := peeled.density - now.density + strip.volume) > 0:
                climber.now, gained = peeled, gained + evidence
    return gained


def sightings(strips: list[Strip]) -> Sightings | None:
    """For the chains to propose: most often those that are as likely as not."""
    if not (strips := sorted(strips, key=lambda strip: abs(strip.evidence))[:_MOST_SIGHTINGS]):
        return None
    chances = np.exp(-0.25 * np.abs([strip.evidence for strip in strips]))
    rows = [
        (s.side.corners.mean(axis=0), s.side.axis, s.side.side, s.likely_widths, s.own)
        for s in strips
    ]
    centres, axes, sides, widths, own = map(np.array, zip(*rows, strict=True))
    return Sightings(centres, axes, sides, widths, own, chances / chances.sum())
