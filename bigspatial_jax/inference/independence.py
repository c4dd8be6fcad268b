"""Metropolis-Hastings with independent proposals, and now and then a random-walk step."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.random_walk import RWState, build_rmh
from jaxtyping import Array, PRNGKeyArray

from bigspatial_jax.inference.batched.evaluation import generator
from bigspatial_jax.inference.batched.flow import Flows
from bigspatial_jax.inference.batched.metropolis import run_moves
from bigspatial_jax.inference.chains import CHUNK, AbstractSampler, Record
from bigspatial_jax.inference.patchwork import Patchwork
from bigspatial_jax.inference.proposal import Proposal
from bigspatial_jax.inference.target import Point, Target, evaluate
from bigspatial_jax.inference.whitened import StandardNormal

# Random-walk steps move a chain on from places where the proposal is too thin.
_WALK_SHARE, _PATCHED_WALK_SHARE = 0.1, 0.3


class Independence(AbstractSampler):
    """Close to one effective draw an evaluation when the proposal fits; it needs no gradient.

    Where it fits less well, a step may be several `repeats`. With a `period`, every so many moves
    one is a random walk, and the host decides while the device only evaluates batches. Draws of
    the proposal that are `ready` then serve the warm-up.
    """

    name: ClassVar[str] = "independence"
    warmup: ClassVar[int] = 25
    forgetful: ClassVar[bool] = True

    proposal: Proposal | Patchwork | StandardNormal | Flows
    repeats: int = eqx.field(static=True, default=1)
    period: int | None = eqx.field(static=True, default=None)
    ready: Point | None = None

    def init(self, target: Target, point: Point) -> Point:
        return point

    def refresh(self, target: Target, state: Point) -> Point:
        return evaluate(target, state.position)

    def run(
        self, key: PRNGKeyArray, target: Target, states: Point, first: int, devices: int
    ) -> tuple[Point, Record]:
        if self.period is None:
            return super().run(key, target, states, first, devices)
        moves = first * self.repeats + np.arange(CHUNK * self.repeats)
        given = states, (moves + 1) % self.period == 0, devices, None if first else self.ready
        points, chances = run_moves(generator(key, first), target, self.proposal, *given)
        points = points.take(np.s_[:, self.repeats - 1 :: self.repeats])
        rates = chances.reshape(-1, CHUNK, self.repeats).mean(axis=2)
        return points.take(np.s_[:, -1]), Record(points, {"acceptance_rate": rates})  # type: ignore[dict-item]

    def step(
        self, key: PRNGKeyArray, target: Target, state: Point, iteration: Array
    ) -> tuple[Point, Record]:
        if self.repeats == 1:
            state, rate = self._move(key, target, state)
        else:
            keys = jax.random.split(key, self.repeats)
            state, rate = jax.lax.scan(lambda now, key: self._move(key, target, now), state, keys)
        return state, Record(state, {"acceptance_rate": rate.mean()})

    def _move(self, key: PRNGKeyArray, target: Target, state: Point) -> tuple[Point, Array]:
        choice_key, kernel_key = jax.random.split(key)
        proposal = self.proposal
        assert not isinstance(proposal, Flows), "Flows need a period."
        share, scale = _WALK_SHARE, proposal.scale
        if isinstance(proposal, Patchwork):
            share, scale = _PATCHED_WALK_SHARE, proposal.any_scale(jax.random.fold_in(key, 2))
        walk = jax.random.uniform(choice_key) < share

        # blackjax moves whole points, so that the target's by-products follow the accepted one.
        def propose(key: PRNGKeyArray, current: Point) -> Point:
            noise = jax.random.normal(key, current.position.shape)
            nearby = current.position + 2.0 / max(1, len(noise)) ** 0.5 * scale @ noise
            return evaluate(target, jnp.where(walk, nearby, proposal.sample(key)))

        def log_proposal(_: RWState, destination: RWState) -> Array:
            return jnp.where(walk, 0.0, proposal.log_density(destination.position.position))

        start, kernel = RWState(state, state.log_density), build_rmh()
        moved, info = kernel(kernel_key, start, lambda at: at.log_density, propose, log_proposal)
        return moved.position, info.acceptance_rate
