"""What a search misses under a knitted covariance: other modes, and strips along the borders."""

from collections.abc import Callable
from typing import Any, NamedTuple

from bigspatial_jax.models.treed.guide import Partition
from bigspatial_jax.models.treed.knitted.modes import Mirrors
from bigspatial_jax.models.treed.knitted.strips import Sightings
from bigspatial_jax.models.treed.starts import borders, ridges
from bigspatial_jax.models.treed.starts.climbing import Climber, Height
from bigspatial_jax.models.treed.starts.search import Found

# In nats. Chains start in turn from the modes that are within so much of the best.
_RIVAL = 5.0


class Knitting(NamedTuple):
    """The log posterior mass `gained` by strips, and the steps from the top to its `rivals`."""

    gained: float = 0.0
    rivals: tuple[Partition, ...] = ()
    mirrors: Mirrors | None = None
    sightings: Sightings | None = None


def _ranges_matter(climber: Climber) -> bool:
    """Both come of neighbours that gain by having unlike ranges."""
    return bool(climber.target.own_places("range")) and not climber.target.treed.separate


def in_best_mode(
    found: list[Found], best: Climber, each: Callable
) -> tuple[list[Found], list[Height]]:
    """The best search's modes. Every search takes the highest one's parameters, if it gains."""
    if not _ranges_matter(best):
        return found, [best.now]
    before = [one.climber.now.density for one in found]
    modes = ridges.modes(best, each)
    moved = []
    for (climber, evidence), density in zip(found, before, strict=True):
        now = climber.now.partition
        own: Any = climber.by_region(modes[0].partition)
        climber.climbed(Partition(now.tree, own, now.shared))
        moved.append(Found(climber, evidence + climber.now.density - density))
    return moved, modes


def knit(climber: Climber, modes: list[Height], each: Callable, peeling: bool) -> Knitting:
    """From the top of the climber's `modes`. With `peeling`, it takes the likely strips."""
    if not _ranges_matter(climber):
        return Knitting()
    strips = [] if climber.target.treed.prior is None else borders.survey(climber, each)
    seen = borders.sightings(climber.now.partition.tree, strips)
    if gained := peeling and borders.adopt(climber, strips):
        before, modes = climber.now.density, ridges.modes(climber, each)
        gained += climber.now.density - before
    top, *others = (mode.partition for mode in modes if mode.density > modes[0].density - _RIVAL)
    rivals = tuple(Partition(top.tree, other.own - top.own, top.shared) for other in others)
    return Knitting(gained, rivals, ridges.mirrors(climber, modes[1:]), seen)
