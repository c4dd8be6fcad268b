"""The likelihood of independent regions with knots: each alone, on no more than its own knots.

A region with half the sites and half the knots then costs an eighth of the whole.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bigspatial_jax.approximation.partial import Labelled, PartialPass
from bigspatial_jax.covariance.base import AbstractCovariance

# A region's knots are padded to one of these shares of all the knots. Each is compiled.
_SHARES = 0.12, 0.3, 0.6
_FEWEST = 12


def region_terms(
    terms: Float[Array, " regions"],
    changed: Bool[Array, " regions"],
    blocks: PartialPass,
    covariance: AbstractCovariance,
    knots: Float[Array, "knots d"],
    count: Int[Array, ""] | None,
    homes: Int[Array, " knots"],
    rows: Labelled,
) -> Float[Array, " regions"]:
    """Each region's log-likelihood, less a constant, with the `changed` ones computed again.

    The `covariance` need hold only within a region. Knots after the first `count` are padding.
    """
    if count is not None:
        homes = jnp.where(jnp.arange(len(knots)) < count, homes, -1)
    smaller = {math.ceil(share * len(knots)) for share in _SHARES}
    sizes = [*sorted(size for size in smaller if _FEWEST <= size < len(knots)), len(knots)]
    order = jnp.flatnonzero(changed, size=len(changed))

    def padded(size: int, region: Array) -> Array:
        own = homes == region
        chosen = jnp.c_[knots[jnp.flatnonzero(own, size=size)], jnp.full(size, region)]
        return blocks.among(region, blocks.plan.process(covariance, chosen, own.sum()), rows)

    def step(number: Array, terms: Array) -> Array:
        region = order[number]
        fitting = jnp.sum(jnp.sum(homes == region) > jnp.array(sizes))
        term = jax.lax.switch(fitting, [partial(padded, size) for size in sizes], region)
        return terms.at[region].set(term)

    return jax.lax.fori_loop(0, changed.sum(), step, terms)
