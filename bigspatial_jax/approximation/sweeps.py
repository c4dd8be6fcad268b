"""The blocked residual as a chain of regressions, r_block = B r_neighbours + L ξ, and its sweeps.

Blocks that do not depend on each other share a chunk, and a sweep takes a chunk a step. Values
live in *slots*, of shape (chunks, lanes, block); the slots of padding are independent of all else.
"""

from functools import partial, reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bigspatial_jax.approximation.gram import ChunkGram, Sites
from bigspatial_jax.approximation.layout import Layout
from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.approximation.process import SplitProcess
from bigspatial_jax.approximation.systems import Panels
from bigspatial_jax.approximation.tuning import choose_tuning
from bigspatial_jax.approximation.whitening import symmetric_panels, with_noise
from bigspatial_jax.runtime import fenced, linalg, on_cpu

Parents = Int[Array, "chunks lanes neighbors"]
Coefficients = Float[Array, "chunks lanes block neighbors"]
Squares = Float[Array, "chunks lanes block block"]
Slots = Float[Array, "chunks lanes block k"]

# The first blocks depend on one another and leave their chunks nearly empty. So chunks have 4 lanes
# for fewer blocks than this, and more in proportion, until they would outgrow a CPU's cache.
_DEPTH, _CPU_LANES = 1024, 64


class Regressions(NamedTuple):
    """B and L of every block."""

    coefficients: Coefficients
    scales: Squares


def times(matrices: Array, columns: Array) -> Array:
    """A batch of matrix products; for single sites, in a form that XLA vectorises."""
    rows, inner = matrices.shape[-2:]
    if min(rows, inner) > 1 or not inner:
        return matrices @ columns
    if inner > 1 and columns.shape[-1] == 1:
        return jnp.sum(matrices * columns.mT, axis=-1, keepdims=True)
    return reduce(
        jnp.add, (matrices[..., j, None] * columns[..., None, j, :] for j in range(inner))
    )


def inverse_lowers(factors: Float[Array, "... b b"]) -> Float[Array, "... b b"]:
    """The inverses of a batch of lower-triangular matrices."""
    if factors.shape[-1] == 1:
        return 1 / factors
    return jnp.vectorize(linalg.inverse_lower, signature="(b,b)->(b,b)")(factors)


def choleskys(matrices: Float[Array, "... b b"]) -> Float[Array, "... b b"]:
    """The lower factors of a batch of matrices."""
    if matrices.shape[-1] == 1:
        return jnp.sqrt(matrices)
    return jnp.vectorize(linalg.cholesky, signature="(b,b)->(b,b)")(matrices)


