"""The one pass over the blocks: whiten [knot basis | values] and add up their Gram matrix."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bigspatial_jax.approximation.panels import covariance_panels
from bigspatial_jax.approximation.process import SplitProcess
from bigspatial_jax.approximation.systems import Lanewise, Lapack, Panels, Solver
from bigspatial_jax.approximation.whitening import Whitened, whiten
from bigspatial_jax.covariance.base import SINGLE_DISTANCES, Local
from bigspatial_jax.runtime.transforms import fenced

# So few sites are near enough to one of them to be rounded as offsets from it.
_NEAR = 64


class Gram(NamedTuple):
    """Fᵀ D⁻¹ F and log |D|, for F = [knot basis | values] and D = blocked residual + noise."""

    matrix: Float[Array, "columns columns"]
    log_determinant: Float[Array, ""]

    def with_repeats(self, within: "Gram | None") -> "Gram":
        """With the scatter of repeated rows added, in which the knots' columns have no part."""
        if within is None:
            return self
        knots = len(self.matrix) - len(within.matrix)
        matrix = self.matrix.at[knots:, knots:].add(within.matrix)
        return Gram(matrix, self.log_determinant + within.log_determinant)

    def with_prior(self, sds: Float[Array, " k"]) -> "Gram":
        """For weights that have these sds a priori, in place of 1: those of the last covariates."""
        places = jnp.arange(len(self.matrix) - 1 - len(sds), len(self.matrix) - 1)
        matrix = self.matrix.at[places, places].add(sds**-2 - 1)
        return Gram(matrix, self.log_determinant + 2 * jnp.log(sds).sum())


class Sites(NamedTuple):
    """What the pass knows of each site. Without `basis`, each chunk computes its own."""

    local: Local
    noise: Array
    values: Array
    basis: Array | None


@dataclass(frozen=True)
class ChunkGram:
    """One chunk's share of the Gram matrix; its sites' arrays begin with axes (system, lanes).

    If `single`, the systems are factorised in float32. The sums are in float64 all the same.
    """

    block_size: int
    residual: bool
    lanewise: bool
    single: bool = False

    @property
    def solver(self) -> Solver:
        return Lanewise if self.lanewise else Lapack

    @property
    def _dtype(self) -> str | type:
        return "float32" if self.single else float

    def __call__(
        self, process: SplitProcess, sites: Sites, real: Bool[Array, "system lanes"]
    ) -> Gram:
        whitened, log_determinant = self.whitened(process, sites, real)
        return Gram(jnp.einsum("bil,bjl->ij", whitened, whitened), log_determinant.sum())

    def deviance(
        self, process: SplitProcess, sites: Sites, real: Bool[Array, "system lanes"]
    ) -> Float[Array, ""]:
        """Its share of yᵀ D⁻¹ y + log |D|, when there are no knots and y is the only column."""
        whitened, log_determinant = self.whitened(process, sites, real)
        return jnp.sum(whitened**2) + log_determinant.sum()

    def whitened(
        self, process: SplitProcess, sites: Sites, real: Bool[Array, "system lanes"]
    ) -> Whitened:
        """Each block's whitened [knot basis | values], and its log-determinant."""
        values, basis = sites.values, sites.basis
        if process.n_knots:
            if basis is None:
                flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), sites.local)
                basis = process.basis(flat).reshape(*real.shape, -1)
            values = jnp.concatenate([basis, values], axis=-1)
        values = jnp.swapaxes(jnp.where(real[..., None], values, 0.0), 1, 2)
        local = sites.local
        if self.single and len(real) <= _NEAR:
            first = jax.tree.map(lambda leaf: leaf[-self.block_size], local)
            local = fenced(lambda *both: process.covariance.rounded(*both), local, first)
        with SINGLE_DISTANCES(self.single):
            panels = self.residual_panels(process, local, basis, real)
        # Padding gets the rows of the identity, and so adds nothing.
        noise = jnp.where(real, sites.noise, 1.0)
        rounded = jax.tree.map(lambda leaf: leaf.astype(self._dtype), (panels, noise, values))
        return jax.tree.map(
            lambda leaf: leaf.astype(float), whiten(self.solver, self.block_size, *rounded)
        )

    def residual_panels(
        self,
        process: SplitProcess,
        local: Local,
        basis: Float[Array, "system lanes knots"] | None,
        real: Bool[Array, "system lanes"],
    ) -> Panels:
        """The residual's covariance in each system, and zero for padding."""
        solver = self.solver
        width = solver.panel_width(len(real))
        parent = covariance_panels(process.covariance, local, width)
        if not self.residual:
            return [jnp.zeros_like(panel) for panel in parent]
        low_rank = None if basis is None else solver.inner(*[jnp.swapaxes(basis, 1, 2)] * 2)
        weight = fenced(lambda real: real.astype(self._dtype), real)
        panels = []
        for start, panel in zip(range(0, len(real), width), parent, strict=True):
            columns, rows = slice(start, start + width), slice(start, None)
            entries = panel if low_rank is None else panel - low_rank[columns, rows]
            panels.append(weight[columns, None] * weight[None, rows] * entries.astype(self._dtype))
        return panels
