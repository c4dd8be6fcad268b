"""The Matérn correlation of any smoothness, as a table in log-distance.

JAX has no Bessel K. The correlation M(x) = 2^(1−ν)/Γ(ν) · x^ν K_ν(x) is a mixture of Gaussians,
M(x) = E exp(−x²/4G) with G ~ Gamma(ν, 1). The trapezoid rule in log G converges geometrically,
and only its weights depend on ν, so a table of M and its slope is one matrix product. Cubic
Hermite interpolation then gives M to about 1e-9. Where ν differs from pair to pair, one fixed
table has an axis of log ν as well, and gives M to about 1e-7.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float
from scipy import special

from bigspatial_jax.runtime.logarithm import finite_log
from bigspatial_jax.runtime.transforms import fenced

# Above this the gamma density is too narrow for the quadrature step.
MAX_SMOOTHNESS = 20.0
VARYING_SMOOTHNESS = (0.05, 5.0)
_SMOOTHNESS_CELLS = 112

# In u = log x the table is coarse from _LOW to _KNEE, where M is nearly flat, then fine to _HIGH.
_LOW, _KNEE, _HIGH = -48, -8, 5
_COARSE, _FINE = 8, 96
_COARSE_CELLS, _FINE_CELLS = (_KNEE - _LOW) * _COARSE, (_HIGH - _KNEE) * _FINE
_STEP = 0.2
_LOG_MIXING = np.arange(2.0 * _LOW - 6.0, 4.8, _STEP)


class Table(NamedTuple):
    """Cubic coefficients of M in each cell, and their derivatives in ν."""

    cubics: Float[Array, "4 cells"]
    by_smoothness: Float[Array, "4 cells"]


@cache
def _grid() -> tuple[np.ndarray, np.ndarray]:
    """The Gaussians exp(−x²/4G) at every node, and the width of every cell."""
    widths = np.repeat([1 / _COARSE, 1 / _FINE], [_COARSE_CELLS, _FINE_CELLS])
    nodes = _LOW + np.r_[0.0, np.cumsum(widths)]
    return np.exp(-0.25 * np.exp(2.0 * nodes - _LOG_MIXING[:, None])), widths


def _weights(smoothness: Float[Array, ""]) -> Float[Array, "2 nodes"]:
    """The quadrature's weights for M, and for its slope in u."""
    mixing = np.exp(_LOG_MIXING)
    weights = _STEP * jnp.exp(smoothness * _LOG_MIXING - mixing - gammaln(smoothness))
    # Integration by parts moves d/du from the Gaussians to the weights.
    return jnp.stack([weights, 2.0 * weights * (smoothness - mixing)])


