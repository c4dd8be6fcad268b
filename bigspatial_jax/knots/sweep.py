"""Many reversible-jump moves that add, delete or shift a knot (Katzfuss 2013, section 3.2).

Knots are points of the unit cube, independent and uniform a priori given their number. A new place
has a density q, which is constant on the cells of a grid, and an old knot is picked at random. So
beside the likelihood and the prior of the count, the ratio has q(old place) / q(new place).
"""

from typing import Any, NamedTuple, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

# Half of the shifts go anywhere, as in the paper. The others have a log-uniform length in between.
_SHORTEST, _LONGEST = 0.002, 0.1
# The cells along each axis of the cube, in one, two and three dimensions.
_CELLS = (128, 24, 8)
# The share of new places that are uniform, whatever has been learnt.
_ANYWHERE = 0.3


class Updated(Protocol):
    """A likelihood of the knots in some slots. A change has a `log_density` too."""

    @property
    def log_density(self) -> Array: ...

    def proposed(self, slot: Array, deleting: Array, adding: Array, place: Array) -> Any: ...

    def accepted(self, change: Any) -> Self: ...


class Knots(eqx.Module):
    """The first `count` of `places` are in use. `births` weighs the cells in which to try more."""

    places: Float[Array, "cap k"]
    count: Int[Array, ""]
    births: Float[Array, "*cells"]

    @classmethod
    def anywhere(cls, places: Any, count: Any) -> Self:
        """With the same weight on every cell, and a little in all."""
        dimension = places.shape[-1]
        births = jnp.full((_CELLS[dimension - 1],) * dimension, 0.02)
        return cls(jnp.asarray(places), jnp.asarray(count), births)


class SweepInfo(NamedTuple):
    """`born` counts the accepted births in each cell; `log_density` is the updated likelihood."""

    acceptance_rate: Float[Array, ""]
    at_cap: Bool[Array, ""]
    born: Float[Array, "*cells"]
    log_density: Float[Array, ""]


class _Slots(NamedTuple):
    places: Float[Array, "cap k"]
    alive: Bool[Array, " cap"]


def sweep(
    key: PRNGKeyArray, likelihood: Updated, knots: Knots, log_mass: Array, moves: int
) -> tuple[Knots, SweepInfo]:
    """`moves` moves, for log prior masses of 0 to cap knots. Each kind has chance a third."""
    (cap, dimension), shape = knots.places.shape, np.array(knots.births.shape)
    density = _ANYWHERE + (1 - _ANYWHERE) * knots.births / knots.births.mean()
    keys = jax.random.split(key, 4)
    uniforms = jax.random.uniform(keys[0], (moves, 5))
    cells = jax.random.choice(keys[1], density.size, (moves,), p=density.ravel())
    fresh = jnp.stack(jnp.unravel_index(cells, density.shape), axis=1)
    fresh = (fresh + jax.random.uniform(keys[2], fresh.shape)) / shape
    steps = jax.random.normal(keys[3], (moves, dimension))

    def cell(place: Array) -> tuple[Array, ...]:
        return tuple(jnp.minimum((place * shape).astype(int), shape - 1))

    def attempt(number: Array, now: Updated, slots: _Slots) -> tuple[Array, Any, _Slots]:
        kind, pick, far, length, threshold = uniforms[number]
        deleting, adding, size = kind > 1 / 3, kind < 2 / 3, slots.alive.sum()
        picked = jnp.argmax(jnp.cumsum(slots.alive) > pick * size)
        slot = jnp.where(deleting, picked, jnp.argmin(slots.alive))
        old, near = slots.places[slot], deleting & adding & (far < 0.5)
        shifted = old + _SHORTEST * (_LONGEST / _SHORTEST) ** length * steps[number]
        place = jnp.where(near, 1 - jnp.abs(shifted % 2 - 1), fresh[number])
        change = now.proposed(slot, deleting, adding, place)
        moved = _Slots(slots.places.at[slot].set(place), slots.alive.at[slot].set(adding))

        proposal = deleting * jnp.log(density[cell(old)]) - adding * jnp.log(density[cell(place)])
        log_ratio = change.log_density - now.log_density + ~near * proposal
        log_ratio += log_mass[moved.alive.sum()] - log_mass[size]
        possible = jnp.where(deleting, size > 0, size < cap)
        return possible & (jnp.log(threshold) < log_ratio), change, moved

    def until_accepted(number: Array, now: Updated, slots: _Slots, blank: Any) -> tuple:
        # The large arrays stay outside this loop, so that a refusal copies none of them.
        return jax.lax.while_loop(
            lambda loop: (loop[0] < moves) & ~loop[1],
            lambda loop: (loop[0] + 1, *attempt(loop[0], now, slots)),
            (number, jnp.asarray(False), blank, slots),
        )

    arrays, static = eqx.partition(likelihood, eqx.is_array)
    slots = _Slots(knots.places, jnp.arange(cap) < knots.count)
    blank = jax.eval_shape(lambda: attempt(jnp.asarray(0), likelihood, slots)[1])
    blank = jax.tree.map(jnp.zeros_like, blank)

    def advance(loop: tuple) -> tuple:
        number, arrays, slots, info = loop
        now = eqx.combine(arrays, static)
        number, taken, change, moved = until_accepted(number, now, slots, blank)
        moved = jax.tree.map(lambda new, old: jnp.where(taken, new, old), moved, slots)
        birth = moved.alive.sum() > slots.alive.sum()
        info = SweepInfo(
            info.acceptance_rate + taken / moves,
            info.at_cap | moved.alive.all(),
            info.born.at[cell(fresh[number - 1])].add(birth),
            jnp.where(taken, change.log_density, info.log_density),
        )
        # A change that was refused is the sweep's last, and so nothing reads what it leads to.
        return number, eqx.filter(now.accepted(change), eqx.is_array), moved, info

    info = SweepInfo(jnp.zeros(()), slots.alive.all(), 0 * knots.births, likelihood.log_density)
    start = jnp.asarray(0), arrays, slots, info
    *_, slots, info = jax.lax.while_loop(lambda loop: loop[0] < moves, advance, start)
    places = slots.places[jnp.argsort(~slots.alive, stable=True)]
    return Knots(places, slots.alive.sum().astype(knots.count.dtype), knots.births), info
