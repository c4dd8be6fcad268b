"""Gradients and curvature by differences, for so few parameters that they need no compiling."""

from typing import NamedTuple

import numpy as np

from bigspatial_jax.inference.batched.evaluation import evaluate_many
from bigspatial_jax.inference.laplace import differenced_curvature
from bigspatial_jax.inference.optimize import Evaluated, Vector, evaluate_on_host
from bigspatial_jax.inference.target import Point, Target


class Differenced(NamedTuple):
    """It stands for `target` in the optimiser and in Laplace's approximation."""

    target: Target
    devices: int
    step: float

    def around(self, position: Vector, offsets: np.ndarray) -> tuple[Point, np.ndarray]:
        """The point, and the log-density's rise a step along and against each of the offsets."""
        steps = self.step * np.r_[np.zeros((1, len(position))), offsets, -offsets]
        points = evaluate_many(self.target, position + steps, self.devices)
        with np.errstate(invalid="ignore"):
            rises = points.log_density[1:] - points.log_density[0]
        return points.take(0), rises.reshape(2, -1)


@evaluate_on_host.register
def _with_gradient(target: Differenced, position: Vector) -> Evaluated:
    point, rises = target.around(np.asarray(position), np.eye(len(position)))
    # Beside a region of zero density, the difference is one-sided.
    sides = np.isfinite(rises).sum(axis=0)
    ahead, behind = np.where(np.isfinite(rises), rises, 0.0)
    return point, (ahead - behind) / (target.step * np.maximum(sides, 1))


@differenced_curvature.register
def _curvature(target: Differenced, position: Vector, gradient: Vector) -> np.ndarray:
    axes, (i, j) = np.eye(len(position)), np.triu_indices(len(position), 1)
    bends = -target.around(position, np.r_[axes, axes[i] + axes[j]])[1].sum(axis=0) / target.step**2
    if not np.isfinite(bends).all():
        # No maximum can be vouched for here.
        return -axes
    single, paired = np.split(bends, [len(axes)])
    matrix = np.diag(single)
    matrix[i, j] = matrix[j, i] = (paired - single[i] - single[j]) / 2
    return matrix
