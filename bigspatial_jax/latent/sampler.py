"""Exact MCMC for a large latent field with few parameters, which starts from Laplace's fit.

A factorisation costs as much as a dozen gradients in the effects, so each must count. Every move
of the parameters carries the whitened effects along, and is followed by a trajectory of those. All
the chains share one guide, carriage and proposal, which are refitted after each chunk of warm-up.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.proposal import static_binomial_sampling
from jaxtyping import Array, Float, PRNGKeyArray

from bigspatial_jax.approximation.transport import Surrogate
from bigspatial_jax.inference.chains import CHUNK, AbstractSampler, Record
from bigspatial_jax.inference.hamiltonian import SplitHMC
from bigspatial_jax.inference.latent import Given, LatentGibbs, LatentState, trajectory_statistics
from bigspatial_jax.inference.proposal import Autoregression
from bigspatial_jax.inference.target import Point, evaluate_with_gradient
from bigspatial_jax.latent.carriage import Carriage
from bigspatial_jax.posterior.latent import Frame, LatentModel
from bigspatial_jax.runtime import AnyArray

_FEWEST_MOVES, _MOST_MOVES = 3, 8
# In steps: the way in from the starts, from which nothing is learnt.
_TRANSIENT = 10
# Laplace's mode may be several sds out, so the first proposal is this much wider than his Gaussian.
_WIDE = 10.0
# In steps: what the shape of that Gaussian counts for in the later proposals.
_WORTH = 25.0


class _Held(NamedTuple):
    """What is known at the parameters: the frame, and the whitened effects with their gradient."""

    frame: Frame
    at: tuple[Point, Float[AnyArray, " m"]]


class CarriedState(eqx.Module):
    """Only within a chunk is anything `held`. `guides` is the sum of a chunk's `count`."""

    chain: LatentState
    carriage: Carriage
    guides: Surrogate
    count: Float[AnyArray, ""]
    held: _Held | None = None

    @property
    def guide(self) -> Surrogate:
        return self.chain.guide

    @property
    def kept(self) -> dict[str, Array]:
        return self.chain.kept


