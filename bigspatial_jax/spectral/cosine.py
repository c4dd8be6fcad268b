"""A cosine that XLA can vectorise. Its own float64 cosine is a library call for each value."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import Chebyshev, Polynomial

# In the square of the phase, on half a turn either way. The error is below 1e-11.
_DEGREE = 8
_COEFFICIENTS = (
    Chebyshev.interpolate(lambda square: -np.cos(2 * np.pi * np.sqrt(square)), _DEGREE, [0, 0.25])
    .convert(kind=Polynomial)
    .coef.tolist()
)


def cos_turns(turns: Float[Array, "..."]) -> Float[Array, "..."]:
    """cos(2π · turns). Whole turns are removed exactly, so the error does not grow with them."""
    square = (turns - jnp.floor(turns) - 0.5) ** 2
    total = _COEFFICIENTS[-1] * square + _COEFFICIENTS[-2]
    for coefficient in _COEFFICIENTS[-3::-1]:
        total = total * square + coefficient
    return total
