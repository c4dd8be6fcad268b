"""Whitening a block given its neighbours, with a closed-form gradient.

Order a system as [neighbours, block] and factorise its covariance K = L Lᵀ. The block's rows of
L⁻¹V are its values standardised given the neighbours' values, and its entries on the diagonal
of L are the conditional standard deviations.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bigspatial_jax.approximation.panels import sum_axis
from bigspatial_jax.approximation.systems import Diagonal, Panels, Solver, Values
from bigspatial_jax.runtime.transforms import fenced

Whitened = tuple[Float[Array, "block columns lanes"], Float[Array, " lanes"]]


@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def whiten(solver: Solver, block: int, panels: Panels, noise: Diagonal, values: Values) -> Whitened:
    """The last `block` rows of L⁻¹ values, and the conditional log-determinant of each system.

    K is the matrix in `panels` with `noise` added to its diagonal.
    """
    return _forward(solver, block, panels, noise, values)[0]


def with_noise(panels: Panels, noise: Diagonal) -> Panels:
    """The panels with `noise` added to their diagonal."""
    matrix = []
    for panel in panels:
        width, rows, _ = panel.shape
        on_diagonal = jnp.eye(width, rows, dtype=bool)[..., None]
        matrix.append(jnp.where(on_diagonal, panel + noise[-rows:][:width, None], panel))
    return matrix


def _forward(
    solver: Solver, block: int, panels: Panels, noise: Diagonal, values: Values
) -> tuple[Whitened, tuple[Any, Values]]:
    factor, solved, diagonal = solver.decompose(with_noise(panels, noise), values)
    return (solved[-block:], 2.0 * jnp.log(diagonal[-block:]).sum(axis=0)), (factor, solved)


def _backward(
    solver: Solver, block: int, saved: tuple[Any, Values], cotangents: Whitened
) -> tuple[Panels, Diagonal, Values]:
    """With Z = L⁻¹V, dZ = L⁻¹dV − Φ(L⁻¹ dK L⁻ᵀ) Z, where Φ keeps the lower triangle and half the
    diagonal. Only the block's rows of Z are used, so the gradient in K is U Mᵀ, where U and M
    have `block` columns: rank two a site once it is symmetrised.
    """
    factor, solved = saved
    to_whitened, to_log_determinant = cotangents
    left, right = _gradient_factors(solver, factor, solved, to_whitened, to_log_determinant)

    to_noise = 0.5 * sum_axis(left * right, 1)
    to_values = solver.inner(left[:, :block], jnp.swapaxes(to_whitened, 0, 1))
    return fenced(partial(symmetric_panels, solver), left, right), to_noise, to_values


def symmetric_panels(solver: Solver, left: Values, right: Values) -> Panels:
    """The gradient in a matrix's panels, if that in the whole is half of left rightᵀ."""
    found, width = [], solver.panel_width(len(left))
    for start in range(0, len(left), width):
        symmetric = solver.inner(left[start : start + width], right[start:])
        # An entry below the diagonal stands for its mirror image too; one above is never read.
        column, row = np.ogrid[: symmetric.shape[0], : symmetric.shape[1]]
        share = (0.5 + 0.5 * np.sign(row - column)).astype(symmetric.dtype)
        found.append(symmetric * share[..., None])
    return found


def _gradient_factors(
    solver: Solver, factor: Any, solved: Values, to_whitened: Values, to_log_determinant: Array
) -> tuple[Values, Values]:
    """Two matrices, the first beginning with U, such that left rightᵀ = U Mᵀ + M Uᵀ."""
    (system, count, lanes), block = solved.shape, len(to_whitened)
    given = system - block
    rows, columns = np.arange(system)[:, None, None], np.arange(given, system)[:, None]
    unit = (rows == columns).astype(solved.dtype)
    triangle = (rows < columns) + unit / 2
    units = jnp.broadcast_to(unit, (system, block, lanes))
    if count >= block:
        middle = unit * to_log_determinant - triangle * solver.inner(solved, to_whitened)
        both = solver.substitute(factor, jnp.concatenate([units, middle], axis=1))
        return both, jnp.roll(both, block, axis=1)
    # With few values, M = U B − A Wᵀ is cheaper. W is `to_whitened`; A is L⁻ᵀ of the neighbours' Z.
    known = jnp.where(rows < given, solved, 0.0)
    left = solver.substitute(factor, jnp.concatenate([units, known], axis=1))
    corner = unit[given:] * to_log_determinant
    corner -= triangle[given:] * solver.inner(solved[given:], to_whitened)
    top = jnp.concatenate([corner + jnp.swapaxes(corner, 0, 1), -to_whitened], axis=1)
    bottom = jnp.pad(-jnp.swapaxes(to_whitened, 0, 1), ((0, 0), (0, count), (0, 0)))
    left, core = fenced(lambda *both: both, left, jnp.concatenate([top, bottom]))
    return left, solver.inner(left, core)


whiten.defvjp(_forward, _backward)