class CarriedGibbs(AbstractSampler):
    """The steps and records of `gibbs`. `scale` is that of Laplace's Gaussian, where they move."""

    name: ClassVar[str] = LatentGibbs.name
    forgetful: ClassVar[bool] = True

    gibbs: LatentGibbs
    scale: Float[np.ndarray, "d d"]

    @property
    def warmup(self) -> int:
        return self.gibbs.warmup

    @property
    def _moves(self) -> int:
        return int(np.clip(len(self.scale) - 1, _FEWEST_MOVES, _MOST_MOVES))

    def init(self, target: Any, point: Point) -> CarriedState:
        """The point's extras are a first guide and stride."""
        wide = Autoregression.about(
            np.asarray(self.gibbs.walked(point.position)), _WIDE * self.scale, 0.0
        )
        chain = self.gibbs.init(target, Point(point.position, None, (*point.extras, wide)))
        still = Carriage.still(len(self.scale), sum(leaf.size for leaf in chain.effects))
        blank = jax.tree.map(np.zeros_like, (chain.guide, np.zeros(())))
        return CarriedState(chain, still, *blank)

    def run(
        self, key: PRNGKeyArray, target: Any, states: CarriedState, first: int, devices: int
    ) -> tuple[CarriedState, Record]:
        states, records = super().run(key, target, states, first, devices)
        return self._pooled(states, first) if first < self.warmup else states, records

    def _pooled(self, states: CarriedState, first: int) -> CarriedState:
        """On the host. The last chunk keeps its guide, which the carriage has been fitted to."""
        chain, strides, count = states.chain, np.asarray(states.chain.stride), states.count.sum()
        guide = chain.guide
        if count and first + CHUNK < self.warmup:
            guide = jax.tree.map(lambda leaf: 0 * leaf + leaf.sum(axis=0) / count, states.guides)
        stride = 0 * strides + np.linalg.cholesky(np.mean(strides @ strides.mT, axis=0))
        fitted = self._proposal(states, first)
        chain = dataclasses.replace(chain, fitted=fitted, guide=guide, stride=stride)
        blank = jax.tree.map(np.zeros_like, (states.guides, states.count))
        return CarriedState(chain, states.carriage.pooled(strides), *blank)

    def _proposal(self, states: CarriedState, first: int) -> Autoregression:
        """The first chunk's points are still on their way, and say nothing of its shape."""
        assert states.chain.fitted is not None
        fitted = states.chain.fitted.pooled(np.asarray(states.chain.stride))
        share = first / (first + _WORTH)
        spread = (1 - share) * self.scale @ self.scale.T + share * fitted.scale @ fitted.scale.mT
        return Autoregression(fitted.centre, np.linalg.cholesky(spread), bool(first) * fitted.sums)

    def chunk(
        self, key: PRNGKeyArray, target: Any, state: CarriedState, first: Array
    ) -> tuple[CarriedState, Record]:
        """The guide stays as it is throughout, so one step's frame serves the next."""
        frame = target.frame(state.chain.position, state.guide)
        standard = target.whiten(frame, state.chain.effects)
        fresh_key, steps_key = jax.random.split(key)
        standard = jnp.where(first > 0, standard, jax.random.normal(fresh_key, standard.shape))
        held = _Held(frame, evaluate_with_gradient(Given(target, frame), standard))
        state = dataclasses.replace(state, held=held)
        state, records = super().chunk(steps_key, target, state, first)
        return dataclasses.replace(state, held=None), records

    def step(
        self, key: PRNGKeyArray, target: Any, state: CarriedState, iteration: Array
    ) -> tuple[CarriedState, Record]:
        """One of a `chunk`."""
        moves = self._moves

        def move(state: CarriedState, item: tuple[Array, PRNGKeyArray]) -> tuple[Any, Any]:
            parameters_key, effects_key = jax.random.split(item[1])
            state, chance = self._parameters(parameters_key, target, state, iteration, item[0])
            state, figures = self._effects(effects_key, target, state, iteration)
            return state, (chance, figures)

        keys = jax.random.split(key, moves + 1)
        items = iteration * moves + jnp.arange(moves), keys[1:]
        state, (chances, figures) = jax.lax.scan(move, state, items)
        statistics = trajectory_statistics(figures) | {"parameter_acceptance_rate": chances.mean()}
        assert state.held is not None
        point = state.held.at[0]
        given = state.chain, point.extras[0], point.log_density, statistics, iteration
        chain, record = self.gibbs.recorded(keys[0], target, *given)
        return dataclasses.replace(state, chain=chain), record

    def _learning(self, iteration: Array) -> Array:
        return (iteration >= _TRANSIENT) & (iteration < self.warmup)

    def _parameters(
        self,
        key: PRNGKeyArray,
        target: LatentModel,
        state: CarriedState,
        iteration: Array,
        number: Array,
    ) -> tuple[CarriedState, Array]:
        """After the move of that `number`; and its chance of being accepted."""
        assert state.held is not None
        gibbs, chain, (point, gradient) = self.gibbs, state.chain, state.held.at
        normal_key, step_key, accept_key = jax.random.split(key, 3)
        normal = jax.random.normal(normal_key, chain.position.shape)
        proposed, reversal = gibbs.proposed(step_key, chain, normal)
        step = gibbs.walked(proposed) - gibbs.walked(chain.position)
        standard, log_jacobian = state.carriage(point.position, step)
        frame = target.frame(proposed, chain.guide)
        tried = _Held(frame, evaluate_with_gradient(Given(target, frame), standard))
        rise = tried.at[0].log_density - point.log_density + log_jacobian
        log_ratio = jnp.nan_to_num(rise + reversal, nan=-jnp.inf)
        (position, held), (_, chance, _) = static_binomial_sampling(
            accept_key, log_ratio, (chain.position, state.held), (proposed, tried)
        )
        learning, warming = self._learning(iteration), iteration < self.warmup
        carriage = jax.lax.cond(
            learning & jnp.isfinite(rise + reversal),
            lambda: state.carriage.told(point.position, step, gradient, tried.at[1]),
            lambda: state.carriage,
        )
        chain = dataclasses.replace(chain, position=position)
        chain = gibbs.adapted(chain, normal, chance, number, warming, learning)
        return CarriedState(chain, carriage, state.guides, state.count, held), chance

    def _effects(
        self, key: PRNGKeyArray, target: LatentModel, state: CarriedState, iteration: Array
    ) -> tuple[CarriedState, dict[str, Array]]:
        """After a trajectory; and its statistics."""
        assert state.held is not None
        kernel, chain, (frame, at) = SplitHMC(), state.chain, state.held
        start: Any = at, *chain.tuning
        (at, *tuning), record = kernel.step(
            key, Given(target, frame), start, iteration * kernel.warmup // self.warmup
        )

        def added() -> tuple[Surrogate, Float[AnyArray, ""]]:
            met = target.centring_guide(frame, at[0].extras[1], chain.guide)
            return jax.tree.map(jnp.add, state.guides, met), state.count + 1

        learning = self._learning(iteration) & jnp.isfinite(at[0].log_density)
        guides, count = jax.lax.cond(learning, added, lambda: (state.guides, state.count))
        chain = dataclasses.replace(chain, tuning=tuple(tuning))
        state = CarriedState(chain, state.carriage, guides, count, _Held(frame, at))
        return state, record.statistics
