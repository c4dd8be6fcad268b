"""The No-U-Turn sampler, with the Laplace covariance as its metric."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
from blackjax.mcmc import hmc, nuts
from jaxtyping import Array, Float, PRNGKeyArray

from bigspatial_jax.inference.chains import AbstractSampler, Record
from bigspatial_jax.inference.target import Point, Target, evaluate, evaluate_with_gradient
from bigspatial_jax.transforms import AnyArray

# A chain's position, log-density and gradient, and the state of its step-size adaptation.
State = tuple[tuple, tuple]

_start_adaptation, _adapt, _ = dual_averaging_adaptation(target=0.85)


class NUTS(AbstractSampler):
    """For posteriors too large or too curved for independent proposals.

    The step size adapts during warm-up; the metric is scale scaleᵀ throughout.
    """

    name: ClassVar[str] = "nuts"
    warmup: ClassVar[int] = 100

    scale: Float[AnyArray, "dimension dimension"]

    def init(self, target: Target, point: Point) -> State:
        point, gradient = evaluate_with_gradient(target, point.position)
        return (point.position, point.log_density, gradient), tuple(_start_adaptation(0.5))

    def step(
        self, key: PRNGKeyArray, target: Target, state: State, iteration: Array
    ) -> tuple[State, Record]:
        adaptation = DualAveragingAdaptationState(*state[1])
        warming = iteration < self.warmup
        step_size = jnp.exp(
            jnp.where(warming, adaptation.log_step_size, adaptation.log_step_size_avg)
        )
        moved, info = nuts.build_kernel()(
            key,
            hmc.HMCState(*state[0]),
            lambda position: evaluate(target, position).log_density,
            step_size,
            self.scale @ self.scale.T,
            max_num_doublings=7,
        )
        adaptation = jax.tree.map(
            lambda new, old: jnp.where(warming, new, old),
            _adapt(adaptation, info.acceptance_rate),
            adaptation,
        )
        statistics = {
            "acceptance_rate": info.acceptance_rate,
            "diverging": info.is_divergent,
            "n_steps": info.num_integration_steps,
        }
        return (tuple(moved), tuple(adaptation)), Record(
            evaluate(target, moved.position), statistics
        )
