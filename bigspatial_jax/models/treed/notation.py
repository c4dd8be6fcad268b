"""Trees as users write them, and as chains start from them."""

import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.geometry.sphere import longitude_near
from bigspatial_jax.models.treed.tree import Chart, Tree

# None for a leaf, or (axis, cut, the side at or below the cut, the side above).
Nested = Any
DEEPEST = 10

_FORMS = (
    "Write cuts as 'y=100' or 'x=20,60;y=100', equal bands as 'y/20', one region as 'none', or a "
    "nested list [axis, cut, below, above] with null for a leaf."
)


def read_tree(given: Any, names: Sequence[str], chart: Chart) -> Nested:
    """The tree in some text or a nested list, whose axes go by these names."""

    def axis_of(name: Any) -> int:
        if name not in names:
            raise InputError(f"The tree splits {name!r}, but coords are {', '.join(names)}.")
        return names.index(name)

    def spelt(axis: int, cut: float) -> float:
        if axis or chart.central_longitude is None or not np.isfinite(cut):
            return cut
        return float(longitude_near(cut, chart.central_longitude))

    def from_list(node: Any) -> Nested:
        if node is None:
            return None
        if not isinstance(node, list | tuple) or len(node) != 4 or not _is_number(node[1]):
            raise InputError(f"Cannot read {node!r} in the tree. {_FORMS}")
        axis = axis_of(node[0])
        return axis, spelt(axis, float(node[1])), from_list(node[2]), from_list(node[3])

    if not isinstance(given, str):
        return from_list(given)
    nested = None
    for part in [] if given.strip().lower() == "none" else reversed(given.split(";")):
        found = re.fullmatch(r"\s*(.+?)\s*(?:/\s*([1-9]\d{0,3})|=([^=]+))\s*", part)
        try:
            if found is None:
                raise ValueError
            cuts = list(map(float, found[3].split(","))) if found[3] else []
        except ValueError:
            raise InputError(f"Cannot read the tree {given!r}. {_FORMS}") from None
        axis = axis_of(found[1])
        if found[2]:
            cuts = list(np.linspace(chart.low[axis], chart.high[axis], int(found[2]) + 1)[1:-1])
        nested = _bands(axis, sorted(spelt(axis, cut) for cut in cuts), nested)
    return nested


def written(tree: Tree, names: Sequence[str]) -> Any:
    """As `read_tree` takes it."""

    def listed(node: int) -> list[Any] | None:
        if (axis := int(tree.axis[node])) < 0:
            return None
        return [names[axis], float(tree.cut[node]), listed(2 * node), listed(2 * node + 1)]

    return listed(1) or "none"


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _bands(axis: int, cuts: list[float], inside: Nested) -> Nested:
    if not cuts:
        return inside
    half = len(cuts) // 2
    below, above = _bands(axis, cuts[:half], inside), _bands(axis, cuts[half + 1 :], inside)
    return axis, cuts[half], below, above


def depth_of(nested: Nested, room: int = DEEPEST) -> int:
    """The levels of splits, which may be at most `DEEPEST`."""
    if nested is None:
        return 0
    if not room:
        raise InputError(f"A tree may be at most {DEEPEST} splits deep.")
    return 1 + max(depth_of(side, room - 1) for side in nested[2:])


def to_arrays(nested: Nested, max_depth: int) -> Tree:
    """The same tree, with its regions numbered from the lowest to the highest."""
    stump = Tree.stump(max_depth)
    axis, cut, region = np.array(stump.axis), np.array(stump.cut), np.full(len(stump.axis), -1)

    def fill(node: int, part: Nested) -> None:
        if part is None:
            region[node] = region.max() + 1
        else:
            axis[node], cut[node] = part[:2]
            fill(2 * node, part[2])
            fill(2 * node + 1, part[3])

    fill(1, nested)
    return Tree(axis, cut, region)


def require_enough(
    tree: Tree, points: Float[np.ndarray, "n axes"], least: int, what: str, names: Sequence[str]
) -> None:
    """Refuse a split that leaves fewer than `least` of the points on one side."""

    def check(node: int, inside: np.ndarray) -> None:
        if (axis := int(tree.axis[node])) >= 0:
            above = inside[:, axis] > float(tree.cut[node])
            if (fewest := min(above.sum(), (~above).sum())) < least:
                span = f"{inside[:, axis].min():g} to {inside[:, axis].max():g}"
                raise InputError(
                    f"The tree's cut at {names[axis]} = {tree.cut[node]:g} leaves {fewest} {what} "
                    f"on one side, and a region needs {least}. The {what} there run from {span}."
                )
            check(2 * node, inside[~above])
            check(2 * node + 1, inside[above])

    if least:
        check(1, points)


def random_tree(
    rng: np.random.Generator,
    groups: Sequence[tuple[Float[np.ndarray, "n axes"], int]],
    may_split: Bool[np.ndarray, " axes"],
    depth: int,
) -> Nested:
    """Splits near the middle of the first group's points, that keep each group's least number."""
    if not depth:
        return None
    axis = int(rng.choice(np.flatnonzero(may_split)))
    along = groups[0][0][:, axis]
    cut = float(np.quantile(along, rng.uniform(0.3, 0.7)))
    sides = [[(p[(p[:, axis] > cut) == up], least) for p, least in groups] for up in (False, True)]
    if cut <= along.min() or any(len(points) < least for side in sides for points, least in side):
        return None
    return axis, cut, *(random_tree(rng, side, may_split, depth - 1) for side in sides)
