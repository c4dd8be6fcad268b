"""Parameters by random-walk Metropolis and whitened latent effects by HMC, in turn.

The whitening depends on the parameters, and on a guide that is learnt during warm-up. A move of the
parameters holds the whitened effects still, and so carries the effects themselves along.
"""

from typing import Any, ClassVar, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.proposal import static_binomial_sampling
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from bigspatial_jax.inference.chains import AbstractSampler, Record
from bigspatial_jax.inference.hamiltonian import SplitHMC
from bigspatial_jax.inference.laplace import AbstractGaussian
from bigspatial_jax.inference.target import Point, evaluate_with_gradient
from bigspatial_jax.runtime import linalg

# The first steps put the effects at their approximate mean, which makes them Newton's steps.
_NEWTON_STEPS = 6
_ACCEPTANCE, _FIRST_STRIDE, _MOST_MOVES = 0.28, 0.15, 12
_SLOWEST_LEARNING = 0.03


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
    """`stride` is the random walk's Cholesky factor. `kept` is a random subset of the draws."""

    position: Float[Array, " d"]
    effects: PyTree
    guide: PyTree
    stride: Float[Array, "d d"]
    tuning: tuple
    kept: dict[str, Array]


class _Given(eqx.Module):
    target: LatentTarget
    frame: PyTree

    def __call__(self, standard: Array) -> tuple[Array, PyTree]:
        return self.target.log_density(self.frame, standard)


