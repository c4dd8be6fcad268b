"""The nonstationary Matérn of Paciorek and Schervish (2006)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from bigspatial_jax.covariance.anisotropy import rotation
from bigspatial_jax.covariance.base import AbstractCovariance, Site, Value
from bigspatial_jax.covariance.fields import AbstractField, as_field
from bigspatial_jax.covariance.stationary import MaternCorrelation
from bigspatial_jax.errors import InputError

# The lower triangle of a symmetric matrix, as rows of scalars.
Triangle = list[list[Array]]


class _Local(NamedTuple):
    position: list[Array]
    kernel: Triangle
    scale: Array


class NonstationaryMatern(AbstractCovariance):
    """σ(s) σ(s′) |Σ(s)|^¼ |Σ(s′)|^¼ |Σ̄|^(−½) · M_ν(√(2ν) h), for fields σ² and Σ.

    Here Σ̄ = (Σ(s) + Σ(s′))/2 and h² = (s − s′)ᵀ Σ̄⁻¹ (s − s′). The `kernel` Σ(s) is a positive
    definite (d, d) matrix of squared ranges; see `kernel_matrix`. A site's first d entries are its
    position, and any more are for the fields to read. Constant fields give the stationary Matérn.
    """

    variance: AbstractField
    kernel: AbstractField
    _correlation: MaternCorrelation

    def __init__(
        self,
        variance: AbstractField | ArrayLike,
        kernel: AbstractField | ArrayLike,
        smoothness: ArrayLike = 0.5,
    ) -> None:
        self.variance, self.kernel = as_field(variance), as_field(kernel)
        self._correlation = MaternCorrelation(smoothness)

    def localize(self, site: Site) -> _Local:
        matrix = self.kernel(site)
        if matrix.ndim != 2 or not len(matrix) == matrix.shape[1] <= len(site):
            raise InputError(
                f"The kernel has shape {matrix.shape}; it must be square, and no larger than the "
                f"sites' {len(site)} coordinates."
            )
        kernel = [[matrix[i, j] for j in range(i + 1)] for i in range(len(matrix))]
        position = list(site[: len(matrix)])
        determinant, _ = _determinant_and_form(kernel, position)
        return _Local(position, kernel, jnp.sqrt(self.variance(site) * jnp.sqrt(determinant)))

    def pair(self, a: _Local, b: _Local) -> Value:
        mean = jax.tree.map(lambda x, y: 0.5 * (x + y), a.kernel, b.kernel)
        offset = jax.tree.map(jnp.subtract, a.position, b.position)
        determinant, squared = _determinant_and_form(mean, offset)
        return a.scale * b.scale * jax.lax.rsqrt(determinant) * self._correlation.at(squared)


def _determinant_and_form(matrix: Triangle, vector: list[Array]) -> tuple[Array, Array]:
    """|A| and vᵀA⁻¹v, by elimination on scalars, which vectorises over pairs of sites."""
    pivot, head = matrix[0][0], vector[0]
    inverse = 1 / pivot
    if len(vector) == 1:
        return pivot, head * head * inverse
    below = [row[0] for row in matrix[1:]]
    rest = [
        [entry - row[0] * inverse * below[j] for j, entry in enumerate(row[1:])]
        for row in matrix[1:]
    ]
    tail = [
        entry - column * inverse * head for entry, column in zip(vector[1:], below, strict=True)
    ]
    determinant, form = _determinant_and_form(rest, tail)
    return pivot * determinant, head * head * inverse + form


def kernel_matrix(ranges: ArrayLike, angle: ArrayLike = 0.0) -> Float[Array, "d d"]:
    """R diag(ranges²) Rᵀ, for ranges along axes that are turned as in `Anisotropic`."""
    ranges = jnp.atleast_1d(jnp.asarray(ranges, dtype=float))
    scaled = rotation(angle, len(ranges)) * ranges
    return scaled @ scaled.T