def _cubics(value: Array, slope: Array) -> Float[Array, "4 cells"]:
    widths = _grid()[1]
    rise, left, right = jnp.diff(value), slope[:-1] * widths, slope[1:] * widths
    return jnp.stack([value[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise])


def tabulate(smoothness: ArrayLike) -> Table:
    """Build the table for one smoothness; NaN beyond `MAX_SMOOTHNESS`."""
    fixed = jax.lax.stop_gradient(jnp.asarray(smoothness, dtype=float))
    fixed = jnp.where(fixed <= MAX_SMOOTHNESS, fixed, jnp.nan)
    weights = jnp.concatenate(jax.jvp(_weights, (fixed,), (jnp.ones_like(fixed),)))
    # Reading the Gaussians is the whole cost, and past the knee most of them are zero.
    gaussians, first = _grid()[0], np.searchsorted(_LOG_MIXING, 2.0 * _KNEE - 6.0)
    coarse, fine = gaussians[:, :_COARSE_CELLS], gaussians[first:, _COARSE_CELLS:]
    nodes = jnp.concatenate([weights @ coarse, weights[:, first:] @ fine], axis=1)
    return Table(_cubics(nodes[0], nodes[1]), _cubics(nodes[2], nodes[3]))


def _position(squared: Array) -> Array:
    u = jnp.clip(0.5 * finite_log(squared), _LOW, _HIGH)
    return _COARSE_CELLS + (u - _KNEE) * jnp.where(u > _KNEE, _FINE, _COARSE)


def _locate(squared: Array) -> tuple[Array, Array, Array]:
    """The cell of x², the position within it, and the cells per unit of u there."""
    # In one loop with the look-ups, the logarithm would not be vectorised.
    position = fenced(_position, squared)
    cell = jnp.clip(position.astype(jnp.int32), 0, _COARSE_CELLS + _FINE_CELLS - 1)
    return cell, position - cell, jnp.where(position >= _COARSE_CELLS, _FINE, _COARSE)


def _coefficients(cubics: Array, cell: Array) -> list[Array]:
    return [row.at[cell].get(mode="promise_in_bounds") for row in cubics]


def _horner(c: list[Array], t: Array) -> Array:
    return c[0] + t * (c[1] + t * (c[2] + t * c[3]))


@jax.custom_jvp
def correlation(table: Table, smoothness: Array, squared: Array) -> Array:
    """M(x) at x² = `squared`, from the table that was built for `smoothness`.

    The derivative in the smoothness is read from the table too. Differentiating through the
    look-up instead would scatter into the table once for every pair of sites.
    """
    cell, offset, _ = _locate(squared)
    return jnp.where(squared == 0, 1.0, _horner(_coefficients(table.cubics, cell), offset))


def _correlation_jvp(primals: tuple[Table, Array, Array], tangents: Any) -> tuple[Array, Array]:
    table, _, squared = primals
    _, smoothness_dot, squared_dot = tangents
    cell, offset, density = _locate(squared)
    apart = squared > np.exp(2.0 * _LOW)
    value = correlation(*primals)
    tangent = jnp.zeros_like(value)
    if not isinstance(squared_dot, SymbolicZero):
        c = _coefficients(table.cubics, cell)
        slope = density * (c[1] + offset * (2 * c[2] + 3 * offset * c[3]))
        tangent += squared_dot * jnp.where(apart, 0.5 * slope / jnp.where(apart, squared, 1.0), 0.0)
    if not isinstance(smoothness_dot, SymbolicZero):
        change = _horner(_coefficients(table.by_smoothness, cell), offset)
        tangent += smoothness_dot * jnp.where(apart, change, 0.0)
    return value, tangent


correlation.defjvp(_correlation_jvp, symbolic_zeros=True)


@cache
def _surface() -> list[list[np.ndarray]]:
    """M and its slope in u, each with its slope along the cells of log ν; all flattened."""
    low, high = np.log(VARYING_SMOOTHNESS)
    logs, step = np.linspace(low, high, _SMOOTHNESS_CELLS + 1, retstep=True)
    nu, mixing = np.exp(logs)[:, None], np.exp(_LOG_MIXING)
    weights = _STEP * np.exp(nu * _LOG_MIXING - mixing - special.gammaln(nu))
    change = step * nu * weights * (_LOG_MIXING - special.digamma(nu))
    slopes = [2 * weights * (nu - mixing), 2 * (change * (nu - mixing) + step * nu * weights)]
    return [[(each @ _grid()[0]).ravel() for each in pair] for pair in ([weights, change], slopes)]


def _hermite(t: Array) -> list[list[Array]]:
    """The weights of a cell's values, then of its slopes, at each end."""
    rise = t * t * (3 - 2 * t)
    return [[1 - rise, rise], [t * (1 - t) ** 2, t * t * (t - 1)]]


def varying_correlation(smoothness: Array, squared: Array) -> Array:
    """M(x) at x² = `squared`, for any smoothness within `VARYING_SMOOTHNESS`."""
    cell, offset, density = _locate(jnp.maximum(squared, np.exp(2.0 * _LOW)))
    low, high = np.log(VARYING_SMOOTHNESS)
    position = (jnp.log(smoothness) - low) * (_SMOOTHNESS_CELLS / (high - low))
    row = jnp.clip(position.astype(jnp.int32), 0, _SMOOTHNESS_CELLS - 1)
    columns = _COARSE_CELLS + _FINE_CELLS + 1
    corner = row * columns + cell
    total = jnp.zeros_like(offset)
    units = (jnp.ones(()), 1 / density)
    for tables, across, unit in zip(_surface(), _hermite(offset), units, strict=True):
        for table, down in zip(map(jnp.asarray, tables), _hermite(position - row), strict=True):
            for i, j in np.ndindex(2, 2):
                node = table.at[corner + i * columns + j].get(
                    mode="promise_in_bounds", wrap_negative_indices=False
                )
                total += unit * down[i] * across[j] * node
    return jnp.where(squared == 0, 1.0, total)
