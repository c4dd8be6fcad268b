"""Climbing the true posterior from a partition: in its parameters, its cuts, and by pruning."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.optimize import minimize

from bigspatial_jax.models.treed.guide import Partition
from bigspatial_jax.models.treed.starts.scores import located, summed
from bigspatial_jax.models.treed.target import TreedTarget, Workings
from bigspatial_jax.models.treed.tree import Tree
from bigspatial_jax.runtime.transforms import jit_with

_DIFFERENCE, _SMALL_STEP = 1e-5, 0.01
# A cut's posterior is taken to be as wide as the gaps between this many of its node's sites.
_SITES_A_CUT = 10
# Two regions are neighbours if so many blocks see both.
_FEWEST_BLOCKS = 5
# An ascent takes its differences over so many sds, and ends at a slope of so many nats an sd.
_ASCENT_DIFFERENCE, _LEVEL = 1e-4, 0.2


class Height(NamedTuple):
    partition: Partition
    log_prior: float
    log_likelihood: float
    workings: Workings

    @property
    def density(self) -> float:
        total = self.log_prior + self.log_likelihood
        return total if np.isfinite(total) else -np.inf


def _evaluated(
    target: TreedTarget, partition: Partition, old: Workings
) -> tuple[Array, Array, Workings]:
    return target.log_prior(partition), *target.log_likelihood(partition, old)


_blank, _record = eqx.filter_jit(TreedTarget.blank), eqx.filter_jit(TreedTarget.record)


def with_trend(target: TreedTarget, partition: Partition) -> tuple[float, np.ndarray]:
    """The log posterior with the trend integrated out, and the trend's mean."""
    point = _record(target, partition)[0]
    return float(point.log_density), np.nan_to_num(point.extras[0])


def _moved(partition: Partition, region: int | None, step: np.ndarray) -> Partition:
    """A region's parameters moved, or else the shared ones."""
    if region is None:
        return Partition(partition.tree, partition.own, partition.shared + step)
    own = partition.own.copy()
    own[region] += step
    return Partition(partition.tree, own, partition.shared)


def stepped(partition: Partition, step: Float[np.ndarray, " all"]) -> Partition:
    """All the regions' parameters moved, and then the shared ones."""
    parts, shared = np.split(step, [partition.own.size])
    own = partition.own + parts.reshape(partition.own.shape)
    return Partition(partition.tree, own, partition.shared + shared)


