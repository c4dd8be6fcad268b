"""The residual's covariance D, kept so that it can follow a change of one knot.

When the predictive process loses a direction a and gains a direction u, the residual gains
a aᵀ − u uᵀ, wherever the approximation keeps its entries. F is [knot basis | values].
"""

import abc
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bigspatial_jax.approximation.gram import Gram, Sites
from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.approximation.process import SplitProcess
from bigspatial_jax.approximation.taper import TaperedPairs
from bigspatial_jax.runtime import linalg

Rows = Float[Array, " rows"]
Columns = Float[Array, "rows columns"]


class AbstractResidual(eqx.Module):
    """Its arrays have a row for each of `rows(plan)`, which are zero for padding."""

    @staticmethod
    @abc.abstractmethod
    def rows(plan: Plan) -> Int[Array, " rows"]:
        """Site numbers, of which some may be repeated; −1 pads."""

    @classmethod
    @abc.abstractmethod
    def start(
        cls, plan: Plan, process: SplitProcess, sites: Sites, columns: Columns
    ) -> tuple[Self, Gram]:
        """D computed in full, and the Gram matrix of F."""

    @abc.abstractmethod
    def changed(self, lost: Rows, gained: Rows) -> Self:
        """D after the change."""

    @abc.abstractmethod
    def gram(self, columns: Columns, before: Gram, lost: Rows, gained: Rows) -> Gram:
        """That of [F | u] after the change, given that of F `before` it."""


def _bordered(matrix: Array, border: Array, corner: Array) -> Array:
    return jnp.block([[matrix, border[:, None]], [border[None], corner[None, None]]])


class Blocks(AbstractResidual):
    """Each system changes by rank two, so Woodbury's identity updates its inverse.

    A block given its neighbours is the whole system less the neighbours alone: the second of two
    parts, which counts negatively.
    """

    inverses: Float[Array, "blocks parts system system"]

    @staticmethod
    def rows(plan: Plan) -> Int[Array, " rows"]:
        return jnp.concatenate([plan.layout.neighbors, plan.layout.blocks], axis=1).ravel()

    @classmethod
    def start(
        cls, plan: Plan, process: SplitProcess, sites: Sites, columns: Columns
    ) -> tuple[Self, Gram]:
        given = plan.neighbors

        def system(each: tuple[Sites, Array, Array]) -> tuple[Array, Array, Array]:
            own, columns, rows = each
            assert own.basis is not None
            factor = process.factorize((own.local, own.basis), own.noise, rows >= 0)
            whitener = linalg.inverse_lower(factor)
            parts = [whitener, whitener[:given]][: 1 + bool(given)]
            log_determinant = linalg.log_determinant(factor[given:, given:])
            return jnp.stack([p.T @ p for p in parts]), whitener[given:] @ columns, log_determinant

        flat = sites, columns, cls.rows(plan)
        grouped = jax.tree.map(lambda leaf: leaf.reshape(-1, plan.system, *leaf.shape[1:]), flat)
        inverses, whitened, log_determinants = jax.lax.map(system, grouped)
        whitened = whitened.reshape(-1, columns.shape[1])
        return cls(inverses), Gram(whitened.T @ whitened, log_determinants.sum())

    def _woodbury(self, lost: Rows, gained: Rows) -> tuple[Array, Array, Array, Array]:
        """For U = [a | u]ᵀ: U D⁻¹, U D⁻¹ Uᵀ, and the inverse and log-determinant of the core."""
        both = jnp.stack([v.reshape(len(self.inverses), 1, -1) for v in (lost, gained)], axis=2)
        solved = both @ self.inverses
        inner = jnp.sum(solved[..., None, :] * both[..., None, :, :], axis=-1)
        first, mixed, second = inner[..., 0, 0] + 1, inner[..., 0, 1], inner[..., 1, 1] - 1
        determinant = mixed**2 - first * second
        core = jnp.stack([-second, mixed, mixed, -first], axis=-1) / determinant[..., None]
        return solved, inner, core.reshape(inner.shape), jnp.log(determinant)

    def changed(self, lost: Rows, gained: Rows) -> Self:
        solved, _, core, _ = self._woodbury(lost, gained)
        return type(self)(self.inverses - _product(solved.mT, _product(core, solved)))

    def gram(self, columns: Columns, before: Gram, lost: Rows, gained: Rows) -> Gram:
        solved, inner, core, log_determinants = self._woodbury(lost, gained)
        blocks, parts, _, system = solved.shape
        signs, size = np.array([1.0, -1.0])[:parts], columns.shape[1] + 1
        crossed = solved.reshape(blocks, -1, system) @ columns.reshape(blocks, system, -1)
        crossed = jnp.concatenate([crossed.reshape(blocks, parts, 2, -1), inner[..., 1:]], axis=-1)
        border = signs @ crossed[:, :, 1].sum(axis=0)
        weighted = _product(signs[:, None, None] * core, crossed)
        matrix = _bordered(before.matrix, border[:-1], border[-1])
        matrix -= crossed.reshape(-1, size).T @ weighted.reshape(-1, size)
        return Gram(matrix, before.log_determinant + signs @ log_determinants.sum(axis=0))


