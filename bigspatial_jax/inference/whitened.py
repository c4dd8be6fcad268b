"""A target and a sampler in the coordinates in which a Gaussian approximation is standard."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from bigspatial_jax.inference.chains import AbstractSampler, Record
from bigspatial_jax.inference.laplace import AbstractGaussian
from bigspatial_jax.inference.target import (
    Point,
    Position,
    Target,
    evaluate,
    evaluate_with_gradient,
)


class WhitenedTarget(eqx.Module):
    """The density of the draw that `gaussian` maps to a position. Its extras are that point."""

    target: Target
    gaussian: AbstractGaussian

    def __call__(self, standard: Array) -> tuple[Array, Point]:
        position, log_jacobian = self.gaussian.transport(standard)
        point = evaluate(self.target, position)
        return point.log_density + log_jacobian, point


class _Tangent(eqx.Module):
    """A target's value and gradient at one point, which need no compiling."""

    point: Point
    gradient: Position

    def __call__(self, position: Array) -> tuple[Array, PyTree]:
        change = self.gradient @ (position - self.point.position)
        return self.point.log_density + change, self.point.extras


@eqx.filter_jit
def place(gaussian: AbstractGaussian, standard: Position) -> Array:
    """The position that a standard normal draw stands for."""
    return gaussian.transport(jnp.asarray(standard))[0]


def tangent_target(target: Target, gaussian: AbstractGaussian, standard: Position) -> Target:
    """The whitened target to first order at one point, from programs that are compiled already."""
    position = np.asarray(place(gaussian, standard))
    return WhitenedTarget(_Tangent(*evaluate_with_gradient(target, position)), gaussian)


class StandardNormal(eqx.Module):
    """The proposal for a whitened target."""

    dimension: int = eqx.field(static=True)

    @property
    def scale(self) -> np.ndarray:
        return np.eye(self.dimension)

    def sample(self, key: PRNGKeyArray) -> Array:
        """One draw."""
        return jax.random.normal(key, (self.dimension,))

    def draws(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Many, on the host."""
        return rng.standard_normal((count, self.dimension))

    def log_density(self, x: Any) -> Any:
        """At NumPy or JAX positions (..., dimension)."""
        return -0.5 * ((x * x).sum(axis=-1) + self.dimension * math.log(2 * math.pi))


class Whitened(AbstractSampler):
    """`sampler` on the whitened target. `init` reads only a position, which is a whitened one."""

    sampler: AbstractSampler
    gaussian: AbstractGaussian

    @property
    def name(self) -> str:
        return self.sampler.name

    @property
    def warmup(self) -> int:
        return self.sampler.warmup

    def init(self, target: Target, point: Point) -> PyTree:
        tangent = tangent_target(target, self.gaussian, point.position)
        return self.sampler.init(tangent, evaluate_with_gradient(tangent, point.position)[0])

    def refresh(self, target: Target, state: PyTree) -> PyTree:
        return self.sampler.refresh(WhitenedTarget(target, self.gaussian), state)

    def step(
        self, key: PRNGKeyArray, target: Target, state: PyTree, iteration: Array
    ) -> tuple[PyTree, Record]:
        whitened = WhitenedTarget(target, self.gaussian)
        state, record = self.sampler.step(key, whitened, state, iteration)
        return state, Record(record.point.extras, record.statistics)
