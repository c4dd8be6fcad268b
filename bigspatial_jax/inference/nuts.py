"""The No-U-Turn sampler, with the Laplace covariance as its metric."""

from functools import partial
from typing import ClassVar

from blackjax.mcmc import hmc, nuts
from jaxtyping import Array, Float, PRNGKeyArray

from bigspatial_jax.inference.chains import AbstractSampler, Record
from bigspatial_jax.inference.step_size import StepSize
from bigspatial_jax.inference.target import Point, Target, evaluate, evaluate_with_gradient
from bigspatial_jax.runtime.transforms import AnyArray

# A chain's position, log-density and gradient, and the state of its step-size adaptation.
State = tuple[tuple, tuple]

_STEP_SIZE = StepSize(acceptance=0.85)


class NUTS(AbstractSampler):
    """For posteriors too large or too curved for independent proposals.

    The step size adapts during warm-up; the metric is scale scaleᵀ throughout, and a vector
    stands for a diagonal scale.
    """

    name: ClassVar[str] = "nuts"
    warmup: ClassVar[int] = 100

    scale: Float[AnyArray, "dimension ..."]

    def init(self, target: Target, point: Point) -> State:
        return self.refresh(target, ((point.position,), _STEP_SIZE.start(0.5)))

    def refresh(self, target: Target, state: State) -> State:
        point, gradient = evaluate_with_gradient(target, state[0][0])
        return (point.position, point.log_density, gradient), state[1]

    def step(
        self, key: PRNGKeyArray, target: Target, state: State, iteration: Array
    ) -> tuple[State, Record]:
        warming = iteration < self.warmup
        metric = self.scale**2 if self.scale.ndim == 1 else self.scale @ self.scale.T
        start, size = hmc.HMCState(*state[0]), _STEP_SIZE.current(state[1], warming)
        kernel = partial(nuts.build_kernel(), max_num_doublings=7)
        moved, info = kernel(key, start, lambda at: evaluate(target, at).log_density, size, metric)
        adaptation = _STEP_SIZE.update(state[1], info.acceptance_rate, warming)
        statistics = {"acceptance_rate": info.acceptance_rate, "diverging": info.is_divergent}
        statistics["n_steps"] = info.num_integration_steps
        return (tuple(moved), adaptation), Record(evaluate(target, moved.position), statistics)
