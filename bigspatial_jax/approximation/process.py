"""A covariance split into a predictive process on knots and the residual that it leaves."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bigspatial_jax.covariance.base import (
    AbstractCovariance,
    Local,
    Site,
    Value,
    cross,
    distance,
    localize_all,
    precomputed,
    squared_distance,
)
from bigspatial_jax.covariance.stationary import kanter
from bigspatial_jax.runtime import AnyArray, fenced, linalg

# Relative to the variance. It lets smooth covariances on close knots factorise.
KNOT_JITTER = 1e-11
# The same for a simulation: without a nugget, a smooth process at close sites is singular.
JITTER = 1e-9

Basis = Float[Array, "n knots"]


class _Tapering(AbstractCovariance):
    """`base`, with each site's position kept for a taper of this `length`."""

    base: AbstractCovariance
    length: float = eqx.field(static=True)
    dimension: int = eqx.field(static=True)

    def localize(self, site: Site) -> Local:
        return self.base.localize(site), site[: self.dimension] / self.length

    def pair(self, a: Local, b: Local) -> Value:
        return self.base.pair(a[0], b[0])


class SplitProcess(eqx.Module):
    """w(s) = b(s)ᵀη + residual(s), with η ~ N(0, I) and b(s) = L⁻¹ C(knots, s).

    L is the Cholesky factor of the knots' covariance, so b(s)ᵀb(s′) is the predictive process
    (Banerjee et al. 2008, equation 2) and the residual has covariance C(s, s′) − b(s)ᵀb(s′).

    With a `count`, the later knots are padding, and their entries of b are zero. A `taper`, which
    is a length and the number of coordinates, multiplies the residual by Kanter's function.
    """

    covariance: AbstractCovariance
    knots: Local
    knot_whitener: Float[Array, "knots knots"]

    def __init__(
        self,
        covariance: AbstractCovariance,
        knots: Float[AnyArray, "knots d"],
        count: Int[AnyArray, ""] | None = None,
        taper: tuple[float, int] | None = None,
    ) -> None:
        covariance = precomputed(covariance)
        self.covariance = covariance if taper is None else _Tapering(covariance, *taper)
        self.knots = localize_all(self.covariance, knots)
        matrix = cross(self.covariance, self.knots, self.knots)
        if len(knots):
            real = np.ones(len(knots)) if count is None else 1.0 * (jnp.arange(len(knots)) < count)
            jitter = jnp.diag(KNOT_JITTER * jnp.diagonal(matrix))
            matrix = linalg.padded_whitener(matrix + jitter, real)
        self.knot_whitener = matrix

    @property
    def n_knots(self) -> int:
        return len(self.knot_whitener)

    @property
    def tapered(self) -> bool:
        return isinstance(self.covariance, _Tapering)

    def localize(self, sites: Float[AnyArray, "n d"]) -> Local:
        """The sites as the covariance sees them."""
        return localize_all(self.covariance, sites)

    def at(self, sites: Float[AnyArray, "n d"]) -> tuple[Local, Basis]:
        """The localized sites and their basis."""
        # Otherwise XLA localizes a site again for each pair that it is in.
        local = fenced(lambda sites: self.localize(sites), sites)
        return local, self.basis(local)

    def basis(self, sites: Local) -> Basis:
        """b(s) at localized sites."""
        return cross(self.covariance, sites, self.knots) @ self.knot_whitener.T

    def residual(
        self, rows: tuple[Local, Basis], columns: tuple[Local, Basis]
    ) -> Float[Array, "n m"]:
        """The residual covariance of two lists of (localized sites, their basis)."""
        parent = cross(self.covariance, rows[0], columns[0])
        residual = parent - rows[1] @ columns[1].T if self.n_knots else parent
        if not self.tapered:
            return residual
        apart = jax.vmap(jax.vmap(distance, (None, 0)), (0, None))(rows[0][1], columns[0][1])
        return residual * kanter(apart)

    def factorize(
        self, sites: tuple[Local, Basis], noise: Float[Array, " n"], real: Bool[Array, " n"]
    ) -> Float[Array, "n n"]:
        """The Cholesky factor of residual + noise, with rows of the identity for padding."""
        # A product, because a choice lets the compiler skip work and so stop vectorising.
        weight, diagonal = fenced(lambda r: (r.astype(float), jnp.where(r, noise, 1.0)), real)
        matrix = weight * weight[:, None] * self.residual(sites, sites)
        # LAPACK wants columns in a row in memory, which the transpose has without a copy.
        return linalg.cholesky((matrix + jnp.eye(len(real)) * diagonal).T)

    def variance(self, sites: Local) -> Float[Array, " n"]:
        """C(s, s) at localized sites."""
        return jax.vmap(self.covariance.pair)(sites, sites)


class Residual(AbstractCovariance):
    """What the knots leave of an untapered `process`, as a covariance in its own right.

    It vanishes at the knots, so it keeps a jitter that is relative to the whole process.
    """

    process: SplitProcess

    def localize(self, site: Site) -> Local:
        local = self.process.covariance.localize(site)
        return local, self.process.basis(jax.tree.map(lambda leaf: leaf[None], local))[0], site

    def pair(self, a: Local, b: Local) -> Value:
        jitter = JITTER * (squared_distance(a[2], b[2]) == 0)
        return self.process.covariance.pair(a[0], b[0]) * (1 + jitter) - a[1] @ b[1]
