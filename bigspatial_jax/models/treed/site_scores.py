"""Each site's score and Fisher information, for a few parameters.

For a system with covariance K = L Lᵀ, let z = L⁻¹y and B = L⁻¹ dK L⁻ᵀ. Given the sites before
it, site i has the score ½ B_ii (z_i² − 1) + z_i Σ_{j<i} B_ij z_j, and the information
½ B_ii² + Σ_{j<i} B_ij².
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bigspatial_jax.runtime import linalg


def site_scores(
    matrix: Callable[[Array], Float[Array, "system system"]],
    size: int,
    y: Float[Array, " system"],
    real: Bool[Array, " system"],
    block: int,
) -> tuple[Float[Array, "block size"], Float[Array, "block size size"]]:
    """For the last `block` sites of a system, and the `size` arguments of `matrix`, at zero."""
    value, slope = jax.linearize(matrix, jnp.zeros(size))
    system, whitener = len(y), linalg.padded_whitener(value, 1.0 * real)
    z = whitener @ y
    changes = whitener[-block:] @ jax.vmap(slope)(jnp.eye(size)) @ whitener.T
    diagonal = np.eye(block, system, system - block)
    weighted = changes * (np.tri(block, system, system - block - 1) + 0.5 * diagonal)
    score = jnp.sum(weighted * (z[-block:, None] * z - diagonal), axis=2).T
    return score, jnp.einsum("aij,bij->iab", weighted, changes)