class Schedule(eqx.Module):
    """A plan's blocks in an order for sweeping, their neighbours' slots, and each site's slot.

    Their `systems` are factorised in full batches; `order` has each block's number among those.
    """

    systems: Int[Array, "batches system width"]
    order: Int[Array, "chunks lanes"]
    parents: Parents
    slot_of: Int[Array, " n"]
    term: ChunkGram = eqx.field(static=True)

    def __init__(self, plan: Plan, lanewise: bool = True, chunk: int | None = None) -> None:
        """A `chunk` counts the blocks in a step of a sweep; by default, the device decides."""
        layout, count = plan.layout, len(plan.layout.blocks)
        tuning = choose_tuning(count, plan.system, len(plan.knots), often=True, devices=1)
        lanes = width = tuning.lanes
        if plan.neighbors:
            width = min(width, _CPU_LANES) if on_cpu() else width
            lanes = min(width, 4 << (count // _DEPTH).bit_length())
        lanes = chunk or lanes
        places = _places(layout, len(plan.coords), lanes)
        order = np.full(places.max() // lanes * lanes + lanes, count)
        order[places] = np.arange(count)
        # Where the order has gaps, they refer to a system of padding.
        padding = -(-(order.max() + 1) // width) * width - count
        systems = np.pad(layout.systems, ((0, padding), (0, 0)), constant_values=-1)
        own = systems[order, plan.neighbors :].ravel()
        slot_of = np.empty(len(plan.coords), dtype=np.int32)
        slot_of[own[own >= 0]] = np.flatnonzero(own >= 0)
        self.systems = jnp.asarray(systems.reshape(-1, width, plan.system).transpose(0, 2, 1))
        self.order = jnp.asarray(order.reshape(-1, lanes))
        # A neighbour that is padding has a coefficient of zero, so it may point anywhere.
        self.parents = jnp.asarray(slot_of[systems[order.reshape(-1, lanes), : plan.neighbors]])
        self.slot_of = jnp.asarray(slot_of)
        self.term = ChunkGram(plan.block_size, plan.residual, lanewise and tuning.lanewise)

    def seldom(self, plan: Plan) -> "Schedule":
        """The same slots, for some hundreds of factorisations, which repay less compiling."""
        lanewise = choose_tuning(len(plan.layout.blocks), plan.system, len(plan.knots)).lanewise
        return self if lanewise == self.term.lanewise else Schedule(plan, lanewise)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of the slots."""
        return len(self.order), self.order.shape[1], self.term.block_size

    def regressions(self, process: SplitProcess, sites: Sites) -> Regressions:
        """Of the residual plus noise. The sites' values are not read."""

        def ordered(leaf: Array) -> Array:
            return leaf.reshape(len(leaf) * leaf.shape[1], *leaf.shape[2:])[self.order]

        return jax.tree.map(ordered, _regressions((process, sites), self.systems, self.term))

    def regressed(self, coefficients: Coefficients, values: Slots) -> Slots:
        """B r_neighbours, when all of r is known."""
        return times(coefficients, values.reshape(-1, values.shape[-1])[self.parents])


def _matrix(term: ChunkGram, process: SplitProcess, own: Sites, members: Array) -> Panels:
    panels = term.residual_panels(process, own.local, own.basis, members >= 0)
    return with_noise(panels, jnp.where(members >= 0, own.noise, 1.0))


def _gathered(sites: Sites, members: Array) -> Sites:
    return jax.tree.map(lambda leaf: leaf[jnp.maximum(members, 0)], sites)


def _factorized(inputs: tuple[SplitProcess, Sites], systems: Array, term: ChunkGram) -> Regressions:
    solver, given = term.solver, systems.shape[1] - term.block_size

    def chunk(members: Array) -> Regressions:
        own = _gathered(inputs[1], members)
        matrix = _matrix(term, inputs[0], own, members)
        factor = solver.factorize(matrix, jnp.zeros_like(own.noise)[:, None])[0]
        cross = factor[:given, given:]
        slopes = solver.solve_transposed(factor[:given, :given], cross) if given else cross
        return Regressions(slopes.T, factor[given:, given:].T)

    return jax.lax.map(chunk, systems)


_regressions: Any = eqx.filter_custom_vjp(_factorized)
_regressions.def_fwd(lambda _, *given: (_factorized(*given), None))


@_regressions.def_bwd
def _pulled_back(
    saved: None, cotangents: Any, perturbed: Any, inputs: Any, systems: Array, term: ChunkGram
) -> Any:
    """With A = [−B, I], L Lᵀ = A K Aᵀ and dB = A dK K⁻¹ among the neighbours: rank two a site.

    Each chunk is factorised again, so that memory stays linear in the sites.
    """
    solver, block = term.solver, term.block_size
    (batches, _, lanes), given = systems.shape, systems.shape[1] - block
    shapes = (batches, lanes, block, given), (batches, lanes, block, block)
    cotangents = [jnp.zeros(s) if c is None else c for c, s in zip(cotangents, shapes, strict=True)]

    def step(totals: Any, item: tuple) -> tuple[Any, None]:
        members, to_slopes, to_scales = item
        moving, fixed = eqx.partition((inputs[0], _gathered(inputs[1], members)), perturbed)

        def panels(each: Any) -> Panels:
            process, own = eqx.combine(each, fixed)
            return _matrix(term, process, own, members)

        matrix, pull = jax.vjp(panels, moving)
        below = (0, block), (0, 0), (0, 0)
        factor, solved, _ = solver.factorize(matrix, jnp.pad(to_slopes.T, below))
        both = jnp.concatenate([factor[:given, given:], solved[:given]], axis=1)
        both = solver.solve_transposed(factor[:given, :given], both) if given else both
        identity = jnp.broadcast_to(jnp.eye(block)[..., None], (block, block, lanes))
        left, scales = jnp.concatenate([-both[:, :block], identity]), factor[given:, given:].T
        (to_squares,) = jax.vjp(choleskys, times(scales, scales.mT))[1](to_scales)
        right = jnp.pad(both[:, block:], below) + solver.inner(left, to_squares.T)
        sides = jnp.concatenate([left, right], axis=1), jnp.concatenate([right, left], axis=1)
        to_process, to_sites = pull(fenced(partial(symmetric_panels, solver), *sides))[0]
        rows = jnp.maximum(members, 0)
        by_site = jax.tree.map(lambda total, own: total.at[rows].add(own), totals[1], to_sites)
        return (jax.tree.map(jnp.add, totals[0], to_process), by_site), None

    zeros = jax.tree.map(jnp.zeros_like, eqx.filter(inputs, perturbed))
    return jax.lax.scan(step, zeros, (systems, *cotangents))[0]


def _places(layout: Layout, n: int, lanes: int) -> Int[np.ndarray, " blocks"]:
    """Each block's place, chunk × lanes + lane, in the first chunk with room after its parents'."""
    count = len(layout.blocks)
    if lanes == 1 or not layout.neighbors.shape[1]:
        return np.arange(count)
    # The extra last entry is for padding.
    chunk_of, places = [-1] * (n + 1), np.empty(count, dtype=int)
    # A full chunk points to a later one, and every search shortens the path that it takes.
    filled, onward = [0] * (count + 1), list(range(count + 1))
    for number, (block, neighbors) in enumerate(zip(*layout, strict=True)):
        chunk = max(map(chunk_of.__getitem__, neighbors.tolist())) + 1
        while onward[chunk] != chunk:
            onward[chunk] = onward[onward[chunk]]
            chunk = onward[chunk]
        places[number] = chunk * lanes + filled[chunk]
        filled[chunk] += 1
        onward[chunk] += filled[chunk] == lanes
        for site in block.tolist():
            chunk_of[site] = chunk
        chunk_of[-1] = -1
    return places


def _means(parents: Parents, coefficients: Coefficients, kept: Squares, right: Slots) -> Slots:
    """μ = B r_neighbours in every block, for r_block = kept μ + right. It is linear in `right`."""
    if not parents.size:
        return jnp.zeros_like(right)
    size, k = right[0, ..., 0].size, right.shape[-1]

    def step(values: Array, item: tuple) -> tuple[Array, Array]:
        number, parents, coefficients, kept, right = item
        mean = times(coefficients, values.at[parents].get(mode="promise_in_bounds"))
        own = (times(kept, mean) + right).reshape(size, k)
        return jax.lax.dynamic_update_slice_in_dim(values, own, number * size, 0), mean

    items = np.arange(len(right)), parents, coefficients, kept, right
    return jax.lax.scan(step, jnp.zeros((len(right) * size, k)), items)[1]


def _outer(left: Array, right: Array) -> Array:
    """left rightᵀ, for batches."""
    if left.shape[-2] > 1:
        return left @ right.mT
    return jnp.sum(left * right, axis=-1)[..., None, :]


def _transposed(
    saved: tuple[Parents, Coefficients, Squares, Slots, Slots], to_means: Slots
) -> tuple:
    """Autodiff would copy all the slots at every step."""
    parents, coefficients, kept, right, means = saved
    if not parents.size:
        return None, None, None, jnp.zeros_like(to_means)
    size, k = to_means[0, ..., 0].size, to_means.shape[-1]

    def step(totals: Array, item: tuple) -> tuple[Array, None]:
        number, parents, coefficients, kept, to_mean = item
        own = jax.lax.dynamic_slice_in_dim(totals, number * size, size).reshape(to_mean.shape)
        passed = times(coefficients.mT, to_mean + times(kept.mT, own))
        return totals.at[parents].add(passed, mode="promise_in_bounds"), None

    items = np.arange(len(to_means)), parents, coefficients, kept, to_means
    totals = jax.lax.scan(step, jnp.zeros((len(to_means) * size, k)), items, reverse=True)[0]
    totals, values = totals.reshape(to_means.shape), (times(kept, means) + right).reshape(-1, k)
    to_coefficients = jax.lax.map(
        lambda item: _outer(item[0], values[item[1]]), (to_means + times(kept.mT, totals), parents)
    )
    return None, to_coefficients, _outer(totals, means), totals


sweep_means = jax.custom_vjp(_means)
sweep_means.defvjp(lambda *given: (means := _means(*given), (*given, means)), _transposed)
