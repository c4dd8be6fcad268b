"""Linear algebra that is safe and quick under `vmap` on a CPU.

jaxlib 0.10 deadlocks when batched LAPACK calls run side by side and fill its thread pool. On a
CPU these functions therefore turn a batch into a loop, which LAPACK would do anyway. The loop
has no transpose rule, so the reverse-mode derivatives are written out.
"""

from collections.abc import Callable, Iterable
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, ArrayLike, Float

from bigspatial_jax.runtime.devices import on_cpu
from bigspatial_jax.runtime.transforms import varying_alike

Square = Float[Array, "n n"]
Columns = Float[Array, "n k"]


def _unbatched(function: Callable[..., Array]) -> Callable[..., Array]:
    return sequential_vmap(function) if on_cpu() else function


@jax.custom_vjp
def cholesky(matrix: Square) -> Square:
    """The lower factor L with L Lᵀ = matrix, read from its lower triangle; NaN if none exists."""
    return _unbatched(partial(lax.linalg.cholesky, symmetrize_input=False))(matrix)


def _cholesky_forward(matrix: Square) -> tuple[Square, Square]:
    factor = cholesky(matrix)
    return factor, factor


def _cholesky_backward(factor: Square, cotangent: Square) -> tuple[Square]:
    return (_to_matrix(factor, factor.T @ jnp.tril(cotangent)),)


def _to_matrix(factor: Square, inner: Square) -> Square:
    """The cotangent of L Lᵀ, from the lower triangle of Lᵀ times that of L."""
    inner = 0.5 * (jnp.tril(inner) + jnp.tril(inner, -1).T)
    return solve_lower(factor, solve_lower(factor, inner, True).T, True)


cholesky.defvjp(_cholesky_forward, _cholesky_backward)


@partial(jax.custom_vjp, nondiff_argnums=(2,))
def solve_lower(factor: Square, right: Columns, transpose: bool = False) -> Columns:
    """L⁻¹ right, or L⁻ᵀ right with `transpose`."""
    solve = partial(lax.linalg.triangular_solve, left_side=True, lower=True, transpose_a=transpose)
    return _unbatched(solve)(factor, right)


def _solve_forward(
    factor: Square, right: Columns, transpose: bool
) -> tuple[Columns, tuple[Square, Columns]]:
    solution = solve_lower(factor, right, transpose)
    return solution, (factor, solution)


def _solve_backward(
    transpose: bool, saved: tuple[Square, Columns], cotangent: Columns
) -> tuple[Square, Columns]:
    factor, solution = saved
    to_right = solve_lower(factor, cotangent, not transpose)
    outer = solution @ to_right.T if transpose else to_right @ solution.T
    return -jnp.tril(outer), to_right


solve_lower.defvjp(_solve_forward, _solve_backward)


@jax.custom_vjp
def normal_draw(precision: Square, linear: Columns, standard: Columns) -> tuple[Columns, Array]:
    """L⁻ᵀ(L⁻¹ linear + standard) for precision = L Lᵀ, and log |L⁻ᵀ|, at a cheap gradient."""
    return _draw_forward(precision, linear, standard)[0]


def _draw_forward(precision: Square, linear: Columns, standard: Columns) -> tuple[tuple, tuple]:
    factor = cholesky(precision)
    centre = solve_lower(factor, linear, False)
    draw = solve_lower(factor, centre + standard, True)
    return (draw, -0.5 * log_determinant(factor)), (factor, centre, standard)


def _draw_backward(saved: tuple, cotangents: tuple) -> tuple[Square, Columns, Columns]:
    (factor, centre, standard), (to_draw, to_log) = saved, cotangents
    whitened = solve_lower(factor, to_draw, False)
    inner = small_product(centre + standard, whitened.T) + small_product(whitened, centre.T)
    to_precision = -_to_matrix(factor, inner + to_log * jnp.eye(len(factor)))
    return to_precision, solve_lower(factor, whitened, True), whitened


normal_draw.defvjp(_draw_forward, _draw_backward)


def inverse_lower(factor: Square) -> Square:
    """L⁻¹, for a factor that is applied so often that a matrix product beats a solve."""
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    return solve_lower(*varying_alike((factor, identity)), False)


def padded_whitener(matrix: Square, real: Float[ArrayLike, " n"]) -> Square:
    """L⁻¹ for the rows and columns that are marked `real` by a one, and zeros for the padding."""
    real = jnp.asarray(real)
    return (
        inverse_lower(cholesky(real * real[:, None] * matrix + jnp.diag(1 - real))) * real[:, None]
    )


def small_product(
    left: Float[Array, "*rows k"], right: Float[Array, "k m"]
) -> Float[Array, "*rows m"]:
    """left right, written out. Under `vmap`, a matrix product would be a library call each time.

    That may also round an item differently according to its place in the batch.
    """
    return reduce(jnp.add, (left[..., k, None] * row for k, row in enumerate(right)))


@jax.custom_jvp
def inverse_root(value: Array) -> Array:
    """1 / √value. XLA makes that an `rsqrt`, which in float64 stops a whole loop vectorising."""
    return jnp.sqrt(1 / value)


inverse_root.defjvps(lambda change, root, value: -0.5 * change * root * (1 / value))


def small_dot(one: Iterable[ArrayLike], other: Iterable[ArrayLike]) -> Array:
    """The inner product of two lists of scalars."""
    return reduce(jnp.add, (jnp.multiply(a, b) for a, b in zip(one, other, strict=True)))


def log_determinant(factor: Square) -> Float[Array, ""]:
    """log |L Lᵀ|."""
    return 2.0 * jnp.sum(jnp.log(jnp.diagonal(factor)))
