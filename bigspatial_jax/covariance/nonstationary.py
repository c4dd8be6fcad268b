"""The nonstationary Matérn of Paciorek and Schervish (2006) and Stein (2005)."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.covariance import anisotropy, bessel
from bigspatial_jax.covariance.base import AbstractCovariance, Local, Site, Value
from bigspatial_jax.covariance.fields import AbstractField, as_field
from bigspatial_jax.covariance.stationary import MaternCorrelation
from bigspatial_jax.runtime import fenced, linalg
from bigspatial_jax.runtime.linalg import inverse_root, small_dot

# The lower triangle of a symmetric matrix, as rows of scalars.
Triangle = list[list[Array]]


class _Local(NamedTuple):
    position: list[Array]
    kernel: Triangle
    scale: Array
    # None unless it varies.
    smoothness: Any


class NonstationaryMatern(AbstractCovariance):
    """σ(s) σ(s′) |Σ(s)|^¼ |Σ(s′)|^¼ |Σ̄|^(−½) · M_ν(√(2ν) h), for fields σ² and Σ.

    Here Σ̄ = (Σ(s) + Σ(s′))/2 and h² = (s − s′)ᵀ Σ̄⁻¹ (s − s′). The `kernel` Σ(s) is a positive
    definite (d, d) matrix of squared ranges; see `kernel_matrix`. A site's first d entries are its
    position, and any more are for the fields to read. Constant fields give the stationary Matérn.

    The `smoothness` may be a field too, with values from 0.05 to 5; others give NaN. Each Σ(s) is
    then divided by 2ν(s) in place of the factor √(2ν), ν is the pair's mean, and the whole is
    multiplied by Γ(ν)/√(Γ(ν(s)) Γ(ν(s′))). That keeps it positive definite.
    """

    variance: AbstractField
    kernel: AbstractField
    _correlation: MaternCorrelation | None
    smoothness: AbstractField | None = None

    def __init__(
        self,
        variance: AbstractField | ArrayLike,
        kernel: AbstractField | ArrayLike,
        smoothness: AbstractField | ArrayLike = 0.5,
    ) -> None:
        self.variance, self.kernel = as_field(variance), as_field(kernel)
        if isinstance(smoothness, AbstractField):
            self.smoothness, self._correlation = smoothness, None
        else:
            self.smoothness, self._correlation = None, MaternCorrelation(smoothness)

    def own_ranks(self) -> dict[str, int | None]:
        """The kernel is a matrix at each site; see `batches`."""
        return {"kernel": 2}

    def localize(self, site: Site) -> _Local:
        matrix = self.kernel(site)
        if matrix.ndim != 2 or not len(matrix) == matrix.shape[1] <= len(site):
            raise InputError(
                f"The kernel has shape {matrix.shape}; it must be square, and no larger than the "
                f"sites' {len(site)} coordinates."
            )
        variance, smoothness = self.variance(site), None
        if self.smoothness is not None:
            smoothness, (low, high) = self.smoothness(site), bessel.VARYING_SMOOTHNESS
            matrix /= 2 * smoothness
            tabled = (low <= smoothness) & (smoothness <= high)
            variance *= jnp.where(tabled, jnp.exp(-gammaln(smoothness)), jnp.nan)
        kernel = [[*jnp.unstack(row)[: i + 1]] for i, row in enumerate(jnp.unstack(matrix))]
        position = list(site[: len(matrix)])
        determinant, _ = _determinant_and_form(kernel, position)
        return _Local(position, kernel, jnp.sqrt(variance * jnp.sqrt(determinant)), smoothness)

    def rounded(self, sites: _Local, near: _Local) -> _Local:
        # From there, and in its ranges, so that neither the origin nor the unit costs any digits.
        unit = jax.lax.stop_gradient(inverse_root(near.kernel[0][0]))
        position = [(x - at) * unit for x, at in zip(sites.position, near.position, strict=True)]
        kernel = jax.tree.map(lambda entry: entry * unit**2, sites.kernel)
        scale = sites.scale * jnp.sqrt(unit) ** len(position)
        moved = _Local(position, kernel, scale, None)
        single = jax.tree.map(lambda leaf: leaf.astype(jnp.float32), moved)
        return single._replace(smoothness=sites.smoothness)

    def pair(self, a: _Local, b: _Local) -> Value:
        mean = jax.tree.map(lambda x, y: 0.5 * (x + y), a.kernel, b.kernel)
        determinant, squared = _separation(mean, jax.tree.map(jnp.subtract, a.position, b.position))
        scale = a.scale * b.scale * inverse_root(determinant)
        if self._correlation is not None:
            return scale * self._correlation.at(squared)
        smoothness = 0.5 * (a.smoothness + b.smoothness)
        return (
            scale * jnp.exp(gammaln(smoothness)) * bessel.varying_correlation(smoothness, squared)
        )


class LocalMatern(AbstractCovariance):
    """`NonstationaryMatern` between two sites at which its fields are equal, at less cost.

    `transform` is a field of matrices A with AᵀA = Σ⁻¹.
    """

    variance: AbstractField
    transform: AbstractField
    correlation: MaternCorrelation

    def own_ranks(self) -> dict[str, int | None]:
        """The transform is a matrix at each site; see `batches`."""
        return {"transform": 2}

    def localize(self, site: Site) -> Local:
        matrix = self.transform(site)
        position = linalg.small_product(site[: matrix.shape[1]], matrix.T)
        return position, jnp.sqrt(self.variance(site))

    def pair(self, a: Local, b: Local) -> Value:
        return a[1] * b[1] * self.correlation.pair(a[0], b[0])


@jax.custom_jvp
def _separation(mean: Triangle, step: list[Array]) -> tuple[Array, Array]:
    """|Σ̄| and h²."""
    return _determinant_and_form(mean, step)


@_separation.defjvp
def _separation_jvp(given: tuple, changes: tuple) -> tuple[tuple, tuple]:
    """In closed form, which stores far less than the elimination's own derivative would."""
    (determinant, squared), (of_mean, of_step) = _separation(*given), changes
    inverse, solved = _inverse(given[0]), _solved(*given)
    weighted = [
        (i, j, entry * (1 + (i != j)))
        for i, row in enumerate(of_mean)
        for j, entry in enumerate(row)
    ]
    trace = reduce(jnp.add, (inverse[i][j] * entry for i, j, entry in weighted))
    form = reduce(jnp.add, (solved[i] * solved[j] * entry for i, j, entry in weighted))
    found = determinant * trace, 2 * small_dot(solved, of_step) - form
    return (determinant, squared), _stored(*found)


