"""The other modes of knitted regions' parameters, by climbs from along each region's ridge."""

from collections.abc import Callable, Iterable
from copy import copy
from functools import partial
from itertools import product

import numpy as np
from jaxtyping import Float

from bigspatial_jax.models.treed.guide import Partition
from bigspatial_jax.models.treed.knitted.modes import Mirrors
from bigspatial_jax.models.treed.starts.climbing import Climber, Height, stepped

# A climb starts with a region's log range so far to either side.
_LEAP = 1.0
# In nats: a start that is further down is not climbed from, and a mode is not kept.
_TOO_STEEP, _TOO_LOW = 150.0, 10.0
# Two tops are of one mode unless the line between them dips by this much below both.
_VALLEY = 0.5
_ROUNDS, _GRADIENTS, _MOST_MIRRORS = 3, 8, 8
# The chance that a sweep tries a given mirror, which fades over so many nats between its modes.
_CHANCE, _FADING = 0.7, 4.0


def ridge(
    climber: Climber, steps: dict[int | None, np.ndarray], region: int
) -> Float[np.ndarray, "2 all"]:
    """One sd of a region's log range, and a leap in it. Its other parameters follow."""
    places = region * climber.k + np.array(climber.target.range_places())
    sd = np.linalg.norm(weights := steps[region][:, places].mean(axis=1))
    return np.outer([1, _LEAP / sd], weights / sd @ steps[region])


def _climb(climber: Climber, leap: tuple[int, int]) -> Height | None:
    """First in few directions: the region's own, and its neighbours' ridges."""
    (region, sign), climber, top = leap, copy(climber), climber.now
    steps, others = climber.steps(), climber.neighbours()[region]
    climber.now = climber.at(stepped(top.partition, sign * ridge(climber, steps, region)[1]))
    if not climber.now.density > top.density - _TOO_STEEP:
        return None
    ridges = [ridge(climber, steps, other)[0] for other in others]
    climber.ascend(np.vstack([steps[region], *ridges]), _GRADIENTS)
    if climber.now.density < top.density - 2 * _TOO_LOW or not _apart(climber, climber.now, top):
        return None
    climber.ascend(np.vstack([steps[each] for each in (region, *others)]), _GRADIENTS)
    return climber.now


def _apart(climber: Climber, one: Height, other: Height) -> bool:
    tree, start, end = one.partition.tree, one.partition.own, other.partition.own
    between = (start + share * (end - start) for share in (0.5, 0.25, 0.75))
    floor = min(one.density, other.density) - _VALLEY
    return any(
        climber.at(Partition(tree, own, one.partition.shared)).density < floor for own in between
    )


def modes(climber: Climber, each: Callable[..., Iterable] = map) -> list[Height]:
    """Of the climber's tree, from the highest down, where the climber is left.

    `each` maps a function over the climbs, which are independent.
    """
    if not (knitted := [region for region, others in climber.neighbours().items() if others]):
        return [climber.now]
    leaps, steps = list(product(knitted, (-1, 1))), climber.steps()
    climber.ascend(np.vstack([steps[region] for region in knitted]), _GRADIENTS)
    found = [climber.now]
    for _ in range(_ROUNDS):
        start = climber.now
        tops = [top for top in each(partial(_climb, climber), leaps) if top is not None]
        tops.sort(key=lambda top: -top.density)
        # Regions that are far apart gain independently.
        for top in tops:
            now = climber.now.partition
            own = now.own + (top.partition.own - start.partition.own)
            climber.climbed(Partition(now.tree, own, now.shared))
        tops, found = sorted([climber.now, *found, *tops], key=lambda top: -top.density), []
        for top in tops:
            high = top.density > tops[0].density - _TOO_LOW and len(found) <= _MOST_MIRRORS
            if high and all(_apart(climber, top, other) for other in found):
                found.append(top)
        climber.now = found[0]
        if not _apart(climber, climber.now, start):
            break
    return found


def mirrors(climber: Climber, others: list[Height]) -> Mirrors:
    """Halfway from the climber's mode to each of the others. Spare ones are never tried."""
    top, chances = climber.now.partition, np.zeros(_MOST_MIRRORS)
    steps, normals = np.zeros((2, _MOST_MIRRORS, *top.own.shape))
    for k, other in enumerate(others):
        steps[k] = climber.towards(top, other.partition)
        normals[k] = climber.pulls(steps[k])
        chances[k] = _CHANCE * np.exp((other.density - climber.now.density) / _FADING)
    return Mirrors(top.tree, top.own + steps / 2, normals, steps, chances / max(chances.sum(), 1))
