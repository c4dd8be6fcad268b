"""Finding a mode by L-BFGS."""

from collections.abc import Iterable

import jax
import numpy as np
import optax
from jaxtyping import Float

from bigspatial_jax.errors import FitError
from bigspatial_jax.inference.target import Point, Target, evaluate_with_gradient
from bigspatial_jax.transforms import to_host

Vector = Float[np.ndarray, " dimension"]
Evaluated = tuple[Point, Vector]

_LBFGS = optax.scale_by_lbfgs(memory_size=20)
_lbfgs_update = jax.jit(_LBFGS.update)
# Unconstrained parameters are mostly logarithms, and a longer step may leave all sense behind.
_LONGEST_STEP = 2.0


def evaluate_on_host(target: Target, position: Vector) -> Evaluated:
    """The point and the gradient as NumPy arrays."""
    return to_host(evaluate_with_gradient(target, np.asarray(position)))


def maximize(target: Target, starts: Iterable[Vector], max_steps: int = 300) -> Evaluated:
    """Climb from the best of `starts` until several steps in a row gain next to nothing.

    The line search runs on the host. Inside `jit` it would compile the target several times.
    """
    point, gradient = max(
        (evaluate_on_host(target, s) for s in starts), key=lambda e: e[0].log_density
    )
    if not np.isfinite(point.log_density):
        raise FitError(
            "The posterior density is zero at every starting point. The covariance is probably "
            "not positive definite there: check fixed values and priors, and allow a nugget."
        )
    if not len(gradient):
        return point, gradient
    memory = _LBFGS.init(point.position)
    idle = 0
    for _ in range(max_steps):
        descent, memory = _lbfgs_update(-gradient, memory, point.position)
        direction = -np.asarray(descent)
        if not direction @ gradient > 0:
            # Negative curvature has spoilt the memory.
            memory = _lbfgs_update(-gradient, _LBFGS.init(point.position), point.position)[1]
            direction = gradient
        found = line_search(target, (point, gradient), direction)
        if found is None:
            break
        idle = idle + 1 if found[0].log_density - point.log_density < 1e-3 else 0
        point, gradient = found
        if idle == 3:
            break
    return point, gradient


def line_search(target: Target, start: Evaluated, direction: Vector) -> Evaluated | None:
    """A step along `direction` that rises enough, and if possible flattens the slope (Wolfe)."""
    point, gradient = start
    slope = direction @ gradient
    if not slope > 0:
        return None
    longest = _LONGEST_STEP / np.abs(direction).max()
    step, best, shortened = min(1.0, longest), None, False
    for _ in range(25):
        trial = evaluate_on_host(target, point.position + step * direction)
        if trial[0].log_density > point.log_density + 1e-4 * step * slope:
            best = trial
            if shortened or step == longest or direction @ trial[1] < 0.9 * slope:
                break
            step = min(4.0 * step, longest)
        elif best is not None or step * slope < 1e-8:
            break
        else:
            step, shortened = 0.3 * step, True
    return best
