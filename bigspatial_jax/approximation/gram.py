"""The one pass over the blocks: whiten [knot basis | values] and add up their Gram matrix."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bigspatial_jax.approximation.process import SplitProcess
from bigspatial_jax.approximation.systems import Lanewise, Lapack, Panels, Solver
from bigspatial_jax.approximation.whitening import whiten
from bigspatial_jax.covariance.base import AbstractCovariance, Local


class Gram(NamedTuple):
    """Fᵀ D⁻¹ F and log |D|, for F = [knot basis | values] and D = blocked residual + noise."""

    matrix: Float[Array, "columns columns"]
    log_determinant: Float[Array, ""]


class Sites(NamedTuple):
    """What the pass knows of each site. Without `basis`, each chunk computes its own."""

    local: Local
    noise: Array
    values: Array
    basis: Array | None


@dataclass(frozen=True)
class ChunkGram:
    """One chunk's share of the Gram matrix; its sites' arrays begin with axes (system, lanes)."""

    block_size: int
    residual: bool
    lanewise: bool

    def __call__(self, process: SplitProcess, sites: Sites, real: Bool[Array, "system lanes"]) -> Gram:
        solver: Solver = Lanewise if self.lanewise else Lapack
        values, basis = sites.values, sites.basis
        if process.n_knots:
            if basis is None:
                flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), sites.local)
                basis = process.basis(flat).reshape(*real.shape, -1)
            values = jnp.concatenate([basis, values], axis=-1)
        local, basis, values = jax.lax.optimization_barrier(
            jax.tree.map(
                lambda leaf: jnp.moveaxis(leaf, 1, -1),
                (sites.local, basis, jnp.where(real[..., None], values, 0.0)),
            )
        )
        panels = self._panels(solver, process.covariance, local, basis, sites.noise, real)
        whitened, log_determinant = whiten(solver, self.block_size, panels, values)
        return Gram(jnp.einsum("bil,bjl->ij", whitened, whitened), log_determinant.sum())

    def _panels(
        self,
        solver: Solver,
        covariance: AbstractCovariance,
        local: Local,
        basis: Array | None,
        noise: Float[Array, "system lanes"],
        real: Bool[Array, "system lanes"],
    ) -> Panels:
        """Residual + noise, with the rows of the identity in the place of padding."""
        system = len(real)
        width = solver.panel_width(system)
        diagonal = jnp.where(real, noise, 1.0)
        lanes = jax.vmap(covariance.pair, in_axes=-1)
        pairs = jax.vmap(jax.vmap(lanes, (None, 0)), (0, None))
        low_rank = None if basis is None or not self.residual else solver.inner(basis, basis)
        panels = []
        for start in range(0, system, width):
            columns, rows = slice(start, start + width), slice(start, None)
            identity = jnp.eye(len(real[columns]), system - start, dtype=bool)[..., None]
            panel = jnp.where(identity, diagonal[columns, None], 0.0)
            if self.residual:
                entries = pairs(_take(local, columns), _take(local, rows))
                if low_rank is not None:
                    entries -= low_rank[columns, rows]
                panel += jnp.where(real[columns, None] & real[None, rows], entries, 0.0)
            panels.append(panel)
        return panels


def _take(local: Local, part: slice) -> Local:
    return jax.tree.map(lambda leaf: leaf[part], local)
