"""Parameters by Metropolis and whitened latent effects by HMC, in turn.

The whitening depends on the parameters, and on a guide that is learnt during warm-up. A move of the
parameters holds the whitened effects still, and so carries the effects themselves along.
"""

import dataclasses
from typing import Any, ClassVar, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.proposal import static_binomial_sampling
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from bigspatial_jax.inference.chains import CHUNK, AbstractSampler, Record
from bigspatial_jax.inference.hamiltonian import SplitHMC
from bigspatial_jax.inference.laplace import AbstractGaussian
from bigspatial_jax.inference.proposal import Autoregression
from bigspatial_jax.inference.target import Point, evaluate_with_gradient
from bigspatial_jax.runtime import linalg

# The first steps put the effects at their approximate mean, which makes them Newton's steps.
_NEWTON_STEPS = 6
_ACCEPTANCE, _FIRST_STRIDE, _MOST_MOVES = 0.28, 0.15, 12
_SLOWEST_LEARNING, _WIDE = 0.03, 30.0
_STATISTICS = "acceptance_rate", "diverging", "n_steps"
# The steps that are too early to learn a proposal from, and those after which it is first fitted.
_TRANSIENT, _WALKING = 20, 2 * CHUNK


class LatentTarget(Protocol):
    """A frame is a whitening for one position of the parameters. See `LatentModel`."""

    def first_guide(self) -> Any: ...
    def frame(self, position: Array, guide: Any) -> Any: ...
    def log_density(self, frame: Any, standard: Array) -> tuple[Array, tuple[Any, Array]]: ...
    def whiten(self, frame: Any, effects: Any) -> Array: ...
    def guide_at(self, frame: Any, predictor: Array) -> Any: ...
    def kept(self, effects: Any) -> dict[str, Array]: ...
    def coefficients(self, effects: Any) -> Array: ...


class LatentState(eqx.Module):
    """`stride` is a root of a step's covariance. `kept` is a random subset of the draws."""

    position: Float[Array, " d"]
    effects: PyTree
    guide: PyTree
    stride: Float[Array, "d d"]
    tuning: tuple
    kept: dict[str, Array]
    fitted: Autoregression | None = None


class Given(eqx.Module):
    """The whitened effects' density at the parameters of a frame."""

    target: LatentTarget
    frame: PyTree

    def __call__(self, standard: Array) -> tuple[Array, PyTree]:
        return self.target.log_density(self.frame, standard)


def trajectory_statistics(
    each: dict[str, Array], taken: Float[Array, " moves"] | None = None
) -> dict[str, Array]:
    """Those of a draw, from those of the trajectories that were `taken` in it."""
    rate = jnp.average(each["acceptance_rate"], weights=taken)
    steps = each["n_steps"].sum().astype(int)
    return {"acceptance_rate": rate, "diverging": each["diverging"].any(), "n_steps": steps}


