"""Which axes of a covariance's arrays are a batch of covariances, and which are a parameter's own.

A parameter's own axes come last. Their number, its rank, is read from its field's annotation:
`float` has none, and a jaxtyping shape names them. A module may overrule that by `own_ranks`.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple, get_args

import equinox as eqx
import jax
import numpy as np

from bigspatial_jax.covariance.base import AbstractCovariance
from bigspatial_jax.covariance.fields import AbstractField


class Leaf(NamedTuple):
    """An array's name and shape, and how many of its last axes are its own; None if unknown."""

    name: str
    shape: tuple[int, ...]
    rank: int | None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """An array whose rank is unknown is taken whole."""
        return () if self.rank is None else self.shape[: max(0, len(self.shape) - self.rank)]


def described_leaves(covariance: AbstractCovariance) -> list[Leaf]:
    """Describe each leaf of a covariance, in the order of `jax.tree.leaves`."""
    return list(_of_module(covariance, 0))


def _of_module(module: eqx.Module, value_rank: int | None) -> Iterator[Leaf]:
    """If the module is a parameter field, `value_rank` is the rank of its value at one site."""
    if not type(module).__module__.startswith("bigspatial_jax."):
        value_rank = None
    elif not isinstance(module, AbstractField):
        value_rank = 0
    own_ranks: dict[str, int | None] = getattr(module, "own_ranks", dict)()
    annotations = {field.name: field.type for field in dataclasses.fields(module)}

    def is_child(node: Any) -> bool:
        return node is not module and isinstance(node, eqx.Module)

    for path, child in jax.tree.leaves_with_path(module, is_leaf=is_child):
        name = path[0].name
        rank = own_ranks.get(name, value_rank)
        if is_child(child):
            yield from _of_module(child, rank)
        else:
            rank = _annotated_rank(annotations[name], rank)
            yield Leaf(f"{type(module).__name__}.{name}", np.shape(child), rank)


def _annotated_rank(annotation: Any, otherwise: int | None) -> int | None:
    """The dots in a shape such as "regions ..." stand for the axes that there are `otherwise`."""
    if annotation in (float, "float", float | None):
        return 0
    for each in (annotation, *get_args(annotation)):
        if hasattr(each, "dims") and hasattr(each, "index_variadic"):
            if each.index_variadic is None:
                return len(each.dims)
            return None if otherwise is None else len(each.dims) - 1 + otherwise
    return otherwise
