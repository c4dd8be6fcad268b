"""Crossing between the modes of knitted regions' parameters.

Two regions are the less correlated the more their ranges differ. If their data are unrelated, there
can be a mode on either side of equal ranges, with a valley between.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float, PRNGKeyArray

from bigspatial_jax.models.treed.guide import Guide, Partition
from bigspatial_jax.models.treed.moves.metropolis import Candidate, candidate
from bigspatial_jax.models.treed.moves.region_moves import chosen, steps_by_region
from bigspatial_jax.models.treed.tree import Tree
from bigspatial_jax.runtime import AnyArray


class Mirrors(eqx.Module):
    """Between pairs of modes of a `tree`: a point on each mirror, its normal, and the step across.

    The `chances` that each is tried add up to at most one.
    """

    tree: Tree
    middles: Float[AnyArray, "pairs regions k"]
    normals: Float[AnyArray, "pairs regions k"]
    steps: Float[AnyArray, "pairs regions k"]
    chances: Float[AnyArray, " pairs"]


def reflect(key: PRNGKeyArray, partition: Partition, guide: Guide, mirrors: Mirrors) -> Candidate:
    """Go along the step, to as far on the mirror's other side.

    This is its own reverse and keeps volumes, under any tree.
    """
    which = chosen(key, mirrors.chances)
    low, high = guide.boxes(mirrors.tree)
    holders = jax.vmap(partition.tree.locate)((low + high) / 2)
    leaves = mirrors.tree.region
    normals = jnp.where(leaves[:, None] >= 0, mirrors.normals[which, leaves], 0.0)
    steps = steps_by_region(partition, guide, mirrors.tree, mirrors.steps[which])
    beyond = jnp.sum(normals * (partition.own[holders] - mirrors.middles[which, leaves]))
    length = -2 * beyond / jnp.sum(normals * steps[holders])
    possible = (which < len(mirrors.chances)) & jnp.isfinite(length)
    own = partition.own + jnp.where(possible, length, 0.0) * steps
    log_ratio = jnp.where(possible, 0.0, -jnp.inf)
    return candidate(Partition(partition.tree, own, partition.shared), log_ratio, screened=False)
