"""The Gaussian that matches a posterior's mode and curvature."""

import abc
from functools import partial, singledispatch

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bigspatial_jax.inference.optimize import Vector, evaluate_on_host, line_search
from bigspatial_jax.inference.target import HostTarget, Point

_DIFFERENCE = 1e-4
# Flat or concave directions get this curvature: a standard deviation of five.
LEAST_CURVATURE = 0.04


class AbstractGaussian(eqx.Module):
    """An approximation to a posterior, as a map from standard normal draws."""

    mode: eqx.AbstractVar[Point]
    converged: eqx.AbstractVar[bool]

    @abc.abstractmethod
    def transport(self, standard: Array) -> tuple[Array, Array]:
        """The position for a draw, and the log Jacobian of the map, up to a constant."""


class Laplace(AbstractGaussian):
    """N(mode, scale scaleᵀ); `converged` says that the mode is a maximum to a tenth of an sd."""

    mode: Point
    scale: Float[np.ndarray, "dimension dimension"]
    converged: bool

    def transport(self, standard: Array) -> tuple[Array, Array]:
        return self.scale @ standard + self.mode.position, jnp.zeros(())


def fit_laplace(target: HostTarget, start: Vector, steps: int = 8) -> Laplace:
    """From near the mode, finish with Newton steps on the curvature that is needed anyway."""
    point, gradient = evaluate_on_host(target, start)
    for _ in range(steps):
        values, vectors = np.linalg.eigh(differenced_curvature(target, point.position, gradient))
        scale = vectors / np.sqrt(np.maximum(np.abs(values), LEAST_CURVATURE)) @ vectors.T
        remaining = scale @ gradient
        near = bool(np.linalg.norm(remaining) < 0.1)
        found = line_search(partial(evaluate_on_host, target), (point, gradient), scale @ remaining)
        if found is not None:
            point, gradient = found
        if near or found is None:
            break
    converged = near and bool(np.all(values > -LEAST_CURVATURE))
    return Laplace(mode=point, scale=scale, converged=converged)


@singledispatch
def differenced_curvature(target: HostTarget, position: Vector, gradient: Vector) -> np.ndarray:
    """Minus the Hessian, by differences of the gradient, which needs no further compilation."""
    rows = []
    for step in _DIFFERENCE * np.eye(len(position)):
        sides = [evaluate_on_host(target, position + sign * step) for sign in (-1, 1)]
        # Beside a region of zero density, the difference is one-sided.
        usable = [np.isfinite(point.log_density) for point, _ in sides]
        behind, ahead = (
            side[1] if ok else gradient for side, ok in zip(sides, usable, strict=True)
        )
        rows.append((behind - ahead) / (_DIFFERENCE * max(1, np.sum(usable))))
    matrix = np.reshape(rows, (len(position), len(position)))
    return 0.5 * (matrix + matrix.T)
