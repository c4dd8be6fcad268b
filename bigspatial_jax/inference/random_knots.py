"""A Gibbs sampler: one step of a parameter kernel, then several reversible-jump moves of knots."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from bigspatial_jax.inference import knot_moves
from bigspatial_jax.inference.chains import AbstractSampler, Record
from bigspatial_jax.inference.target import Point, evaluate
from bigspatial_jax.runtime.transforms import AnyArray

# About as much work as the parameter kernel's step.
MOVES = 20

# The parameter kernel's state, the knots and their number.
State = tuple[PyTree, Array, Array]


class RandomKnots(AbstractSampler):
    """The target must have `with_knots(knots, count)`, which gives the target at other knots.

    Chains start from the first `count` of `knots`. `log_mass` is the prior of 0, 1, … knots.
    """

    warmup: ClassVar[int] = 100

    sampler: AbstractSampler
    log_mass: Float[AnyArray, " counts"]
    knots: Float[AnyArray, "cap k"]
    count: AnyArray

    @property
    def name(self) -> str:
        return f"{self.sampler.name} + knots"

    def init(self, target: Any, point: Point) -> State:
        inner = self.sampler.init(target.with_knots(self.knots, self.count), point)
        return inner, jnp.asarray(self.knots), jnp.asarray(self.count)

    def refresh(self, target: Any, state: State) -> State:
        return self.sampler.refresh(target.with_knots(*state[1:]), state[0]), *state[1:]

    def step(
        self, key: PRNGKeyArray, target: Any, state: State, iteration: Array
    ) -> tuple[State, Record]:
        inner, knots, count = state
        inner_key, moves_key = jax.random.split(key)
        # The kernel goes on adapting for as long as the knots are settling.
        paced = iteration * self.sampler.warmup // self.warmup
        inner, record = self.sampler.step(inner_key, target.with_knots(knots, count), inner, paced)
        point, kernel = record.point, knot_moves.build_kernel()
        log_mass = jnp.asarray(self.log_mass)

        def log_density(knots: Array, count: Array) -> tuple[Array, PyTree]:
            moved = evaluate(target.with_knots(knots, count), point.position)
            return moved.log_density, moved.extras

        def move(now: knot_moves.KnotState, key: PRNGKeyArray) -> tuple[knot_moves.KnotState, Any]:
            now, info = kernel(key, now, log_density, log_mass)
            return now, (info.acceptance_rate, now.size)

        start = knot_moves.KnotState(knots, count, point.log_density, point.extras)
        end, (rates, sizes) = jax.lax.scan(move, start, jax.random.split(moves_key, MOVES))
        statistics = {"knot_acceptance_rate": rates.mean(), "at_cap": sizes.max() == len(knots)}
        return self.refresh(target, (inner, end.knots, end.size)), Record(
            Point(point.position, end.logdensity + log_mass[end.size], end.extras),
            record.statistics | statistics,
            {"knots": end.knots, "n_knots": end.size},
        )
