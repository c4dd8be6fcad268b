"""What a search misses under a knitted covariance: other modes, and strips along the borders."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.stats.contingency import crosstab

from bigspatial_jax.models.treed.guide import Partition
from bigspatial_jax.models.treed.knitted.modes import Mirrors
from bigspatial_jax.models.treed.knitted.strips import Sightings
from bigspatial_jax.models.treed.starts import borders, ridges
from bigspatial_jax.models.treed.starts.climbing import Climber, Height
from bigspatial_jax.models.treed.starts.scores import located
from bigspatial_jax.models.treed.starts.search import Found
from bigspatial_jax.models.treed.target import TreedTarget

# In nats. Chains start in turn from the modes that are within so much of the best.
_RIVAL = 5.0
# A tree is in doubt unless another search's regions match its own at this share of the sites.
_MATCHING, _MANY_REGIONS = 0.97, 16
# Trees that match at this share may differ only in strips.
_BUT_FOR_STRIPS = 0.9


class Knitting(NamedTuple):
    """The log posterior mass `gained` by strips, and the steps from the top to its `rivals`.

    If the chains are to peel strips, `ranges` are their places among a region's parameters.
    """

    gained: float = 0.0
    rivals: tuple[Partition, ...] = ()
    mirrors: Mirrors | None = None
    sightings: Sightings | None = None
    ranges: tuple[int, ...] | None = None


def _matching(one: Climber, other: Climber) -> float:
    """The share of the sites that are left if a region counts only where most of it is."""
    labels = [located(each.now.partition.tree, one.points) for each in (one, other)]
    table = crosstab(*labels).count
    return min(table.max(axis=0).sum(), table.max(axis=1).sum()) / table.sum()


def pulls_ranges_apart(target: TreedTarget) -> bool:
    """Whether neighbours may gain by unlike ranges."""
    return bool(target.range_places()) and not target.treed.separate


def to_survey(found: list[Found], best: int, within: float) -> int | None:
    """The search in which to seek modes and strips, which come of neighbours' unlike ranges.

    They are a matter of a few nats, and too dear to find in a large tree that is itself in doubt.
    A survey sights only the strips that its tree lacks. So it takes the search of fewest regions
    that is like the `best`, and `within` so many nats of it.
    """
    climber, highest = found[best]
    leaves = [int(one.climber.now.partition.tree.leaves) for one in found]
    if not pulls_ranges_apart(climber.target) or climber.now.density == -np.inf:
        return None
    others = {k: _matching(climber, one.climber) for k, one in enumerate(found) if k != best}
    if leaves[best] > _MANY_REGIONS and max(others.values(), default=0.0) < _MATCHING:
        return None
    alike = [k for k, share in others.items() if share >= _BUT_FOR_STRIPS]
    near = [best, *(k for k in alike if found[k].evidence > highest - within)]
    return min(near, key=lambda k: (leaves[k], -found[k].evidence))


def in_best_mode(
    found: list[Found], best: Climber, each: Callable
) -> tuple[list[Found], list[Height]]:
    """The best search's modes. Every search takes the highest one's parameters, if it gains."""
    before = [one.climber.now.density for one in found]
    modes = ridges.modes(best, each)
    moved = []
    for (climber, evidence), density in zip(found, before, strict=True):
        now = climber.now.partition
        own: Any = climber.by_region(modes[0].partition)
        climber.climbed(Partition(now.tree, own, now.shared))
        moved.append(Found(climber, evidence + climber.now.density - density))
    return moved, modes


def knit(
    climber: Climber, modes: list[Height], each: Callable, others: Sequence[Partition], adopt: bool
) -> Knitting:
    """From the top of the climber's `modes`, which may `adopt` the likely strips.

    The `others` are where the other searches ended.
    """
    strips = [] if climber.target.treed.prior is None else borders.survey(climber, each, others)
    surveyed = climber.now.partition
    if gained := borders.adopt(climber, strips) if adopt else 0.0:
        before, modes = climber.now.density, ridges.modes(climber, each)
        gained += (rise := climber.now.density - before)
        # The survey moved few parameters, and so understated the odds of the strips taken.
        rise /= sum(strip.evidence > 0 for strip in strips)
        strips = [s._replace(evidence=s.evidence + rise * (s.evidence > 0)) for s in strips]
    top, *lower = (mode.partition for mode in modes if mode.density > modes[0].density - _RIVAL)
    rivals = tuple(Partition(top.tree, other.own - top.own, top.shared) for other in lower)
    return moves_for(climber, modes[1:], surveyed, strips)._replace(gained=gained, rivals=rivals)


def moves_for(
    climber: Climber, modes: list[Height], surveyed: Partition, strips: list[borders.Strip]
) -> Knitting:
    """To the climber's other `modes`, and of the strips. Its shapes depend on neither."""
    target, mirrors = climber.target, ridges.mirrors(climber, modes)
    if target.treed.prior is None:
        return Knitting(mirrors=mirrors)
    seen = borders.sightings(surveyed, len(target.cells.low), strips)
    return Knitting(mirrors=mirrors, sightings=seen, ranges=target.range_places())
