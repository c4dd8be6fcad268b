"""A float64 logarithm that vectorises on a CPU, where XLA calls the C library for each number."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bigspatial_jax.runtime.devices import on_cpu

_ROOT_HALF, _FRACTION_BITS = int(np.sqrt(0.5).view(np.int64)), 52
# Of the series of atanh; the next is below rounding.
_LAST_POWER = 19


@jax.custom_jvp
def finite_log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log x to rounding, except that for zero and infinity it may be as little as ∓709."""
    if x.dtype != jnp.float64 or not on_cpu():
        return jnp.log(x)
    bits = jax.lax.bitcast_convert_type(jnp.abs(x), jnp.int64)
    # x = 2^exponent · m, for m between √½ and √2.
    exponent = (bits - _ROOT_HALF) >> _FRACTION_BITS
    m = jax.lax.bitcast_convert_type(bits - (exponent << _FRACTION_BITS), jnp.float64)
    ratio = (m - 1) / (m + 1)
    series = jnp.full_like(x, 1 / _LAST_POWER)
    for power in range(_LAST_POWER - 2, 0, -2):
        series = series * ratio**2 + 1 / power
    return jnp.where(x >= 0, exponent.astype(jnp.int32) * np.log(2) + 2 * ratio * series, jnp.nan)


finite_log.defjvp(lambda x, change: (finite_log(x[0]), change[0] / x[0]))