class Climber:
    """It holds the highest partition so far, as `now`.

    `information` is each site's, from some partition nearby.
    """

    def __init__(
        self, target: TreedTarget, partition: Partition, trend: np.ndarray, information: np.ndarray
    ) -> None:
        self.target, self.information, self.k = target, information, partition.own.shape[1]
        self._evaluated = jit_with(_evaluated, target)
        self.points = np.asarray(target.points)[: len(target.cell_of)]
        self.now = Height(partition, 0.0, -np.inf, _blank(target, partition, jnp.asarray(trend)))
        self.now = self.at(partition)

    def at(self, partition: Partition, near: Height | None = None) -> Height:
        """Only what differs from `near`, or else from `now`, is computed."""
        known = (near or self.now).workings
        log_prior, log_likelihood, workings = self._evaluated(partition, known)
        return Height(partition, float(log_prior), float(log_likelihood), workings)

    def climbed(self, partition: Partition) -> bool:
        """Go there if it is higher."""
        if higher := (found := self.at(partition)).density > self.now.density:
            self.now = found
        return higher

    def precisions(self) -> dict[int | None, np.ndarray]:
        """Of each region's parameters, and under None of any shared ones."""
        tree, k, prior = self.now.partition.tree, self.k, np.diag(self.target.cells.prior_precision)
        count = len(self.now.partition.own)
        sums = summed(self.information, located(tree, self.points), count)
        found: dict[int | None, np.ndarray] = {}
        if len(prior) > k:
            found[None] = (sums.sum(axis=0) + prior)[k:, k:]
        return found | {int(r): (sums[r] + prior)[:k, :k] for r in tree.region[tree.region >= 0]}

    def steps(self) -> dict[int | None, Float[np.ndarray, "size all"]]:
        """For each of the `precisions`: whitened steps of its own entries, for `stepped`."""
        partition, found = self.now.partition, {}
        for region, precision in self.precisions().items():
            start = partition.own.size if region is None else region * self.k
            after = partition.own.size + len(partition.shared) - start - len(precision)
            whitener = np.linalg.inv(np.linalg.cholesky(precision))
            found[region] = np.pad(whitener, ((0, 0), (start, after)))
        return found

    def pulls(self, steps: Float[np.ndarray, "regions k"]) -> Float[np.ndarray, "regions k"]:
        """Each region's step times its precision."""
        found = np.zeros_like(steps)
        for region, precision in self.precisions().items():
            if region is not None:
                found[region] = precision @ steps[region]
        return found

    def towards(self, start: Partition, end: Partition) -> Float[np.ndarray, "regions k"]:
        """The steps, but for those of under half an sd, whose regions need not be recomputed."""
        steps = np.subtract(end.own, start.own)
        return steps * (np.sum(steps * self.pulls(steps), axis=1, keepdims=True) > 0.25)

    def by_region(
        self, other: Partition, tree: Tree | None = None
    ) -> Float[np.ndarray, "regions k"]:
        """The mean of another partition's parameters in each region, by default of its own tree."""
        regions, count = located(tree or self.now.partition.tree, self.points), len(other.own)
        sizes = np.maximum(np.bincount(regions, minlength=count), 1)[:, None]
        return (
            summed(np.asarray(other.own)[located(other.tree, self.points)], regions, count) / sizes
        )

    def neighbours(self) -> dict[int, list[int]]:
        """For each region, the others with which it shares some blocks."""
        tree, systems = self.now.partition.tree, np.asarray(self.target.systems)
        regions = np.where(systems >= 0, located(tree, self.points)[systems], -1)
        seen = {int(r): np.any(regions == r, axis=1) for r in tree.region[tree.region >= 0]}
        return {
            r: [s for s in seen if s != r and np.sum(seen[r] & seen[s]) >= _FEWEST_BLOCKS]
            for r in seen
        }

    def ascend(self, steps: Float[np.ndarray, "directions all"], gradients: int) -> None:
        """Along all these steps together, by L-BFGS, which follows a ridge that regions share."""
        start, best = self.now.partition, self.now

        def depth(lengths: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best
            self.now = here = self.at(stepped(start, lengths @ steps))
            if here.density == -np.inf:
                self.now = best
                return 1e3 - best.density, np.zeros(len(steps))
            best = max(best, here, key=lambda height: height.density)
            near = [self.at(stepped(here.partition, _ASCENT_DIFFERENCE * s)).density for s in steps]
            slopes = np.nan_to_num((here.density - np.array(near)) / _ASCENT_DIFFERENCE, posinf=0)
            return -here.density, slopes

        limits = {"maxfun": gradients, "maxls": gradients, "gtol": _LEVEL, "ftol": 0}
        minimize(depth, np.zeros(len(steps)), jac=True, method="L-BFGS-B", options=limits)
        self.now = best

    def slopes(self, region: int | None, size: int) -> Float[np.ndarray, "2 size"]:
        """Of the log prior and of the log-likelihood, by differences."""
        steps = _DIFFERENCE * np.eye(size)
        found = [self.at(_moved(self.now.partition, region, step))[1:3] for step in steps]
        return np.nan_to_num((np.array(found) - self.now[1:3]).T / _DIFFERENCE, posinf=0, neginf=0)

    def curvature(self, region: int, precision: np.ndarray) -> Float[np.ndarray, "k k"]:
        """Minus the log-likelihood's Hessian, by steps that are small beside the posterior."""
        root = np.linalg.cholesky(precision)
        steps, now = _SMALL_STEP * np.linalg.inv(root), self.now

        def rise(step: np.ndarray) -> float:
            return self.at(_moved(now.partition, region, step)).log_likelihood - now.log_likelihood

        single, second = [rise(step) for step in steps], np.zeros_like(root)
        for i, j in zip(*np.tril_indices(len(steps)), strict=True):
            second[i, j] = second[j, i] = single[i] + single[j] - rise(steps[i] + steps[j])
        return root @ second @ root.T / _SMALL_STEP**2

    def fit(self, rounds: int, regions: list[int] | None = None) -> None:
        """Fisher scoring, a region at a time, until each has under a nat to gain."""
        left = {r: p for r, p in self.precisions().items() if regions is None or r in regions}
        for _ in range(rounds):
            for region, precision in list(left.items()):
                slope = self.slopes(region, len(precision)).sum(axis=0)
                step = np.linalg.solve(precision, slope)
                lengths = np.array([1, 0.4, 0.1]) / np.abs(step).max(initial=1.0)
                tries = (_moved(self.now.partition, region, each * step) for each in lengths)
                if not any(map(self.climbed, tries)) or slope @ step < 2:
                    del left[region]

    def _inside(self) -> dict[int, np.ndarray]:
        """The sites of each node that splits, from the root down."""
        tree, inside = self.now.partition.tree, {1: self.points}
        for node in np.flatnonzero(tree.axis >= 0).tolist():
            above = inside[node][:, tree.axis[node]] > tree.cut[node]
            inside[2 * node], inside[2 * node + 1] = inside[node][~above], inside[node][above]
        return {node: sites for node, sites in inside.items() if tree.axis[node] >= 0}

    def shift(self, reach: Float[np.ndarray, " axes"]) -> None:
        """Move each cut by ever shorter steps, from `reach` down to the gaps between its sites."""
        for node, sites in self._inside().items():
            step = reach[axis := self.now.partition.tree.axis[node]]
            while step > _SITES_A_CUT / 3 * np.ptp(sites[:, axis]) / len(sites):
                now, here = self.now.partition, np.arange(len(self.now.partition.tree.cut)) == node
                for offset in step * np.array([-1, 1, -2, 2]) / 3:
                    tree = Tree(now.tree.axis, now.tree.cut + offset * here, now.tree.region)
                    self.climbed(Partition(tree, now.own, now.shared))
                step /= 3

    def evidence(self) -> float:
        """The log posterior mass about `now`, by Laplace's formula in the parameters."""
        volumes = [-0.5 * np.linalg.slogdet(p / (2 * np.pi))[1] for p in self.precisions().values()]
        axes = self.now.partition.tree.axis
        gaps = [np.ptp(sites[:, axes[node]]) / len(sites) for node, sites in self._inside().items()]
        return float(self.now.density + sum(volumes) + np.log(_SITES_A_CUT * np.array(gaps)).sum())

    def prune(self) -> None:
        """Merge two leaves wherever that raises the evidence, from the deepest up."""
        evidence, precisions = self.evidence(), self.precisions()
        for node in np.flatnonzero(self.now.partition.tree.axis >= 0)[::-1]:
            before, children = self.now, [2 * node, 2 * node + 1]
            tree, own = before.partition.tree, before.partition.own.copy()
            if min(pair := tree.region[children].tolist()) < 0:
                continue
            first, second = (precisions[region] for region in pair)
            own[pair[0]] = np.linalg.solve(
                first + second, first @ own[pair[0]] + second @ own[pair[1]]
            )
            axis, cut, region = (each.copy() for each in (tree.axis, tree.cut, tree.region))
            axis[node], cut[node], region[node], region[children] = -1, 0.0, pair[0], -1
            self.now = self.at(Partition(Tree(axis, cut, region), own, before.partition.shared))
            if self.now.density > before.density - 100:
                self.fit(1, [pair[0]])
                if (merged := self.evidence()) > evidence:
                    evidence, precisions = merged, self.precisions()
                    continue
            self.now = before
