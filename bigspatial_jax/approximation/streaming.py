"""A sum over chunks of blocks, sharded over devices, whose gradient also streams."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from bigspatial_jax.runtime.transforms import shard, varying_alike

Index = Int[Array, "chunks system lanes"]
Term = Callable[[PyTree, PyTree, Bool[Array, "system lanes"]], PyTree]


def _accumulate(
    step: Callable, start: PyTree, shared: PyTree, index: Index, devices: int
) -> PyTree:
    """Run `total = step(shared, total, chunk)` over each device's chunks; add up the totals."""

    def run(shared: PyTree, part: Index) -> PyTree:
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), start)
        zeros, part = varying_alike((zeros, part))
        total, _ = jax.lax.scan(
            lambda total, chunk: (step(shared, total, chunk), None), zeros, part
        )
        return jax.tree.map(lambda leaf: leaf[None], total)

    return jax.tree.map(lambda leaf: leaf.sum(axis=0), shard(run, shared, index, devices))


def _gather(per_site: PyTree, chunk: Int[Array, "system lanes"]) -> PyTree:
    rows = jnp.maximum(chunk, 0)
    return jax.tree.map(lambda leaf: leaf.at[rows].get(mode="promise_in_bounds"), per_site)


def _evaluate(term: Term, inputs: tuple[PyTree, PyTree], chunk: Array) -> PyTree:
    return term(inputs[0], _gather(inputs[1], chunk), chunk >= 0)


def _sum(inputs: tuple[PyTree, PyTree], index: Index, term: Term, devices: int) -> PyTree:
    """Σ over chunks of `term(shared, per_site[chunk], chunk ≥ 0)`, for inputs (shared, per_site).

    The gradient recomputes each chunk and adds its share into the per-site arrays in place.
    Differentiating the scan instead would store every chunk's matrices, and add up an array of
    all n sites at every step.
    """

    evaluate = partial(_evaluate, term)

    def step(inputs: tuple[PyTree, PyTree], total: PyTree, chunk: Array) -> PyTree:
        return jax.tree.map(jnp.add, total, evaluate(inputs, chunk))

    return _accumulate(
        step, eqx.filter_eval_shape(evaluate, inputs, index[0]), inputs, index, devices
    )


def sum_over_used(inputs: tuple[PyTree, PyTree], index: Index, term: Term, devices: int) -> PyTree:
    """The same, without a gradient. It stops at a device's first chunk that is all padding."""

    evaluate = partial(_evaluate, term)

    def run(inputs: tuple[PyTree, PyTree], part: Index) -> PyTree:
        def step(number: Array, total: PyTree) -> PyTree:
            return jax.tree.map(jnp.add, total, evaluate(inputs, part[number]))

        shapes = eqx.filter_eval_shape(evaluate, inputs, part[0])
        zeros = jax.tree.map(lambda leaf: jnp.zeros((1, *leaf.shape), leaf.dtype), shapes)
        return jax.lax.fori_loop(0, jnp.sum(part[..., 0].max(axis=1) >= 0), step, zeros)

    return jax.tree.map(lambda leaf: leaf.sum(axis=0), shard(run, inputs, index, devices))


sum_over_chunks: Any = eqx.filter_custom_vjp(_sum)


@sum_over_chunks.def_fwd
def _forward(perturbed: PyTree, inputs: PyTree, index: Index, term: Term, devices: int) -> PyTree:
    return _sum(inputs, index, term, devices), None


@sum_over_chunks.def_bwd
def _backward(
    _: None,
    cotangent: PyTree,
    perturbed: PyTree,
    inputs: tuple[PyTree, PyTree],
    index: Index,
    term: Term,
    devices: int,
) -> PyTree:
    return _pulled_back(cotangent, perturbed, inputs, index, term, devices)[1]


# The same for a scalar term, whose cotangent need not be waited for: one pass gives the gradient.
sum_of_scalars: Any = eqx.filter_custom_vjp(_sum)


@sum_of_scalars.def_fwd
def _with_gradient(
    perturbed: PyTree, inputs: PyTree, index: Index, term: Term, devices: int
) -> PyTree:
    one, index = varying_alike((jnp.ones(()), index))
    return _pulled_back(one, perturbed, inputs, index, term, devices)


@sum_of_scalars.def_bwd
def _scaled(gradient: PyTree, cotangent: Array, *_: Any) -> PyTree:
    return jax.tree.map(lambda leaf: cotangent * leaf, gradient)


def _pulled_back(
    cotangent: PyTree, perturbed: PyTree, inputs: PyTree, index: Index, term: Term, devices: int
) -> tuple[Array, PyTree]:
    """The sum if it is a scalar, and the inputs' cotangents."""

    def step(shared: PyTree, total: PyTree, chunk: Array) -> PyTree:
        inputs, cotangent = shared
        moving, fixed = eqx.partition((inputs[0], _gather(inputs[1], chunk)), perturbed)

        def evaluate(moving: PyTree) -> PyTree:
            shared, sites = eqx.combine(moving, fixed)
            return term(shared, sites, chunk >= 0)

        result, pull = jax.vjp(evaluate, moving)
        to_shared, to_sites = pull(_fill_zeros(cotangent, result))[0]
        value, (by_shared, by_site) = total
        shared_sum = jax.tree.map(jnp.add, by_shared, to_shared)
        site_sum = jax.tree.map(partial(_scatter, chunk), by_site, to_sites)
        return value + (result if eqx.is_array(result) else 0.0), (shared_sum, site_sum)

    shapes = jax.eval_shape(lambda tree: (jnp.zeros(()), tree), eqx.filter(inputs, perturbed))
    return _accumulate(step, shapes, (inputs, cotangent), index, devices)


def _fill_zeros(cotangent: PyTree, like: PyTree) -> PyTree:
    """Equinox passes None for the cotangent of an output that nothing used."""
    return jax.tree.map(
        lambda leaf, given: jnp.zeros_like(leaf) if given is None else given, like, cotangent
    )


def _scatter(chunk: Array, total: Array, update: Array) -> Array:
    return total.at[jnp.maximum(chunk, 0)].add(update, mode="promise_in_bounds")
