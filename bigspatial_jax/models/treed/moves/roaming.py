"""Long steps for a region whose data say little, such as one that is mostly noise.

Its posterior is far from any Gaussian. Only the sum of its variance and nugget is well known: a
field of very short range passes for noise, and so does a faint one of any range.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from bigspatial_jax.models.treed.guide import Guide, Partition
from bigspatial_jax.models.treed.moves.metropolis import Candidate, candidate
from bigspatial_jax.models.treed.target import TreedTarget

# A region never roams if the guide leaves under the first share of the prior's sd, in its variance
# and in its ranges. It does so most above the second.
_VAGUE = np.array([0.2, 0.4])
# The kinds of step: the sd of a trade of variance for nugget, or of a walk of the variance alone;
# and whether the other parameters are drawn afresh.
_KINDS = np.array([(1.5, 0, 0), (1.5, 0, 1), (0, 1.2, 0), (0, 1.2, 1), (0, 0, 1)])
_CHANCES = np.array([0.3, 0.2, 0.15, 0.15, 0.2])


class Places(eqx.Module):
    """Among a region's own parameters. One that is shared or fixed has none."""

    variance: tuple[int, ...]
    nugget: tuple[int, ...]
    range: tuple[int, ...]


def places_in(target: TreedTarget) -> Places | None:
    """None if the regions have neither their own variance nor range."""
    places = Places(
        target.own_places("variance"), target.own_places("nugget"), target.range_places()
    )
    return places if places.variance + places.range else None


def _traded(pair: Float[Array, "2"], step: Array) -> Float[Array, "2"]:
    """Two logs, of numbers with the same sum, whose difference takes a step. It keeps areas."""
    difference = pair[0] - pair[1] + step
    return jnp.logaddexp(*pair) - jax.nn.softplus(jnp.stack([-difference, difference]))


def vagueness(partition: Partition, guide: Guide, places: Places) -> Float[Array, " regions"]:
    """From zero, for a region that need not roam, to one. No roam changes it."""
    count, k = partition.own.shape
    left = (
        jnp.linalg.norm(guide.regions(partition).scale, axis=2)
        * guide.cells.prior_precision[:k] ** 0.5
    )
    most = left[:, np.array(places.variance + places.range)].max(axis=1)
    return jnp.nan_to_num(jnp.interp(most, _VAGUE, np.arange(2.0))) * partition.tree.used(count)


def roam(
    key: PRNGKeyArray, partition: Partition, guide: Guide, places: Places, weights: Array
) -> Candidate:
    """A walk of a region's variance and nugget. Its other parameters may come from the prior.

    The region is drawn by the `weights`.
    """
    (region_key, kind_key, normal_key), cells = jax.random.split(key, 3), guide.cells
    region, k = jax.random.choice(region_key, len(weights), p=weights), partition.own.shape[1]
    now, mean, sd = partition.own[region], cells.prior_mean[:k], cells.prior_precision[:k] ** -0.5
    trade, walk, afresh = jax.random.choice(kind_key, _KINDS, p=_CHANCES)
    noise, pair = jax.random.normal(normal_key, (k,)), np.array(places.variance + places.nugget)
    renewed = (afresh > 0) & ~np.isin(range(k), pair)
    new = now + walk * noise * np.isin(range(k), places.variance)
    new = jnp.where(renewed, mean + sd * noise, new)
    if len(pair) == 2:
        traded = new.at[pair].set(_traded(now[pair], trade * noise[pair[0]]))
        new = jnp.where(trade > 0, traded, new)
    log_ratio = 0.5 * jnp.sum(noise**2 - ((now - mean) / sd) ** 2, where=renewed)
    moved = Partition(partition.tree, partition.own.at[region].set(new), partition.shared)
    return candidate(moved, jnp.where(jnp.any(new != now), log_ratio, -jnp.inf), screened=False)
