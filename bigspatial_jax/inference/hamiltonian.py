"""Hamiltonian Monte Carlo for a target that is nearly standard normal.

The integrator is a leapfrog with kicks of tan(ε/2) and a drift of sin ε. It follows the standard
normal's circular orbits exactly, as split HMC does, so that the step size depends on how far the
target is from Gaussian and hardly on the number of parameters. It is also exact where the target
is flat, as it nearly is far out in a heavy tail.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from blackjax.mcmc import hmc
from blackjax.mcmc.integrators import IntegratorState
from jaxtyping import Array, PRNGKeyArray

from bigspatial_jax.inference.chains import AbstractSampler, Record
from bigspatial_jax.inference.step_size import StepSize
from bigspatial_jax.inference.target import Point, Position, Target, evaluate_with_gradient

# A quarter of an orbit, π/2, gives an independent draw. Varying it prevents resonance. It is
# lengthened by as much as the target proves in warm-up to be wider than the standard normal.
_DURATION = (1.1, 2.3)
MOST_STEPS, _MOST_LENGTHENING = 32, 3.0
_STEP_SIZE = StepSize(acceptance=0.78)
# Now and then the steps are shorter. A chain could otherwise stick beside a steep wall.
_CAREFUL_SHARE, _CAREFUL_SIZE = 0.15, 0.3

# The point and its gradient, the state of the step size's adaptation, and the mean square position.
State = tuple[tuple[Point, Position], tuple, Array]


def split_integrator(
    target: Target, kinetic_energy: Any, evaluated: Callable = evaluate_with_gradient
) -> Callable:
    """For blackjax. The whole point rides with the gradient, to keep its by-products."""

    def step(state: IntegratorState, size: Array) -> IntegratorState:
        momentum = state.momentum + jnp.tan(size / 2) * state.logdensity_grad[1]
        position = state.position + jnp.sin(size) * momentum
        point, gradient = evaluated(target, position)
        momentum += jnp.tan(size / 2) * gradient
        return IntegratorState(position, momentum, point.log_density, (point, gradient))

    return step


class SplitHMC(AbstractSampler):
    """A few gradients a draw, for any number of parameters. Use it through `Whitened`."""

    name: ClassVar[str] = "hmc"
    warmup: ClassVar[int] = 50

    @staticmethod
    def first_tuning() -> tuple[tuple, Array]:
        """All of a state but its point, before warm-up."""
        return _STEP_SIZE.start(0.3), jnp.ones(())

    def init(self, target: Target, point: Point) -> State:
        return evaluate_with_gradient(target, point.position), *self.first_tuning()

    def refresh(self, target: Target, state: State) -> State:
        return evaluate_with_gradient(target, state[0][0].position), *state[1:]

    def step(
        self, key: PRNGKeyArray, target: Target, state: State, iteration: Array
    ) -> tuple[State, Record]:
        (point, _), adaptation, square = state
        duration_key, careful_key, kernel_key = jax.random.split(key, 3)
        warming = iteration < self.warmup
        size = jnp.minimum(_STEP_SIZE.current(adaptation, warming), jnp.pi / 2)
        size *= jnp.where(jax.random.bernoulli(careful_key, _CAREFUL_SHARE), _CAREFUL_SIZE, 1.0)
        duration = jax.random.uniform(duration_key, (), float, *_DURATION)
        duration *= jnp.clip(jnp.sqrt(square), 1.0, _MOST_LENGTHENING)
        steps = jnp.clip(jnp.ceil(duration / size), 1, MOST_STEPS).astype(int)
        start = hmc.HMCState(point.position, point.log_density, state[0])
        size, metric = jnp.minimum(size, duration / steps), jnp.ones_like(point.position)
        kernel = hmc.build_kernel(split_integrator)
        moved, info = kernel(kernel_key, start, target, size, metric, steps)
        statistics = {"acceptance_rate": info.acceptance_rate, "diverging": info.is_divergent}
        statistics["n_steps"] = steps
        adaptation = _STEP_SIZE.update(adaptation, info.acceptance_rate, warming)
        square += 0.1 * warming * (jnp.mean(moved.position**2) - square)
        record = Record(moved.logdensity_grad[0], statistics)
        return (moved.logdensity_grad, adaptation, square), record
