"""blackjax's dual averaging of a step size, frozen once warm-up is over."""

import jax
import jax.numpy as jnp
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
from jaxtyping import Array


class StepSize:
    """Aims at a rate of `acceptance`. Its state is a plain tuple, which a run can save."""

    def __init__(self, acceptance: float) -> None:
        self._start, self._adapt, _ = dual_averaging_adaptation(target=acceptance)

    def start(self, size: float) -> tuple:
        """The state at a first guess."""
        return tuple(self._start(size))

    def current(self, state: tuple, warming: Array) -> Array:
        """The size to use now."""
        named = DualAveragingAdaptationState(*state)
        return jnp.exp(jnp.where(warming, named.log_step_size, named.log_step_size_avg))

    def update(self, state: tuple, acceptance: Array, warming: Array) -> tuple:
        """The state after a step."""
        adapted = tuple(self._adapt(DualAveragingAdaptationState(*state), acceptance))
        return jax.tree.map(lambda new, old: jnp.where(warming, new, old), adapted, state)
