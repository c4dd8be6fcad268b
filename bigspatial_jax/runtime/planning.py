"""What a traced program will need of a device, read from its operations before it is compiled."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend import core

from bigspatial_jax.runtime.memory import free_memory

_MOST_AT_ONCE = 256
# The rest is for the libraries' scratch space, and for copies that change an array's layout.
_SHARE = 0.5


def _inner(equation: Any) -> Iterator[core.Jaxpr]:
    for value in equation.params.values():
        for each in value if isinstance(value, tuple | list) else [value]:
            inner: Any = getattr(each, "jaxpr", each)
            if hasattr(inner, "eqns"):
                yield inner


def _bytes(variable: Any) -> int:
    shape, dtype = getattr(variable.aval, "shape", None), getattr(variable.aval, "dtype", None)
    return 0 if shape is None or dtype is None else math.prod(shape) * dtype.itemsize


def peak_bytes(program: core.Jaxpr) -> int:
    """The most that its results hold at once, if nothing is fused or done in place."""
    last = {id(v): k for k, equation in enumerate(program.eqns) for v in equation.invars}
    last |= {id(v): len(program.eqns) for v in program.outvars}
    freed, alive, peak = [0] * (len(program.eqns) + 1), 0, 0
    for k, equation in enumerate(program.eqns):
        for variable in equation.outvars:
            alive += _bytes(variable)
            freed[last.get(id(variable), k)] += _bytes(variable)
        peak = max(peak, alive + max(map(peak_bytes, _inner(equation)), default=0))
        alive -= freed[k]
    return peak


def batch_size(function: Callable[[Any], Any], batch: Any) -> int:
    """How many items of a batch can be vectorised in the device's free memory: a power of two."""
    item = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), batch)
    room = _SHARE * free_memory() / max(1, peak_bytes(jax.make_jaxpr(function)(item).jaxpr))
    return 1 << int(math.log2(min(max(room, 1), _MOST_AT_ONCE)))


def dependent_steps(program: core.Jaxpr) -> int:
    """Turns of innermost loops that must run one after another. A `while` counts as one turn.

    Each launches at least one kernel, which takes some microseconds however little it does.
    """
    total = 0
    for equation in program.eqns:
        inner = max(map(dependent_steps, _inner(equation)), default=0)
        looping = equation.primitive.name in ("scan", "while")
        total += equation.params.get("length", 1) * max(inner, 1) if looping else inner
    return total
