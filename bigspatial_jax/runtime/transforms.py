"""Small JAX transformations that several layers share."""

from collections.abc import Callable
from functools import lru_cache, partial, reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from bigspatial_jax.runtime import hosts
from bigspatial_jax.runtime.devices import all_devices, on_cpu
from bigspatial_jax.runtime.planning import batch_size

# For values that pass between the host and compiled code.
AnyArray = Array | np.ndarray

_PIECE = 512


def shard(function: Callable[[Any, Any], Any], shared: Any, split: Any, devices: int) -> Any:
    """Call `function(shared, part)` on each device's part of `split`, and join along axis 0."""
    if devices == 1:
        return function(shared, split)
    if not jax.sharding.get_abstract_mesh().empty:
        return _parts_in_turn(function, shared, split, devices)
    mesh, gathered = Mesh(np.array(all_devices()), ("parts",)), hosts.several()
    if devices < mesh.size:
        return _shard_among_some(function, shared, split, devices, mesh.size)
    arrays, static = eqx.partition(shared, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    # An array that appears twice goes in once, so that XLA can see that work on it is repeated.
    distinct = {id(leaf): leaf for leaf in leaves}
    given = list(distinct.values()), split

    def run(*passed: Any) -> Any:
        inside = zip(given, passed, (1, devices), strict=True)
        own, part = (_with_empty_arrays(*each) for each in inside)
        by_id = dict(zip(distinct, own, strict=True))
        arrays = jax.tree.unflatten(structure, [by_id[id(leaf)] for leaf in leaves])
        result = function(eqx.combine(arrays, static), part)
        return _gathered(result) if gathered else result

    whole, parted = PartitionSpec(), PartitionSpec("parts")
    specs: Any = {"in_specs": (whole, parted), "out_specs": whole if gathered else parted}
    # The compiler of JAX 0.11.2 crashes if an empty array, such as no knots, enters a mesh.
    return jax.shard_map(run, mesh=mesh, check_vma=False, **specs)(*eqx.filter(given, _has_entries))


def _has_entries(leaf: AnyArray) -> bool:
    return bool(np.size(leaf))


def _with_empty_arrays(given: PyTree, passed: PyTree, parts: int) -> PyTree:
    """Put back a device's part of each empty array of `given`, where `passed` has None."""

    def restored(leaf: AnyArray, own: Array | None) -> Array:
        if own is not None:
            return own
        return jnp.zeros_like(leaf, shape=(len(leaf) // parts, *leaf.shape[1:]))

    return jax.tree.map(restored, given, passed)


def _parts_in_turn(function: Callable[[Any, Any], Any], shared: Any, split: Any, parts: int) -> Any:
    """Give the result of `shard` without a mesh, for a caller that has its own, as `pmap` has."""
    stacked = jax.tree.map(lambda leaf: leaf.reshape(parts, -1, *leaf.shape[1:]), split)
    results = jax.lax.map(lambda part: function(shared, part), stacked)
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), results)


def varying_alike(tree: PyTree) -> PyTree:
    """Inside a caller's `shard_map`, make every array vary across devices if any of them does.

    There JAX checks that a loop's carry, and a custom gradient, keep to the same mesh axes. An
    operation gives its result the axes of all its operands. Anywhere else this does nothing.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    arrays, static = eqx.partition(tree, eqx.is_array)
    flags = (jnp.zeros_like(leaf, shape=(), dtype=bool) for leaf in jax.tree.leaves(arrays))
    never = reduce(jnp.logical_or, flags)
    return eqx.combine(jax.tree.map(lambda leaf: jax.lax.select(never, leaf, leaf), arrays), static)


def _gathered(result: Any) -> Any:
    """Every device's result on each, since a process can read only its own devices.

    It is one message: devices that begin several in different orders wait for each other for ever.
    """
    flat, unravel = ravel_pytree(result)
    parts = jax.vmap(unravel)(jax.lax.all_gather(flat, "parts"))
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), parts)


def _shard_among_some(
    function: Callable[[Any, Any], Any], shared: Any, split: Any, devices: int, total: int
) -> Any:
    """The other devices give zeros: JAX will not mix arrays from meshes of different sizes."""

    def if_wanted(shared: Any, part: Any) -> Any:
        wanted = jax.lax.axis_index("parts") < devices
        return _or_zeros(wanted, lambda part: function(shared, part), part)

    def repeated(leaf: Array) -> Array:
        return leaf[np.arange(len(leaf) // devices * total) % len(leaf)]

    joined = shard(if_wanted, shared, jax.tree.map(repeated, split), total)
    return jax.tree.map(lambda leaf: leaf[: len(leaf) // total * devices], joined)


def _or_zeros(wanted: Array, function: Callable[..., Any], *operands: Any) -> Any:
    shapes = jax.eval_shape(function, *operands)

    def zeros(*_: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    def typed(branch: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *given: varying_alike((branch(*given), given))[0]

    return jax.lax.cond(wanted, typed(function), typed(zeros), *operands)


def map_batch(function: Callable[[Any, Any], Any], shared: Any, batch: Any, devices: int) -> Any:
    """`function(shared, item)` along axis 0 of `batch`, which the devices divide among them.

    A CPU takes its items in turn, to stay within its cache. An accelerator vectorises as many as
    its memory holds.
    """

    def run(shared: Any, part: Any) -> Any:
        def one(item: Any) -> Any:
            return function(shared, item)

        return jax.lax.map(one, part, batch_size=None if on_cpu() else batch_size(one, part))

    return shard(run, shared, batch, devices)


def map_wanted(
    function: Callable[[Any, Any], Any], shared: Any, batch: Any, wanted: AnyArray, devices: int
) -> Any:
    """`map_batch`, in which a CPU spends nothing on the last items, that are not `wanted`."""

    def one(shared: Any, item: tuple[Any, Array]) -> Any:
        if not on_cpu():
            return function(shared, item[0])
        return _or_zeros(item[1], lambda own: function(shared, own), item[0])

    def dealt(rows: int, leaf: Array) -> Array:
        return (
            leaf.reshape(rows, len(leaf) // rows, *leaf.shape[1:])
            .swapaxes(0, 1)
            .reshape(leaf.shape)
        )

    items = jax.tree.map(partial(dealt, len(wanted) // devices), (batch, wanted))
    return jax.tree.map(partial(dealt, devices), map_batch(one, shared, items, devices))


def size_class(size: int, bits: int = 1) -> int:
    """Rounded up to so many leading bits, so that one compiled program serves like sizes."""
    step = 1 << max(0, (size - 1).bit_length() - bits)
    return -(-size // step) * step


def map_rows(function: Callable[[Any, Any], Any], shared: Any, rows: Any, devices: int) -> Any:
    """`vmap` of `function(shared, row)` in pieces, whose workings a gradient does not keep."""
    # Between hosts, sending the results would cost more than computing them.
    n, devices = len(rows), 1 if hosts.several() else devices
    if n <= _PIECE:
        return jax.vmap(lambda row: function(shared, row))(rows)

    def piece(shared: Any, part: Any) -> Any:
        # Work on `shared` alone would be hoisted out of the loop, once for each of its uses. XLA
        # would then not see what they have in common, such as the values of a basis.
        arrays = [leaf for leaf in jax.tree.leaves(shared) if eqx.is_inexact_array(leaf)]
        tied = {id(leaf): jax.lax.optimization_barrier((leaf, part))[0] for leaf in arrays}
        shared = jax.tree.map(lambda leaf: tied.get(id(leaf), leaf), shared)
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
    return _or_zeros(jax.lax.optimization_barrier(jnp.array(True)), function, *operands)


def floats_to_arrays(tree: PyTree) -> PyTree:
    """Make arrays of Python floats, which `filter_jit` would compile anew for each value."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf) if isinstance(leaf, float) else leaf, tree)


def jit_with(function: Callable[..., Any], first: PyTree) -> Callable[..., Any]:
    """`function` compiled, with its `first` argument given. The others must be arrays.

    That argument is taken apart only once, which otherwise costs a short call half its time.
    """
    leaves, structure = jax.tree.flatten(first)
    arrays, static = eqx.partition(tuple(leaves), eqx.is_array)
    return partial(_jit_for(function, structure, static), jax.device_put(arrays))


@lru_cache(maxsize=8)
def _jit_for(function: Callable[..., Any], structure: Any, static: tuple) -> Callable[..., Any]:
    def joined(arrays: tuple, *others: Any) -> Any:
        return function(structure.unflatten(eqx.combine(arrays, static)), *others)

    return jax.jit(joined)


def to_host(tree: PyTree) -> PyTree:
    """The same tree with NumPy arrays for its JAX arrays."""
    return jax.tree.map(lambda leaf: np.asarray(leaf) if eqx.is_array(leaf) else leaf, tree)


def concatenate(trees: list[PyTree], axis: int) -> PyTree:
    """Join trees of NumPy arrays leaf by leaf."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=axis), *trees)
