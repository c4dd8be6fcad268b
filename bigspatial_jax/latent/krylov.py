"""Solves, a log-determinant and draws for a latent field's posterior, from products alone.

In the coordinates u of a `Transport`, the posterior precision A is near the identity, so a dozen
products with it do for each of these.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bigspatial_jax.approximation.transport import Latent, Transport

# Relative residuals: of a solve, and of the solve that Lanczos's steps would amount to.
_SOLVED, _SPANNED, _MOST_STEPS = 1e-3, 2e-3, 200


def _operators(transport: Transport, curvature: Array, like: Array) -> tuple[Callable, Callable]:
    """The transpose of the map, and the product with A."""
    pull = jax.vjp(transport.columns, jnp.zeros_like(like))[1]

    def product(standard: Array) -> Array:
        at = transport.columns(standard)
        forces = at.weights, at.innovations, jnp.zeros_like(at.residual)
        return pull(Latent(*forces, curvature[:, None] * at.predictor))[0]

    return pull, product


@eqx.filter_jit
def solve(transport: Transport, curvature: Array, force: Latent) -> tuple[Latent, Array]:
    """The move of the effects under a gradient in θ, ξ and η, by conjugate gradients.

    The second result is their product: the squared length of the move, in posterior sds.
    """
    zeros = jnp.zeros((transport.dimension, 1))
    pull, product = _operators(transport, curvature, zeros)
    (right,) = pull(
        force._replace(weights=force.weights[:, None], predictor=force.predictor[:, None])
    )

    def step(state: tuple) -> tuple:
        count, found, left, direction, size = state
        bent = product(direction)
        length = size / jnp.vdot(direction, bent)
        left -= length * bent
        new = jnp.vdot(left, left)
        return count + 1, found + length * direction, left, left + new / size * direction, new

    def going(state: tuple) -> Array:
        return (state[0] < _MOST_STEPS) & (state[-1] > _SOLVED**2 * first + 1e-24)

    first = jnp.vdot(right, right)
    found = jax.lax.while_loop(going, step, (0, zeros, right, right, first))[1]
    move = transport.columns(found)
    return move._replace(weights=move.weights[:, 0], predictor=move.predictor[:, 0]), jnp.vdot(
        right, found
    )


class Rooted(NamedTuple):
    """For columns z: each zᵀ log(A) z, and A^(−½) z. They are `settled` if the steps sufficed."""

    logarithms: Float[np.ndarray, " columns"]
    roots: Float[Array, "dimension columns"]
    settled: bool


@eqx.filter_jit
def _lanczos(transport: Transport, curvature: Array, start: Array, capacity: int) -> Any:
    """The steps taken, the residuals, the basis, and the tridiagonal matrix's two bands."""
    product, width = _operators(transport, curvature, start)[1], start.shape[1]

    def step(state: tuple) -> tuple:
        count, residual, basis, bands, now, before, pivot = state
        off = bands[count - 1, 1]
        ahead = product(now) - off * before
        # A column that has run out of directions goes on as the identity.
        diagonal = jnp.sum(ahead * now, axis=0) + ((count > 0) & (off == 0))
        ahead -= diagonal * now
        length = jnp.linalg.norm(ahead, axis=0)
        length *= length > 1e-8
        pivot = diagonal - off**2 / pivot
        basis = basis.at[count].set(now.astype(basis.dtype))
        bands = bands.at[count].set(jnp.stack([diagonal, length]))
        ahead *= (length > 0) / (length + 1e-100)
        return count + 1, residual * length / pivot, basis, bands, ahead, now, pivot

    def going(state: tuple) -> Array:
        return (state[0] < capacity) & (state[1].max() > _SPANNED)

    ones, unit = jnp.ones(width), start / jnp.linalg.norm(start, axis=0)
    empty = jnp.zeros((capacity, *start.shape), np.float32), jnp.zeros((capacity, 2, width))
    return jax.lax.while_loop(going, step, (0, ones, *empty, unit, 0 * unit, ones))[:4]


@jax.jit
def _combined(basis: Array, shares: Array, count: Array) -> Array:
    def add(k: Array, total: Array) -> Array:
        return total + basis[k] * shares[k]

    return jax.lax.fori_loop(0, count, add, jnp.zeros(basis.shape[1:]))


def rooted(transport: Transport, curvature: Array, columns: Array, capacity: int) -> Rooted:
    """By at most so many of Lanczos's steps."""
    count, residual, basis, bands = _lanczos(transport, curvature, columns, capacity)
    diagonal, off = np.asarray(bands)[: int(count)].transpose(1, 2, 0)
    matrices = diagonal[..., None] * np.eye(count) + off[:, None] * np.eye(count, k=-1)
    squares = np.sum(np.square(np.asarray(columns)), axis=0)
    if not np.isfinite(matrices).all() or (found := np.linalg.eigh(matrices))[0].min() <= 0:
        return Rooted(np.full(len(squares), np.nan), columns, False)
    values, axes = found
    shares = np.zeros((capacity, len(squares)))
    shares[:count] = np.einsum("cij,cj->ic", axes, axes[:, 0] / np.sqrt(values)) * np.sqrt(squares)
    logarithms = squares * np.sum(axes[:, 0] ** 2 * np.log(values), axis=1)
    return Rooted(logarithms, _combined(basis, shares, count), bool(np.max(residual) < 0.05))
