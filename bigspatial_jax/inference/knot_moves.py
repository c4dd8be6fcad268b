"""Reversible-jump moves that add, delete or move a knot (Katzfuss 2013, section 3.2).

Knots are the first `count` rows of an array of points in the unit cube. Given their number, they
are independent and uniform a priori. A new knot is drawn from that prior and an old one is picked
at random, so that only the likelihood and the prior of the count are left in the ratio.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.mcmc.proposal import static_binomial_sampling
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

ADD, DELETE, MOVE = range(3)
# Half of the moves go anywhere, as in the paper. The others have a log-uniform length in between.
_SHORTEST, _LONGEST = 0.002, 0.1

LogDensity = Callable[[Float[Array, "cap k"], Int[Array, ""]], tuple[Array, Any]]


class KnotState(NamedTuple):
    """`logdensity` and `extras` are the target's, without the prior of the knots."""

    knots: Float[Array, "cap k"]
    size: Int[Array, ""]
    logdensity: Float[Array, ""]
    extras: Any


class KnotInfo(NamedTuple):
    move: Int[Array, ""]
    acceptance_rate: Float[Array, ""]
    is_accepted: Bool[Array, ""]


def init(
    knots: Float[Array, "cap k"], size: Int[Array, ""], logdensity_fn: LogDensity
) -> KnotState:
    """The state at the first `size` of these knots."""
    return KnotState(knots, size, *logdensity_fn(knots, size))


def build_kernel() -> Callable[..., tuple[KnotState, KnotInfo]]:
    """kernel(key, state, logdensity_fn, log_mass), for log prior masses of 0 to cap knots.

    Each move has chance a third. One that cannot be made, at no knots or at the cap, is rejected.
    """

    def kernel(
        key: PRNGKeyArray, state: KnotState, logdensity_fn: LogDensity, log_mass: Array
    ) -> tuple[KnotState, KnotInfo]:
        choice_key, place_key, step_key, accept_key = jax.random.split(key, 4)
        knots, size, (cap, dimension) = state.knots, state.size, state.knots.shape
        kind, pick, far, length = jax.random.uniform(choice_key, (4,))
        move = (3 * kind).astype(int)
        row = jnp.where(move == ADD, size, (pick * size).astype(int))

        step = _SHORTEST * (_LONGEST / _SHORTEST) ** length
        shifted = knots[row] + step * jax.random.normal(step_key, (dimension,))
        reflected = 1 - jnp.abs(shifted % 2 - 1)
        anywhere = jax.random.uniform(place_key, (dimension,))
        place = jnp.where((move == MOVE) & (far < 0.5), reflected, anywhere)
        # Deleting fills the hole with the last knot.
        proposed = knots.at[row].set(jnp.where(move == DELETE, knots[size - 1], place), mode="drop")
        possible = jnp.where(move == ADD, size < cap, size > 0)
        new_size = jnp.where(possible, size + (move == ADD) - (move == DELETE).astype(int), size)

        candidate = init(proposed, new_size.astype(size.dtype), logdensity_fn)
        log_ratio = candidate.logdensity - state.logdensity + log_mass[new_size] - log_mass[size]
        log_ratio = jnp.where(possible & ~jnp.isnan(log_ratio), log_ratio, -jnp.inf)
        state, (accepted, rate, _) = static_binomial_sampling(
            accept_key, log_ratio, state, candidate
        )
        return state, KnotInfo(move, rate, accepted)

    return kernel
