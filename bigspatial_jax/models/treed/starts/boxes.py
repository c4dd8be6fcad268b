"""All the trees whose cuts lie on a grid, summed by a dynamic programme over boxes.

With an evidence e(B) for each box, Z_d(B) = (1 − p_d) e(B) + p_d Σ q(cut) Z_{d+1}(below)
Z_{d+1}(above) is the mass of all subtrees of B at depth d, as in an optional Pólya tree (Wong and
Ma 2010). Going down from the root then draws a tree with a known probability.
"""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
from jaxtyping import Bool, Float, Int

from bigspatial_jax.models.treed.notation import Nested

# The boxes are summed in so many parts, so that only one part's sums are held at a time.
_SLABS = 16


class Spans:
    """The intervals between any two `edges` of one axis, numbered from the shortest."""

    def __init__(self, edges: Float[np.ndarray, " edges"]) -> None:
        self.edges, count = edges, len(edges) - 1
        pairs = [(a, a + size) for size in range(1, count + 1) for a in range(count + 1 - size)]
        self.low, self.high = np.array(pairs).T
        self.number = np.zeros((count + 1, count + 1), dtype=int)
        self.number[self.low, self.high] = np.arange(len(pairs))

    def cuts(self, spans: Int[np.ndarray, " m"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For intervals of one size, at each inner edge: both parts, and the cut's log chance.

        An edge stands for the cuts that are nearer to it than to any other.
        """
        low, high = self.low[spans, None], self.high[spans, None]
        inner = low + np.arange(1, (high - low).max())
        share = (self.edges[inner + 1] - self.edges[inner - 1]) / 2
        chance = np.log(share / (self.edges[high] - self.edges[low]))
        return self.number[low, inner], self.number[inner, high], chance


def box_sums(
    axes: Sequence[Spans],
    points: Float[np.ndarray, "n axes"],
    values: np.ndarray,
    then: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> np.ndarray:
    """The sum of the points' `values` in every box, and `then` a function of that, box by box.

    A point on an edge is in the lower cell.
    """
    shape = [len(each.edges) for each in axes]
    cells = [
        1 + np.searchsorted(each.edges[1:-1], x) for each, x in zip(axes, points.T, strict=True)
    ]
    flat = np.ravel_multi_index(cells, shape)
    columns = values.reshape(len(values), -1).T
    sums = np.stack([np.bincount(flat, each, np.prod(shape)) for each in columns], axis=-1)

    def along(sums: np.ndarray, axis: int) -> np.ndarray:
        running = sums.cumsum(axis)
        return running.take(axes[axis].high, axis) - running.take(axes[axis].low, axis)

    *others, finest = np.argsort(shape).tolist()
    spans = along(sums.reshape(*shape, *values.shape[1:]), finest)
    slabs = np.array_split(spans, min(_SLABS, spans.shape[finest]), finest)
    return np.concatenate([then(reduce(along, others, slab)) for slab in slabs], finest)


class Subtrees:
    """`evidence` is each box's logarithm, and `growth` the log weights of (stop, split) by depth.

    The last depth never splits. An axis is uniform among those that `may_split`.
    """

    def __init__(
        self,
        axes: Sequence[Spans],
        evidence: np.ndarray,
        growth: Float[np.ndarray, "depths 2"],
        may_split: Bool[np.ndarray, " axes"],
    ) -> None:
        self.axes, self.evidence = axes, evidence
        self.may_split: list[int] = np.flatnonzero(may_split).tolist()
        self.growth = growth - [0.0, np.log(may_split.sum())]
        self.mass = [evidence + growth[-1, 0]]
        for stop, split in self.growth[-2::-1]:
            splits = [split + self._splits(self.mass[0], axis) for axis in self.may_split]
            self.mass.insert(0, reduce(np.logaddexp, splits, evidence + stop))

    def _splits(self, deeper: np.ndarray, axis: int) -> np.ndarray:
        spans, deeper = self.axes[axis], np.moveaxis(deeper, axis, 0)
        flat = deeper.reshape(len(deeper), -1)
        total = np.full_like(flat, -np.inf)
        for size in range(2, len(spans.edges)):
            some = np.flatnonzero(spans.high - spans.low == size)
            below, above, chance = spans.cuts(some)
            terms = flat[below] + flat[above] + chance[..., None]
            top = np.maximum(terms.max(axis=1), -1e300)
            with np.errstate(divide="ignore"):
                # The floor keeps the exponential from subnormal numbers, which are slow.
                total[some] = terms.max(axis=1) + np.log(
                    np.exp(np.maximum(terms - top[:, None], -50)).sum(axis=1)
                )
        return np.moveaxis(total.reshape(deeper.shape), 0, axis)

    def draw(
        self, rng: np.random.Generator, box: tuple[int, ...] | None = None, depth: int = 0
    ) -> Nested:
        """A subtree of a box, by default of the whole domain, in proportion to its mass."""
        box = box or tuple(len(each.low) - 1 for each in self.axes)
        if depth == len(self.growth) - 1:
            return None
        ways: list = [None]
        weights, deeper = [self.evidence[box] + self.growth[depth, 0]], self.mass[depth + 1]
        for axis in self.may_split:
            spans = self.axes[axis]
            for *parts, chance in zip(
                *map(np.ravel, spans.cuts(np.array([box[axis]]))), strict=True
            ):
                sides = [(*box[:axis], part, *box[axis + 1 :]) for part in parts]
                ways.append((axis, float(spans.edges[spans.high[parts[0]]]), sides))
                weights.append(self.growth[depth, 1] + chance + sum(deeper[side] for side in sides))
        way = ways[np.argmax(weights + rng.gumbel(size=len(ways)))]
        return way and (*way[:2], *(self.draw(rng, side, depth + 1) for side in way[2]))
