"""Moves of the parameters, given the tree: one region's, or all of them by one common step."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from bigspatial_jax.models.treed.guide import Guide, Partition, normal, times
from bigspatial_jax.models.treed.metropolis import Candidate, candidate

# The kinds of step for one region: whether it is drawn towards the guide's mean, and the a and κ
# of a precision aP + κI that ties it to the present value. The first is an independence proposal.
KINDS = np.r_[
    [(1, 0, 0), (1, 1, 0), (1, 5, 0), (1, 0, 30), (1, 1, 100), (1, 0, 1e3), (1, 1, 3e3)],
    [(1, 0, 3e4), (0, 1, 0), (0, 2, 1e3), (0, 20, 0)],
]


def update_region(
    key: PRNGKeyArray, partition: Partition, guide: Guide, region: Int[Array, ""], kind: Array
) -> Candidate:
    """With the guide's N(μ, P⁻¹) and a tie T, solve (P + T)(θ′ − θ) = P(μ − θ) + N(0, P + 2T).

    This Crank-Nicolson step is reversible for the guide. Without the pull, it is a random walk.
    """
    pull, share, tie = jnp.asarray(KINDS)[kind]
    about, now = guide.regions(partition).take(region), partition.own[region]
    first, second = jax.random.normal(key, (2, len(now)))
    noise = jnp.sqrt(1 + 2 * share) * times(about.root.T, first) + jnp.sqrt(2 * tie) * second
    force = pull * times(about.precision, about.mean - now) + noise
    new = now + normal(force, (1 + share) * about.precision + tie * jnp.eye(len(now))).mean
    moved = Partition(partition.tree, partition.own.at[region].set(new), partition.shared)
    return candidate(moved, pull * (about.log_density(now) - about.log_density(new)), False)


def update_all(key: PRNGKeyArray, partition: Partition, guide: Guide) -> Candidate:
    """A random walk. Knitted regions can move far along the variance-range ridge only together."""
    length_key, step_key = jax.random.split(key)
    about, k = guide.common(partition), partition.own.shape[1]
    size = len(about.mean)
    length = 2.4 / np.sqrt(max(size, 1)) * 0.4 ** jax.random.uniform(length_key)
    step = about.place(length * jax.random.normal(step_key, (size,)))
    used = partition.tree.used(len(partition.own))[:, None]
    moved = Partition(partition.tree, partition.own + used * step[:k], partition.shared + step[k:])
    return candidate(moved, screened=False)