@jax.jit
def _stored(*changes: Array) -> tuple:
    """Or else a gradient would work out their cotangents again for each entry of Σ̄."""
    return fenced(lambda *same: same, *changes)


def _times(matrix: Triangle, vector: list[Array]) -> list[Array]:
    size = range(len(vector))
    return [small_dot([matrix[max(i, j)][min(i, j)] for j in size], vector) for i in size]


def _eliminated(matrix: Triangle) -> tuple[Array, list[Array], Triangle]:
    """One over the first pivot, the multiples of its row that clear its column, and the rest."""
    inverse = 1 / matrix[0][0]
    below = [row[0] * inverse for row in matrix[1:]]
    rest = [[x - row[0] * below[j] for j, x in enumerate(row[1:])] for row in matrix[1:]]
    return inverse, below, rest


def _inverse(matrix: Triangle) -> Triangle:
    corner, below, rest = _eliminated(matrix)
    if not rest:
        return [[corner]]
    column = _times(rest := _inverse(rest), below)
    lower = ([-entry, *row] for entry, row in zip(column, rest, strict=True))
    return [[corner + small_dot(column, below)], *lower]


def _solved(matrix: Triangle, vector: list[Array]) -> list[Array]:
    """A⁻¹v. Each entry ends in a division, which XLA stores and does not repeat for every use."""
    (_, below, rest), head = _eliminated(matrix), vector[0]
    if not rest:
        return [head / matrix[0][0]]
    later = _solved(rest, [x - m * head for x, m in zip(vector[1:], below, strict=True)])
    return [(head - small_dot([row[0] for row in matrix[1:]], later)) / matrix[0][0], *later]


def _determinant_and_form(matrix: Triangle, vector: list[Array]) -> tuple[Array, Array]:
    """|A| and vᵀA⁻¹v, by elimination on scalars, which vectorises over pairs of sites."""
    (inverse, below, rest), head = _eliminated(matrix), vector[0]
    if not rest:
        return matrix[0][0], head * head * inverse
    tail = [entry - multiple * head for entry, multiple in zip(vector[1:], below, strict=True)]
    determinant, form = _determinant_and_form(rest, tail)
    return matrix[0][0] * determinant, head * head * inverse + form


def kernel_matrix(ranges: ArrayLike, angle: ArrayLike = 0.0) -> Float[Array, "d d"]:
    """R diag(ranges²) Rᵀ, for ranges along axes that are turned as in `Anisotropic`."""
    ranges = jnp.atleast_1d(jnp.asarray(ranges, dtype=float))
    scaled = anisotropy.rotation(angle, len(ranges)) * ranges
    return scaled @ scaled.T
