"""The sites' scores about a partition, on the host, and the Gaussian evidence that they give."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from bigspatial_jax.models.treed.guide import Partition
from bigspatial_jax.models.treed.target import TreedTarget
from bigspatial_jax.models.treed.tree import Tree

# Systems in one call. Each call is a sample from all over the domain.
_CALL = 640
# A site's score counts for at most this many of its sds: one beside a border is an outlier.
_LARGEST_SCORE = 6.0

_system_terms = eqx.filter_jit(TreedTarget.system_terms)


def located(tree: Tree, points: Float[np.ndarray, "n axes"]) -> Int[np.ndarray, " n"]:
    """The region of each point."""
    axes, cuts, rows = np.asarray(tree.axis), np.asarray(tree.cut), np.arange(len(points))
    node = np.ones(len(points), dtype=int)
    while ((axis := axes[node]) >= 0).any():
        node = np.where(axis < 0, node, 2 * node + (points[rows, axis] > cuts[node]))
    return np.asarray(tree.region)[node]


def summed(values: np.ndarray, groups: Int[np.ndarray, " n"], count: int) -> np.ndarray:
    """The sum of the rows in each group."""
    found = [np.bincount(groups, each, count) for each in values.reshape(len(groups), -1).T]
    return np.stack(found, axis=1).reshape(count, *values.shape[1:])


class Scores:
    """Each site's `score` and `information`, for its region's parameters and then the shared ones.

    They are taken at `theta`. With `sample`, most sites are left at zero.
    """

    def __init__(
        self, target: TreedTarget, partition: Partition, trend: np.ndarray, sample: bool = False
    ) -> None:
        self.partition, self.k = partition, partition.own.shape[1]
        n, systems = len(target.cell_of), np.asarray(target.systems)
        self.regions = located(partition.tree, np.asarray(target.points)[:n])
        self.theta = np.c_[partition.own[self.regions], np.tile(partition.shared, (n, 1))]
        calls, size = -(-len(systems) // _CALL), self.theta.shape[1]
        systems = np.pad(systems, ((0, -len(systems) % calls), (0, 0)), constant_values=-1)
        # The last row takes the padding.
        terms = np.zeros((n + 1, size, size + 1))
        for call in range(1 if sample else calls):
            some = systems[call::calls]
            terms[some[:, -target.block :]] = _system_terms(
                target, partition, *map(jnp.asarray, (trend, some))
            )
        self.information = terms[:n, :, :-1]
        self.score = terms[:n, :, -1] - np.einsum("nij,nj->ni", self.information, self.theta)

    def own_terms(self) -> Float[np.ndarray, "n k k_and_one"]:
        """Each site's [H | h] given the shared parameters, with any outlying score cut back."""
        k = self.k
        score, information = self.score[:, :k], self.information[:, :k, :k]
        typical = np.linalg.pinv(information.mean(axis=0), hermitian=True)
        length = np.sqrt(np.abs(np.sum(score @ typical * score, axis=1)) / k)
        score = score * (_LARGEST_SCORE / np.maximum(length, _LARGEST_SCORE))[:, None]
        return expansion(information, score, self.theta[:, :k])


def expansion(information: np.ndarray, score: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """[H | h], such that hᵀx − ½ xᵀHx has that score at `theta`."""
    linear = score + np.einsum("nij,nj->ni", information, theta)
    return np.concatenate([information, linear[..., None]], axis=2)


def log_integral(terms: Float[np.ndarray, "*boxes k k_and_one"]) -> Float[np.ndarray, "*boxes"]:
    """log ∫ exp(hᵀθ − ½ θᵀHθ) dθ less a constant, by elimination across all the boxes at once."""
    rows, total = np.moveaxis(terms, (-2, -1), (0, 1)).copy(), np.zeros(terms.shape[:-2])
    for j, row in enumerate(rows):
        pivot = np.maximum(row[j], 1e-9)
        total += 0.5 * (row[-1] ** 2 / pivot - np.log(pivot))
        for i in range(j + 1, len(rows)):
            rows[i, i:] -= row[i] / pivot * row[i:]
    return total