class LatentGibbs(AbstractSampler):
    """Each chain keeps the effects of `capacity` of its draws, since all would fill the memory.

    The entries of the position that are `rooted` are logarithms of variances that may be near zero.
    They move on the scale of the sd, where that long tail is short.

    The parameters take the steps of a proposal that is `fitted` to all the chains in warm-up, and
    the effects move after every second of those. Saved chains that have none take a random walk.

    Neither will do for hundreds of parameters. With a `gaussian`, a chain's position is
    in the coordinates in which that is standard, and takes Crank-Nicolson steps there.
    """

    name: ClassVar[str] = "metropolis + hmc"

    capacity: int = eqx.field(static=True)
    rooted: Bool[np.ndarray, " d"]
    warmup: int = eqx.field(static=True, default=150)
    gaussian: AbstractGaussian | None = None

    def init(self, target: Any, point: Point) -> LatentState:
        """The point's extras are a first guide, stride and proposal; each may be None."""
        position = point.position
        guide, stride, fitted = point.extras or (None, None, None)
        guide = target.first_guide() if guide is None else guide
        stride = jnp.asarray(_FIRST_STRIDE * np.eye(len(position)) if stride is None else stride)
        if fitted is None and self.gaussian is None and len(position):
            wide = _WIDE * np.eye(len(position))
            fitted = Autoregression.about(np.asarray(self.walked(position)), wide, 0.0)
        one = jax.eval_shape(target.kept, guide.near) | {"position": position}
        kept = jax.tree.map(lambda leaf: np.zeros((self.capacity, *leaf.shape), leaf.dtype), one)
        tuning = SplitHMC.first_tuning()
        return LatentState(position, guide.near, guide, stride, tuning, kept, fitted)

    def run(
        self, key: PRNGKeyArray, target: Any, states: LatentState, first: int, devices: int
    ) -> tuple[LatentState, Record]:
        states, records = super().run(key, target, states, first, devices)
        if states.fitted is not None and _WALKING <= first + CHUNK <= self.warmup:
            fitted = states.fitted.pooled(np.asarray(states.stride))
            states = dataclasses.replace(states, fitted=fitted)
        return states, records

    def step(
        self, key: PRNGKeyArray, target: Any, state: LatentState, iteration: Array
    ) -> tuple[LatentState, Record]:
        move_key, keep_key = jax.random.split(key)
        state, frame, standard, statistics = self._moved(move_key, target, state, iteration)
        standard = jnp.where(iteration < _NEWTON_STEPS, 0.0, standard)
        log_density, (effects, predictor) = target.log_density(frame, standard)

        rate = jnp.maximum(1 / jnp.maximum(iteration - _NEWTON_STEPS + 2, 1), _SLOWEST_LEARNING)
        learning = (iteration < self.warmup) & jnp.isfinite(log_density)
        both = state.guide, target.guide_at(frame, predictor)
        guide = jax.tree.map(lambda a, b: jnp.where(learning, a + rate * (b - a), a), *both)
        state = dataclasses.replace(state, guide=guide)
        return self.recorded(keep_key, target, state, effects, log_density, statistics, iteration)

    def recorded(
        self,
        key: PRNGKeyArray,
        target: LatentTarget,
        state: LatentState,
        effects: PyTree,
        log_density: Array,
        statistics: dict[str, Array],
        iteration: Array,
    ) -> tuple[LatentState, Record]:
        """The state with a step's effects, which it may keep; and the step's record."""
        # Reservoir sampling. A place beyond the capacity is dropped.
        count = jnp.maximum(iteration - self.warmup, 0)
        place = jnp.where(count < self.capacity, count, jax.random.randint(key, (), 0, count + 1))
        placed = self._placed(state.position)[0]
        latest = target.kept(effects) | {"position": placed}
        kept = jax.tree.map(
            lambda all, one: all.at[place].set(one, mode="drop"), state.kept, latest
        )
        point = Point(placed, log_density, (target.coefficients(effects), None))
        return dataclasses.replace(state, effects=effects, kept=kept), Record(point, statistics)

    def _placed(self, position: Array) -> tuple[Array, Array]:
        """The target's own position, and what a chain's density has more than the target's."""
        if self.gaussian is None:
            return position, jnp.zeros(())
        placed, log_jacobian = self.gaussian.transport(position)
        return placed, log_jacobian + 0.5 * position @ position

    def walked(self, position: Array | np.ndarray) -> Array:
        """A position on the scale on which it moves."""
        return jnp.where(self.rooted, jnp.exp(0.5 * position), position)

    def proposed(self, key: PRNGKeyArray, state: LatentState, normal: Array) -> tuple[Array, Any]:
        """A new position, and the log ratio of the reverse proposal to it."""
        position, stride = state.position, state.stride
        if self.gaussian is not None:
            return jnp.sqrt(1 - stride[0] ** 2) * position + stride[0] * normal, 0.0
        old = self.walked(position)
        new, reversal = old + stride @ normal, jnp.zeros(())
        if state.fitted is not None:
            new, reversal = state.fitted.step(key, old, stride, normal)
        ratio = jnp.where(self.rooted, new / old, 1.0)
        log_jacobian = jnp.log(jnp.abs(ratio))
        moved = jnp.where(self.rooted, position + 2 * log_jacobian, new)
        return moved, jnp.where(jnp.all(ratio > 0), reversal - log_jacobian.sum(), -jnp.inf)

    def adapted(
        self,
        state: LatentState,
        normal: Array,
        chance: Array,
        number: Array,
        warming: Array,
        learning: Array,
    ) -> LatentState:
        """After the move of that `number`. The stride is by Vihola's (2012) robust adaptation."""
        gain = jnp.minimum(0.8, len(normal) * (number + 1.0) ** -0.6)
        gain *= warming * (chance - _ACCEPTANCE)
        if self.gaussian is not None:
            stride = jnp.minimum(state.stride * jnp.exp(0.1 * gain), 1.0)
            return dataclasses.replace(state, stride=stride)
        change = jnp.eye(len(normal)) + gain * jnp.outer(normal, normal) / (normal @ normal)
        stride, fitted = state.stride @ linalg.cholesky(change), state.fitted
        if fitted is not None:
            stride = jnp.where(learning, fitted.capped(stride), stride)
            fitted = fitted.told(self.walked(state.position), learning)
        return dataclasses.replace(state, stride=stride, fitted=fitted)

    def _moved(
        self, key: PRNGKeyArray, target: LatentTarget, state: LatentState, iteration: Array
    ) -> tuple[LatentState, PyTree, Array, dict[str, Array]]:
        """The state, frame and whitened effects after some moves of each kind; and statistics.

        Move 0 stays where it is and whitens the effects, so that a frame is compiled only once.
        A trajectory's density lacks the surplus, so with a `gaussian` only the last move has one.
        """
        d, kernel = len(state.position), SplitHMC()
        moves, warming = min(d + 2, _MOST_MOVES) if d else 0, iteration < self.warmup
        often = state.fitted is not None and iteration > _NEWTON_STEPS

        def trajectory(key: PRNGKeyArray, frame: PyTree, standard: Array, tuning: tuple) -> tuple:
            fresh_key, own_key = jax.random.split(key)
            fresh, given = jax.random.normal(fresh_key, standard.shape), Given(target, frame)
            standard = jnp.where(iteration <= _NEWTON_STEPS, fresh, standard)
            start: Any = evaluate_with_gradient(given, standard), *tuning
            ended, record = kernel.step(
                own_key, given, start, iteration * kernel.warmup // self.warmup
            )
            figures = jnp.array([1.0, *(record.statistics[name] for name in _STATISTICS)])
            return record.point.position, ended[1:], record.point.log_density, figures

        def move(carry: tuple, item: tuple[Array, PRNGKeyArray]) -> tuple[tuple, tuple]:
            (state, frame, density, standard), (number, key) = carry, item
            normal_key, step_key, accept_key, hmc_key = jax.random.split(key, 4)
            normal = jax.random.normal(normal_key, (d,))
            position, reversal = self.proposed(step_key, state, normal)
            position = jnp.where(number > 0, position, state.position)
            placed, surplus = self._placed(position)
            tried = target.frame(placed, state.guide)
            whitening = (number == 0) & (iteration >= _NEWTON_STEPS)
            standard = jax.lax.cond(
                whitening, lambda: target.whiten(tried, state.effects), lambda: standard
            )
            found = jnp.nan_to_num(target.log_density(tried, standard)[0] + surplus, nan=-jnp.inf)
            log_ratio = jnp.where(number > 0, jnp.nan_to_num(found - density) + reversal, jnp.inf)
            (position, frame, density), (_, chance, _) = static_binomial_sampling(
                accept_key, log_ratio, (state.position, frame, density), (position, tried, found)
            )
            standard, tuning, density, figures = jax.lax.cond(
                (number == moves) | ((number > 0) & (number % 2 == moves % 2) & often),
                lambda: trajectory(hmc_key, frame, standard, state.tuning),
                lambda: (standard, state.tuning, density, jnp.zeros(1 + len(_STATISTICS))),
            )
            state = dataclasses.replace(state, position=position, tuning=tuning)
            if d:
                stage = warming & (number > 0), warming & (iteration >= _TRANSIENT)
                state = self.adapted(state, normal, chance, iteration * moves + number, *stage)
            return (state, frame, density, standard), (chance, figures)

        shapes = jax.eval_shape(lambda: target.frame(state.position, state.guide))
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        size = sum(leaf.size for leaf in jax.tree.leaves(state.effects))
        start = state, blank, jnp.zeros(()), jnp.zeros(size)
        items = jnp.arange(moves + 1), jax.random.split(key, moves + 1)
        (state, frame, _, standard), (chances, figures) = jax.lax.scan(move, start, items)
        each = dict(zip(_STATISTICS, figures.T[1:], strict=True))
        statistics = trajectory_statistics(each, figures[:, 0])
        statistics["parameter_acceptance_rate"] = chances[min(moves, 1) :].mean()
        return state, frame, standard, statistics