def _product(left: Float[Array, "*batch a 2"], right: Float[Array, "*batch 2 b"]) -> Array:
    return left[..., :1] * right[..., :1, :] + left[..., 1:] * right[..., 1:, :]


class NoiseAlone(AbstractResidual):
    """The plain predictive process: D never changes."""

    noise: Rows

    @staticmethod
    def rows(plan: Plan) -> Int[Array, " rows"]:
        return jnp.arange(len(plan.coords))

    @classmethod
    def start(
        cls, plan: Plan, process: SplitProcess, sites: Sites, columns: Columns
    ) -> tuple[Self, Gram]:
        return cls(sites.noise), _weighted_gram(columns, sites.noise)

    def changed(self, lost: Rows, gained: Rows) -> Self:
        return self

    def gram(self, columns: Columns, before: Gram, lost: Rows, gained: Rows) -> Gram:
        solved = gained / self.noise
        matrix = _bordered(before.matrix, solved @ columns, solved @ gained)
        return Gram(matrix, before.log_determinant)


def _weighted_gram(columns: Columns, diagonal: Rows) -> Gram:
    whitened = columns * jax.lax.rsqrt(diagonal)[:, None]
    return Gram(whitened.T @ whitened, jnp.log(diagonal).sum())


class Diagonal(AbstractResidual):
    """The modified predictive process. The change has full rank, so only the basis is saved."""

    diagonal: Rows
    rows = staticmethod(NoiseAlone.rows)

    @classmethod
    def start(
        cls, plan: Plan, process: SplitProcess, sites: Sites, columns: Columns
    ) -> tuple[Self, Gram]:
        explained = jnp.sum(columns[:, : process.n_knots] ** 2, axis=1)
        diagonal = process.variance(sites.local) - explained + sites.noise
        return cls(diagonal), _weighted_gram(columns, diagonal)

    def changed(self, lost: Rows, gained: Rows) -> Self:
        return type(self)(self.diagonal + lost**2 - gained**2)

    def gram(self, columns: Columns, before: Gram, lost: Rows, gained: Rows) -> Gram:
        return _weighted_gram(jnp.c_[columns, gained], self.changed(lost, gained).diagonal)


class Tapered(AbstractResidual):
    """The change has full rank here too. The basis and the parent's covariances are saved."""

    pairs: TaperedPairs
    entries: Float[Array, "rows width"]

    @staticmethod
    def rows(plan: Plan) -> Int[Array, " rows"]:
        assert plan.tapered is not None
        return plan.tapered.order

    @classmethod
    def start(
        cls, plan: Plan, process: SplitProcess, sites: Sites, columns: Columns
    ) -> tuple[Self, Gram]:
        assert plan.tapered is not None
        entries = plan.tapered.entries(process, sites, columns[:, : process.n_knots])
        return cls(plan.tapered, entries), plan.tapered.whitened_gram(entries, columns)

    def changed(self, lost: Rows, gained: Rows) -> Self:
        partners = self.pairs.partners
        change = lost[:, None] * lost[partners] - gained[:, None] * gained[partners]
        return type(self)(self.pairs, self.entries + self.pairs.weights * change)

    def gram(self, columns: Columns, before: Gram, lost: Rows, gained: Rows) -> Gram:
        entries = self.changed(lost, gained).entries
        return self.pairs.whitened_gram(entries, jnp.c_[columns, gained])


def residual_of(plan: Plan) -> type[AbstractResidual]:
    """The form that a plan gives it."""
    if plan.tapered is not None:
        return Tapered
    if not plan.residual:
        return NoiseAlone
    return Diagonal if plan.system == 1 else Blocks
