"""A target and a sampler in the coordinates in which a Gaussian approximation is standard."""

import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from bigspatial_jax.inference.chains import AbstractSampler, Record
from bigspatial_jax.inference.laplace import AbstractGaussian
from bigspatial_jax.inference.target import Point, Target, evaluate


class WhitenedTarget(eqx.Module):
    """The density of the draw that `gaussian` maps to a position. Its extras are that point."""

    target: Target
    gaussian: AbstractGaussian

    def __call__(self, standard: Array) -> tuple[Array, Point]:
        position, log_jacobian = self.gaussian.transport(standard)
        point = evaluate(self.target, position)
        return point.log_density + log_jacobian, point


class StandardNormal(eqx.Module):
    """The proposal for a whitened target."""

    dimension: int = eqx.field(static=True)

    @property
    def scale(self) -> np.ndarray:
        return np.eye(self.dimension)

    def sample(self, key: PRNGKeyArray) -> Array:
        """One draw."""
        return jax.random.normal(key, (self.dimension,))

    def log_density(self, x: Any) -> Any:
        """At NumPy or JAX positions (..., dimension)."""
        return -0.5 * ((x * x).sum(axis=-1) + self.dimension * math.log(2 * math.pi))


class Whitened(AbstractSampler):
    """`sampler` on the whitened target. It starts at a point of that, and records the target's."""

    sampler: AbstractSampler
    gaussian: AbstractGaussian

    @property
    def name(self) -> str:
        return self.sampler.name

    @property
    def warmup(self) -> int:
        return self.sampler.warmup

    def init(self, target: Target, point: Point) -> PyTree:
        return self.sampler.init(WhitenedTarget(target, self.gaussian), point)

    def refresh(self, target: Target, state: PyTree) -> PyTree:
        return self.sampler.refresh(WhitenedTarget(target, self.gaussian), state)

    def step(
        self, key: PRNGKeyArray, target: Target, state: PyTree, iteration: Array
    ) -> tuple[PyTree, Record]:
        whitened = WhitenedTarget(target, self.gaussian)
        state, record = self.sampler.step(key, whitened, state, iteration)
        return state, Record(record.point.extras, record.statistics)
