"""Logarithms of gamma and beta tails that never underflow, with derivatives in every argument.

JAX's own give NaN slopes far out, and no slope in a beta's shapes. The density of a gamma's
logarithm, or of a beta's logit, is log-concave; so one fixed rule integrates it away from its mode.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array

# A double-exponential rule on the half-line.
_STEPS, _STRIDE = np.linspace(-3.0, 7.0, 64, retstep=True)
_NODES = np.exp(_STEPS - np.exp(-_STEPS))
_LOG_WEIGHTS = np.log(_STRIDE * _NODES * (1 + np.exp(-_STEPS)))
# Beyond this, an exponential's derivatives would overflow.
_MOST = 80.0


def complement(log_chance: Array) -> Array:
    """The log-chance of the contrary."""
    return jnp.log(-jnp.expm1(jnp.minimum(log_chance, -1e-15)))


def _log_tail(
    height: Array, slope: Array, curvature: Array, change: Callable[[Array], Array], side: Any
) -> Array:
    """From the log-density at a point, and its `change` over steps along a first axis."""
    outward, column = jnp.where(slope > 0, -1, 1), (-1, *[1] * height.ndim)
    length = jax.lax.stop_gradient(1 / (jnp.abs(slope) + jnp.sqrt(curvature) + 1e-30))
    terms = change(outward * length * _NODES.reshape(column)) + _LOG_WEIGHTS.reshape(column)
    outer = height + jnp.log(length) + jax.nn.logsumexp(terms, axis=0)
    return jnp.where(outward == side, outer, complement(outer))


def log_gamma_tail(shape: Any, log_point: Any, side: Any) -> Array:
    """The log-chance that a gamma of unit scale is above a point (`side` 1), or below it (−1)."""
    log_point = jnp.minimum(log_point, _MOST)
    point = jnp.exp(log_point)

    def change(step: Array) -> Array:
        return shape * step - point * jnp.expm1(jnp.minimum(step, _MOST))

    return _log_tail(shape * log_point - point - gammaln(shape), shape - point, point, change, side)


def log_beta_tail(a: Any, b: Any, logit: Any, side: int) -> Array:
    """The same for a beta of shapes a and b, and the point with this logit."""

    def kernel(at: Array) -> Array:
        return -a * jax.nn.softplus(-at) - b * jax.nn.softplus(at)

    share, rest = jax.nn.sigmoid(logit), jax.nn.sigmoid(-logit)
    height = kernel(logit) + gammaln(a + b) - gammaln(a) - gammaln(b)
    slope, curvature = a * rest - b * share, (a + b) * share * rest
    return _log_tail(height, slope, curvature, lambda t: kernel(logit + t) - kernel(logit), side)
