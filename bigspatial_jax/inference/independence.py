"""Metropolis-Hastings with independent proposals, and now and then a random-walk step."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from blackjax.mcmc.random_walk import RWState, build_rmh
from jaxtyping import Array, PRNGKeyArray

from bigspatial_jax.inference.chains import AbstractSampler, Record
from bigspatial_jax.inference.patchwork import Patchwork
from bigspatial_jax.inference.proposal import Proposal
from bigspatial_jax.inference.target import Point, Target, evaluate
from bigspatial_jax.inference.whitened import StandardNormal

# Random-walk steps move a chain on from places where the proposal is too thin.
_WALK_SHARE, _PATCHED_WALK_SHARE = 0.1, 0.3


class Independence(AbstractSampler):
    """Close to one effective draw an evaluation when the proposal fits; it needs no gradient.

    Where it fits less well, a step may be several `repeats`.
    """

    name: ClassVar[str] = "independence"
    warmup: ClassVar[int] = 25

    proposal: Proposal | Patchwork | StandardNormal
    repeats: int = eqx.field(static=True, default=1)

    def init(self, target: Target, point: Point) -> Point:
        return point

    def refresh(self, target: Target, state: Point) -> Point:
        return evaluate(target, state.position)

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
        share, scale = _WALK_SHARE, self.proposal.scale
        if isinstance(self.proposal, Patchwork):
            share, scale = _PATCHED_WALK_SHARE, self.proposal.any_scale(jax.random.fold_in(key, 2))
        walk = jax.random.uniform(choice_key) < share

        # blackjax moves whole points, so that the target's by-products follow the accepted one.
        def propose(key: PRNGKeyArray, current: Point) -> Point:
            noise = jax.random.normal(key, current.position.shape)
            nearby = current.position + 2.0 / max(1, len(noise)) ** 0.5 * scale @ noise
            return evaluate(target, jnp.where(walk, nearby, self.proposal.sample(key)))

        def log_proposal(_: RWState, destination: RWState) -> Array:
            return jnp.where(walk, 0.0, self.proposal.log_density(destination.position.position))

        start, kernel = RWState(state, state.log_density), build_rmh()
        moved, info = kernel(kernel_key, start, lambda at: at.log_density, propose, log_proposal)
        return moved.position, info.acceptance_rate
