"""What inference is told about a model."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from bigspatial_jax.runtime.transforms import AnyArray

Position = Float[AnyArray, " dimension"]
# A tree of arrays, called at an unconstrained position. It returns the log-density, and any
# by-products (`extras`) that should be kept with a draw.
Target = Callable[[Any], tuple[Float[Array, ""], PyTree]]
# A target, or whatever else `optimize.evaluate_on_host` has been taught to evaluate.
HostTarget = Any


class Point(eqx.Module):
    """A position with the target's value there. Leading axes hold many, on device or host."""

    position: Any
    log_density: Any
    extras: PyTree

    def take(self, index: object) -> "Point":
        """Index the leading axes."""
        return jax.tree.map(lambda leaf: leaf[index], self)


def evaluate(target: Target, position: Position) -> Point:
    """The target at a position; any failure there counts as zero density."""
    log_density, extras = target(position)
    return Point(position, jnp.where(jnp.isfinite(log_density), log_density, -jnp.inf), extras)


@eqx.filter_jit
def evaluate_with_gradient(target: Target, position: Position) -> tuple[Point, Position]:
    """The target and its gradient; the density is zero where either is not finite."""
    (log_density, extras), gradient = jax.value_and_grad(target, has_aux=True)(position)
    usable = jnp.isfinite(log_density) & jnp.isfinite(gradient).all()
    return Point(position, jnp.where(usable, log_density, -jnp.inf), extras), gradient
