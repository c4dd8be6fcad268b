"""Small JAX transformations that several layers share."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from bigspatial_jax.runtime import on_cpu

# For values that pass between the host and compiled code.
AnyArray = Array | np.ndarray

_PIECE = 512


def shard(function: Callable[[Any, Any], Any], shared: Any, split: Any, devices: int) -> Any:
    """Call `function(shared, part)` on each device's part of `split`, and join along axis 0."""
    if devices == 1:
        return function(shared, split)
    arrays, static = eqx.partition(shared, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    # An array that appears twice goes in once, so that XLA can see that work on it is repeated.
    distinct = {id(leaf): leaf for leaf in leaves}

    def run(passed: list[Array], part: Any) -> Any:
        by_id = dict(zip(distinct, passed, strict=True))
        arrays = jax.tree.unflatten(structure, [by_id[id(leaf)] for leaf in leaves])
        return function(eqx.combine(arrays, static), part)

    return jax.shard_map(
        run,
        mesh=Mesh(np.array(jax.local_devices()[:devices]), ("parts",)),
        in_specs=(PartitionSpec(), PartitionSpec("parts")),
        out_specs=PartitionSpec("parts"),
        check_vma=False,
    )(list(distinct.values()), split)


def map_batch(function: Callable[[Any, Any], Any], shared: Any, batch: Any, devices: int) -> Any:
    """`function(shared, item)` along axis 0 of `batch`, which the devices divide among them.

    A CPU takes its items in turn, to stay within its cache; an accelerator vectorises them.
    """

    def run(shared: Any, part: Any) -> Any:
        size = None if on_cpu() else 256
        return jax.lax.map(lambda item: function(shared, item), part, batch_size=size)

    return shard(run, shared, batch, devices)


def map_rows(function: Callable[[Any, Any], Any], shared: Any, rows: Any, devices: int) -> Any:
    """`vmap` of `function(shared, row)` in pieces, whose workings a gradient does not keep."""
    n = len(rows)
    if n <= _PIECE:
        return jax.vmap(lambda row: function(shared, row))(rows)

    def piece(shared: Any, part: Any) -> Any:
        return jax.checkpoint(jax.vmap(lambda row: function(shared, row)))(part)

    padded = jnp.pad(rows, ((0, -n % (_PIECE * devices)), (0, 0)), mode="edge")
    pieces = map_batch(piece, shared, padded.reshape(-1, _PIECE, rows.shape[1]), devices)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:n], pieces)


def fenced(function: Callable[..., Any], *operands: Any) -> Any:
    """`function(*operands)`, with the operands and the result held in memory.

    On a CPU, XLA drops `optimization_barrier` before it fuses, and may then pull costly work
    into a loop that it cannot vectorise. It never fuses into a branch.
    """
    if not on_cpu():
        return function(*operands)
    shapes = jax.eval_shape(function, *operands)
    return jax.lax.cond(
        jax.lax.optimization_barrier(jnp.array(True)),
        function,
        lambda *_: jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes),
        *operands,
    )


def floats_to_arrays(tree: PyTree) -> PyTree:
    """Make arrays of Python floats, which `filter_jit` would compile anew for each value."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf) if isinstance(leaf, float) else leaf, tree)


def to_host(tree: PyTree) -> PyTree:
    """The same tree with NumPy arrays for its JAX arrays."""
    return jax.tree.map(lambda leaf: np.asarray(leaf) if eqx.is_array(leaf) else leaf, tree)


def concatenate(trees: list[PyTree], axis: int) -> PyTree:
    """Join trees of NumPy arrays leaf by leaf."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=axis), *trees)
