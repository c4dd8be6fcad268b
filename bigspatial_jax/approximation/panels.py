"""The covariances within a chunk's systems, evaluated panel by panel.

XLA's CPU back end vectorises plain elementwise loops well, and loops that pad, join or reduce
badly. So a localized site is taken apart into scalars, each an array (system, lanes), and the
transposes of slicing and broadcasting are written out as elementwise sums.
"""

from functools import partial, reduce

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Shaped

from bigspatial_jax.approximation.systems import Panels
from bigspatial_jax.covariance.base import AbstractCovariance, Local
from bigspatial_jax.runtime.transforms import fenced

Spread = list[tuple[Array, ...]]


def covariance_panels(covariance: AbstractCovariance, local: Local, width: int) -> Panels:
    """The panels of C(sites, sites), for localized sites whose leaves are (system, lanes, ...)."""
    leaves, structure = jax.tree.flatten(local)
    system, lanes = leaves[0].shape[:2]
    scalars = [jnp.unstack(leaf.reshape(system, lanes, -1), axis=-1) for leaf in leaves]
    spread = [[_spread(width, s) for s in jax.lax.optimization_barrier(leaf)] for leaf in scalars]

    def assemble(site: list[list[Array]]) -> Local:
        shaped = (
            jnp.stack(s).reshape(leaf.shape[2:]) for s, leaf in zip(site, leaves, strict=True)
        )
        return jax.tree.unflatten(structure, shaped)

    pairs = jax.vmap(jax.vmap(jax.vmap(lambda a, b: covariance.pair(assemble(a), assemble(b)))))
    return [
        pairs(*([[scalar[panel][side] for scalar in leaf] for leaf in spread] for side in (0, 1)))
        for panel in range(-(-system // width))
    ]


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _spread(width: int, scalar: Shaped[Array, "system lanes"]) -> Spread:
    """For each panel, the scalar of each entry's column site and of its row site."""
    return [
        tuple(jnp.broadcast_arrays(scalar[start : start + width, None], scalar[None, start:]))
        for start in range(0, len(scalar), width)
    ]


def _collect(width: int, _: None, cotangents: Spread) -> tuple[Array | None]:
    if cotangents[0][0].dtype == jax.dtypes.float0:
        return (None,)
    sums = fenced(lambda parts: [(sum_axis(c, 1), sum_axis(r, 0)) for c, r in parts], cotangents)
    total = jnp.concatenate([columns for columns, _ in sums])
    for panel, (_, rows) in enumerate(sums):
        total += jnp.pad(rows, ((panel * width, 0), (0, 0)))
    return (total,)


def sum_axis(array: Float[Array, "width rows lanes"], axis: int) -> Float[Array, "_ lanes"]:
    """The sum along one of the first two axes, written out if there are lanes to vectorise."""
    if array.shape[-1] == 1:
        return array.sum(axis)
    return reduce(jnp.add, jnp.unstack(array, axis=axis))


_spread.defvjp(lambda width, scalar: (_spread(width, scalar), None), _collect)
