"""Finding a mode by L-BFGS."""

from collections.abc import Callable, Iterable
from functools import partial, singledispatch

import jax
import numpy as np
import optax
from jaxtyping import Float, Int
from scipy.linalg import solve_triangular

from bigspatial_jax.base.errors import FitError
from bigspatial_jax.inference.target import (
    HostTarget,
    Point,
    Position,
    evaluate_with_gradient,
)
from bigspatial_jax.runtime.transforms import to_host

Vector = Float[np.ndarray, " dimension"]
Evaluated = tuple[Point, Vector]
Objective = Callable[[Vector], Evaluated]

# By whether the coordinates are whitened, and so have a natural first step.
_LBFGS = {white: optax.scale_by_lbfgs(20, scale_init_precond=not white) for white in (False, True)}
_UPDATE = {white: jax.jit(method.update) for white, method in _LBFGS.items()}
# Unconstrained parameters are mostly logarithms, and a longer step may leave all sense behind.
_LONGEST_STEP = 2.0
MOST_STEPS = 300


@singledispatch
def evaluate_on_host(target: HostTarget, position: Position) -> Evaluated:
    """The point and the gradient as NumPy arrays."""
    return to_host(evaluate_with_gradient(target, np.asarray(position)))


def maximize(
    target: HostTarget,
    starts: Iterable[Vector],
    max_steps: int = MOST_STEPS,
    free: Int[np.ndarray, " free"] | None = None,
) -> Evaluated:
    """`climb` from the best of `starts`."""
    start = max((evaluate_on_host(target, s) for s in starts), key=lambda e: e[0].log_density)
    if not np.isfinite(start[0].log_density):
        raise FitError(
            "The posterior density is zero at every starting point. The covariance is probably "
            "not positive definite there: check fixed values and priors, and allow a nugget."
        )
    free = np.arange(len(start[1])) if free is None else free
    return climb(partial(evaluate_on_host, target), start, max_steps, free)


def climb(
    objective: Objective,
    start: Evaluated,
    max_steps: int,
    free: Int[np.ndarray, " free"],
    factor: Float[np.ndarray, "free free"] | None = None,
    enough: float = 0.0,
) -> Evaluated:
    """Move the `free` entries until several steps in a row gain next to nothing.

    `factor` is the Cholesky factor of a guess at their precision. The line search runs on the
    host. Inside `jit` it would compile the target several times. It also stops at a step that
    promises less than `enough`.
    """
    point, gradient = start
    if not len(free):
        return start
    white = factor is not None

    def solve(vector: Vector, transpose: bool) -> Vector:
        return solve_triangular(factor, vector, trans=transpose, lower=True) if white else vector

    memory = fresh = _LBFGS[white].init(point.position[free])
    idle = 0
    for _ in range(max_steps):
        place = point.position[free] if factor is None else point.position[free] @ factor
        slope = solve(gradient[free], False)
        descent, memory = _UPDATE[white](-slope, memory, place)
        step = -np.asarray(descent)
        if not step @ slope > 0:
            # Negative curvature has spoilt the memory.
            memory, step = _UPDATE[white](-slope, fresh, place)[1], slope
        if step @ slope < enough:
            break
        direction = np.zeros_like(gradient)
        direction[free] = solve(step, True)
        found = line_search(objective, (point, gradient), direction)
        if found is None:
            break
        idle = (
            idle + 1 if found[0].log_density - point.log_density < (0.05 if white else 1e-3) else 0
        )
        point, gradient = found
        if idle == (1 if white else 3):
            break
    return point, gradient


def line_search(objective: Objective, start: Evaluated, direction: Vector) -> Evaluated | None:
    """A step along `direction` that rises enough, and if possible flattens the slope (Wolfe)."""
    point, gradient = start
    slope = direction @ gradient
    if not slope > 0:
        return None
    longest = _LONGEST_STEP / np.abs(direction).max()
    step, best, shortened = min(1.0, longest), None, False
    for _ in range(25):
        trial = objective(point.position + step * direction)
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
