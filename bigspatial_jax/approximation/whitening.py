"""Whitening a block given its neighbours, with a closed-form gradient.

Order a system as [neighbours, block] and factorise its covariance K = L Lᵀ. The block's rows of
L⁻¹V are its values standardised given the neighbours' values, and its entries on the diagonal
of L are the conditional standard deviations.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bigspatial_jax.approximation.systems import Diagonal, Factor, Panels, Solver, Values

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
) -> tuple[Whitened, tuple[Factor, Values]]:
    factor, solved, diagonal = solver.factorize(with_noise(panels, noise), values)
    return (solved[-block:], 2.0 * jnp.log(diagonal[-block:]).sum(axis=0)), (factor, solved)


def _backward(
    solver: Solver, block: int, saved: tuple[Factor, Values], cotangents: Whitened
) -> tuple[Panels, Diagonal, Values]:
    """With Z = L⁻¹V, dZ = L⁻¹dV − Φ(L⁻¹ dK L⁻ᵀ) Z, where Φ keeps the lower triangle and half the
    diagonal. Only the block's rows of Z are used, so the gradient in K is U Mᵀ, where U and M
    have `block` columns: rank two a site once it is symmetrised.
    """
    factor, solved = saved
    to_whitened, to_log_determinant = cotangents
    system = len(solved)
    rows, columns = jnp.arange(system)[:, None, None], jnp.arange(system - block, system)[:, None]
    unit = jnp.where(rows == columns, 1.0, 0.0)
    triangle = jnp.where(rows < columns, 1.0, 0.5 * unit)
    middle = unit * to_log_determinant - triangle * solver.inner(solved, to_whitened)
    both = solver.solve_transposed(
        factor, jnp.concatenate([jnp.broadcast_to(unit, middle.shape), middle], axis=1)
    )
    swapped = jnp.roll(both, block, axis=1)

    to_panels = []
    width = solver.panel_width(system)
    for start in range(0, system, width):
        symmetric = solver.inner(both[start : start + width], swapped[start:])
        # An entry below the diagonal stands for its mirror image too; one above it is never read.
        column, row = jnp.ogrid[: symmetric.shape[0], : symmetric.shape[1]]
        to_panels.append(symmetric * (0.5 + 0.5 * jnp.sign(row - column))[..., None])
    to_noise = jnp.sum(both[:, :block] * both[:, block:], axis=1)
    return to_panels, to_noise, solver.inner(both[:, :block], jnp.swapaxes(to_whitened, 0, 1))


whiten.defvjp(_forward, _backward)
