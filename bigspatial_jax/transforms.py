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


def shard(function: Callable[[Any, Any], Any], shared: Any, split: Any, devices: int) -> Any:
    """Call `function(shared, part)` on each device's part of `split`, and join along axis 0."""
    if devices == 1:
        return function(shared, split)
    arrays, static = eqx.partition(shared, eqx.is_array)
    return jax.shard_map(
        lambda arrays, part: function(eqx.combine(arrays, static), part),
        mesh=Mesh(np.array(jax.local_devices()[:devices]), ("parts",)),
        in_specs=(PartitionSpec(), PartitionSpec("parts")),
        out_specs=PartitionSpec("parts"),
        check_vma=False,
    )(arrays, split)


def map_batch(function: Callable[[Any, Any], Any], shared: Any, batch: Any, devices: int) -> Any:
    """`function(shared, item)` along axis 0 of `batch`, which the devices divide among them.

    A CPU takes its items in turn, to stay within its cache; an accelerator vectorises them.
    """

    def run(shared: Any, part: Any) -> Any:
        size = None if on_cpu() else 256
        return jax.lax.map(lambda item: function(shared, item), part, batch_size=size)

    return shard(run, shared, batch, devices)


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
