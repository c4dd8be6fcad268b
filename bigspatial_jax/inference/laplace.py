"""The Gaussian that matches a posterior's mode and curvature."""

import equinox as eqx
import numpy as np
from jaxtyping import Float

from bigspatial_jax.inference.optimize import Vector, evaluate_on_host, line_search
from bigspatial_jax.inference.target import Point, Target

_DIFFERENCE = 1e-4
# Flat or concave directions get this curvature: a standard deviation of five.
_LEAST_CURVATURE = 0.04


class Laplace(eqx.Module):
    """N(mode, scale scaleᵀ); `converged` says that the mode is a maximum to a tenth of an sd."""

    mode: Point
    scale: Float[np.ndarray, "dimension dimension"]
    converged: bool


def fit_laplace(target: Target, start: Vector) -> Laplace:
    """From near the mode, finish with Newton steps on the curvature that is needed anyway."""
    point, gradient = evaluate_on_host(target, start)
    for _ in range(8):
        values, vectors = np.linalg.eigh(_curvature(target, point.position, gradient))
        scale = vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE)) @ vectors.T
        remaining = scale @ gradient
        near = bool(np.linalg.norm(remaining) < 0.1)
        found = line_search(target, (point, gradient), scale @ remaining)
        if found is not None:
            point, gradient = found
        if near or found is None:
            break
    return Laplace(point, scale, near and bool(np.all(values > -_LEAST_CURVATURE)))


def _curvature(target: Target, position: Vector, gradient: Vector) -> np.ndarray:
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