class LatentGibbs(AbstractSampler):
    """Each chain keeps the effects of `capacity` of its draws, since all would fill the memory.

    The entries of the position that are `rooted` are logarithms of variances that may be near zero.
    They walk on the scale of the sd, where that long tail is short.

    A random walk will not do for hundreds of parameters. With a `gaussian`, a chain's position is
    in the coordinates in which that is standard, and takes Crank-Nicolson steps there.
    """

    name: ClassVar[str] = "metropolis + hmc"

    capacity: int = eqx.field(static=True)
    rooted: Bool[np.ndarray, " d"]
    warmup: int = eqx.field(static=True, default=150)
    gaussian: AbstractGaussian | None = None

    def init(self, target: Any, point: Point) -> LatentState:
        """The point's extras may be a first guide and stride."""
        position = point.position
        guide, stride = point.extras or (
            target.first_guide(),
            _FIRST_STRIDE * jnp.eye(len(position)),
        )
        one = jax.eval_shape(target.kept, guide.near) | {"position": position}
        kept = jax.tree.map(lambda leaf: np.zeros((self.capacity, *leaf.shape), leaf.dtype), one)
        return LatentState(position, guide.near, guide, stride, SplitHMC.first_tuning(), kept)

    def step(
        self, key: PRNGKeyArray, target: Any, state: LatentState, iteration: Array
    ) -> tuple[LatentState, Record]:
        walk_key, fresh_key, hmc_key, keep_key = jax.random.split(key, 4)
        position, frame, standard, stride, accepted = self._walk(walk_key, target, state, iteration)

        fresh = jax.random.normal(fresh_key, standard.shape)
        standard = jnp.where(iteration <= _NEWTON_STEPS, fresh, standard)
        kernel, given = SplitHMC(), _Given(target, frame)
        start: Any = evaluate_with_gradient(given, standard), *state.tuning
        moved, record = kernel.step(hmc_key, given, start, iteration * kernel.warmup // self.warmup)
        standard = jnp.where(iteration < _NEWTON_STEPS, 0.0, record.point.position)
        log_density, (effects, predictor) = given(standard)

        rate = jnp.maximum(1 / jnp.maximum(iteration - _NEWTON_STEPS + 2, 1), _SLOWEST_LEARNING)
        learning = (iteration < self.warmup) & jnp.isfinite(log_density)
        both = state.guide, target.guide_at(frame, predictor)
        guide = jax.tree.map(lambda a, b: jnp.where(learning, a + rate * (b - a), a), *both)

        # Reservoir sampling. A place beyond the capacity is dropped.
        count = jnp.maximum(iteration - self.warmup, 0)
        place = jnp.where(
            count < self.capacity, count, jax.random.randint(keep_key, (), 0, count + 1)
        )
        placed = self._placed(position)[0]
        latest = target.kept(effects) | {"position": placed}
        kept = jax.tree.map(
            lambda all, one: all.at[place].set(one, mode="drop"), state.kept, latest
        )
        statistics = record.statistics | {"parameter_acceptance_rate": accepted}
        point = Point(placed, log_density, (target.coefficients(effects), None))
        state = LatentState(position, effects, guide, stride, moved[1:], kept)
        return state, Record(point, statistics)

    def _placed(self, position: Array) -> tuple[Array, Array]:
        """The target's own position, and what a chain's density has more than the target's."""
        if self.gaussian is None:
            return position, jnp.zeros(())
        placed, log_jacobian = self.gaussian.transport(position)
        return placed, log_jacobian + 0.5 * position @ position

    def _proposed(self, position: Array, normal: Array, stride: Array) -> tuple[Array, Array]:
        """A new position, and the log ratio of the reverse proposal to it."""
        if self.gaussian is not None:
            return jnp.sqrt(1 - stride[0] ** 2) * position + stride[0] * normal, jnp.zeros(())
        shift = stride @ normal
        ratio = jnp.where(self.rooted, 1 + shift * jnp.exp(-0.5 * position), 1.0)
        log_jacobian = jnp.log(jnp.abs(ratio))
        moved = position + jnp.where(self.rooted, 2 * log_jacobian, shift)
        return moved, jnp.where(jnp.all(ratio > 0), -log_jacobian.sum(), -jnp.inf)

    def _walk(
        self, key: PRNGKeyArray, target: LatentTarget, state: LatentState, iteration: Array
    ) -> tuple[Array, PyTree, Array, Array, Array]:
        """The position, frame, whitened effects and stride after some moves, and their acceptance.

        Move 0 stays where it is and whitens the effects, so that a frame is compiled only once.
        """
        d = len(state.position)
        moves = min(d + 2, _MOST_MOVES) if d else 0

        def move(carry: tuple, item: tuple[Array, PRNGKeyArray]) -> tuple[tuple, Array]:
            (current, standard, stride), (number, key) = carry, item
            normal_key, accept_key = jax.random.split(key)
            normal = jax.random.normal(normal_key, (d,))
            position, reversal = self._proposed(current[0], normal, (number > 0) * stride)
            placed, surplus = self._placed(position)
            frame = target.frame(placed, state.guide)
            whitening = (number == 0) & (iteration >= _NEWTON_STEPS)
            standard = jax.lax.cond(
                whitening, lambda: target.whiten(frame, state.effects), lambda: standard
            )
            density = jnp.nan_to_num(target.log_density(frame, standard)[0] + surplus, nan=-jnp.inf)
            log_ratio = jnp.nan_to_num(density - current[2]) + reversal
            log_ratio = jnp.where(number > 0, log_ratio, jnp.inf)
            proposed = position, frame, density
            current, (_, chance, _) = static_binomial_sampling(
                accept_key, log_ratio, current, proposed
            )
            if d:
                # Robust adaptive Metropolis (Vihola 2012).
                gain = jnp.minimum(0.8, d * (iteration * moves + number + 1.0) ** -0.6)
                gain *= (number > 0) * (iteration < self.warmup) * (chance - _ACCEPTANCE)
                if self.gaussian is None:
                    change = jnp.eye(d) + gain * jnp.outer(normal, normal) / (normal @ normal)
                    stride = stride @ linalg.cholesky(change)
                else:
                    stride = jnp.minimum(stride * jnp.exp(0.1 * gain), 1.0)
            return (current, standard, stride), chance

        shapes = jax.eval_shape(lambda: target.frame(state.position, state.guide))
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        size = sum(leaf.size for leaf in jax.tree.leaves(state.effects))
        start = (state.position, blank, jnp.zeros(())), jnp.zeros(size), state.stride
        items = jnp.arange(moves + 1), jax.random.split(key, moves + 1)
        ((position, frame, _), standard, stride), chances = jax.lax.scan(move, start, items)
        return position, frame, standard, stride, chances[min(moves, 1) :].mean()
