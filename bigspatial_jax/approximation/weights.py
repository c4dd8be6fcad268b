"""Integrating the knot weights and regression coefficients out of a Gram matrix (Woodbury)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from bigspatial_jax.approximation.gram import Gram
from bigspatial_jax.runtime import linalg


class Weights(NamedTuple):
    """The Gaussian posterior of θ in y = Fθ + residual + noise, where θ ~ N(0, I) a priori.

    The covariance is (L Lᵀ)⁻¹ for L = `precision_factor`. The marginal of the last entries of θ
    has the matching corner of L as its factor. Or else `mean` has columns, which are draws of θ.
    """

    mean: Float[Array, "k ..."]
    precision_factor: Float[Array, "k k"]

    def last(self, count: int) -> "Weights":
        """The marginal posterior of the last `count` weights."""
        start = len(self.mean) - count
        return Weights(self.mean[start:], self.precision_factor[start:, start:])


def integrate_weights(gram: Gram, n: int) -> tuple[Float[Array, ""], Weights]:
    """log N(y; 0, F Fᵀ + D) and the posterior of θ, from the Gram matrix of [F | y] on n rows.

    The log-density is −∞ where a covariance was not positive definite.
    """
    quadratic, log_determinant = gram.matrix[-1, -1], gram.log_determinant
    size = len(gram.matrix) - 1
    weights = Weights(jnp.zeros(0), jnp.zeros((0, 0)))
    if size:
        factor = linalg.cholesky(gram.matrix[:-1, :-1] + jnp.eye(size))
        projected = linalg.solve_lower(factor, gram.matrix[:-1, -1:], False)
        weights = Weights(linalg.solve_lower(factor, projected, True)[:, 0], factor)
        quadratic -= jnp.sum(projected**2)
        log_determinant += linalg.log_determinant(factor)
    log_density = -0.5 * (quadratic + log_determinant + n * jnp.log(2 * jnp.pi))
    return jnp.where(jnp.isfinite(log_density), log_density, -jnp.inf), weights
