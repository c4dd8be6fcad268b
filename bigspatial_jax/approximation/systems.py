"""Two ways to factorise a batch of small symmetric systems, behind one interface.

The batch axis ("lanes") is last. A matrix comes as *panels*: consecutive groups of its columns
from the diagonal down, each of shape (width, rows, lanes), so that the upper triangle is hardly
evaluated. A factor is stored by columns too: `factor[j, i]` is L[i, j]. Between `decompose` and
`substitute` it is in whatever form suits the solver.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import optimization_barrier
from jaxtyping import Array, Float

from bigspatial_jax.runtime import OLD_JAXLIB, linalg

Panels = list[Float[Array, "_width _rows lanes"]]
Factor = Float[Array, "system system lanes"]
Values = Float[Array, "system columns lanes"]
Diagonal = Float[Array, "system lanes"]


class Lanewise:
    """Column-by-column arithmetic whose vector lanes run across the systems."""

    @staticmethod
    def panel_width(system: int) -> int:
        return 4

    @staticmethod
    def factorize(panels: Panels, values: Values) -> tuple[Factor, Values, Diagonal]:
        """L, L⁻¹ values and the diagonal of L."""
        columns, solved, diagonal = Lanewise.decompose(panels, values)
        return _stacked(columns), solved, diagonal

    @staticmethod
    def decompose(panels: Panels, values: Values) -> tuple[Any, Values, Diagonal]:
        """The same, with L as columns from the diagonal down. The values ride along as rows."""
        system = len(values)
        columns: list[Array] = []
        # Without the barriers XLA fuses each column into all its consumers and recomputes it.
        for panel in panels:
            start, width = len(columns), len(panel)
            panel = optimization_barrier(
                jnp.concatenate([panel, values[start : start + width]], axis=1)
            )
            for j, column in enumerate(columns):
                below = column[start - j :]
                panel = panel - below[None] * below[:width, None]
            panel = optimization_barrier(panel)
            for j in range(width):
                column = panel[j, j:]
                for i, earlier in enumerate(columns[start:]):
                    column = column - earlier[j - i :] * earlier[j - i]
                column = optimization_barrier(column)
                scale = optimization_barrier(linalg.inverse_root(column[0]))
                columns.append(optimization_barrier(column * scale))
        solved = [column[system - j :] for j, column in enumerate(columns)]
        return columns, jnp.stack(solved), jnp.stack([column[0] for column in columns])

    @staticmethod
    def substitute(columns: Any, right: Values) -> Values:
        """L⁻ᵀ right, written out."""
        if OLD_JAXLIB:
            # Its compiler makes this many times slower than the loop.
            return Lanewise.solve_transposed(_stacked(columns), right)
        solved: list[Array] = []
        for row, column in zip(right[::-1], columns[::-1], strict=True):
            for i, later in enumerate(solved, start=1):
                row = row - later * column[i]
            solved.insert(0, optimization_barrier(row / column[0]))
        return jnp.stack(solved)

    @staticmethod
    def solve_transposed(factor: Factor, right: Values) -> Values:
        """L⁻ᵀ right, by a loop, which compiles sooner."""

        def step(rest: Values, j: Array) -> tuple[Values, Array]:
            solved = optimization_barrier(rest[j] / factor[j, j])
            return rest - factor[:, j, None] * solved, solved

        return jax.lax.scan(step, right, jnp.arange(len(right)), reverse=True)[1]

    @staticmethod
    def inner(left: Float[Array, "a k lanes"], right: Float[Array, "b k lanes"]) -> Array:
        """left rightᵀ in each lane."""
        if left.shape[1] > 24:
            return Lapack.inner(left, right)
        return sum(left[:, None, k] * right[None, :, k] for k in range(left.shape[1]))  # type: ignore[return-value]


class Lapack:
    """LAPACK or cuSOLVER, one call a system."""

    @staticmethod
    def panel_width(system: int) -> int:
        # Joining several panels into one matrix costs more than evaluating the upper triangle.
        return system

    @staticmethod
    def factorize(panels: Panels, values: Values) -> tuple[Factor, Values, Diagonal]:
        """L, L⁻¹ values and the diagonal of L."""
        (matrix,) = panels

        def one(matrix: Array, values: Array) -> tuple[Array, Array, Array]:
            factor = linalg.cholesky(matrix.T)
            return factor.T, linalg.solve_lower(factor, values, False), jnp.diagonal(factor)

        return _each_lane(one, matrix, values)

    @staticmethod
    def solve_transposed(factor: Factor, right: Values) -> Values:
        """L⁻ᵀ right."""
        return _each_lane(lambda f, r: linalg.solve_lower(f.T, r, True), factor, right)

    decompose, substitute = factorize, solve_transposed

    @staticmethod
    def inner(left: Float[Array, "a k lanes"], right: Float[Array, "b k lanes"]) -> Array:
        """left rightᵀ in each lane."""
        # Recent GPUs would otherwise round float32 products to ten bits.
        return _each_lane(lambda a, b: jnp.matmul(a, b.T, precision="highest"), left, right)


def _stacked(columns: list[Array]) -> Factor:
    size = len(columns)
    return jnp.stack([jnp.pad(c[: size - j], ((j, 0), (0, 0))) for j, c in enumerate(columns)])


def _each_lane(function: Callable[..., Any], *arrays: Array) -> Any:
    if arrays[0].shape[-1] > 1:
        return jax.vmap(function, in_axes=-1, out_axes=-1)(*arrays)
    return jax.tree.map(lambda leaf: leaf[..., None], function(*(a[..., 0] for a in arrays)))


Solver = type[Lanewise] | type[Lapack]
