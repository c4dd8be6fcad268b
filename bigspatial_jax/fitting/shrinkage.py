"""Which entries of a position are shrunk weights, and which are the spreads that scale them."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bigspatial_jax.inference.expansion import AbstractHierarchy
from bigspatial_jax.posterior import ParameterSpace, Shrunk


class Shrinkage(AbstractHierarchy):
    """`source` has, for each inner entry, its place in [1, the free `spreads` in name order]."""

    spreads: ParameterSpace
    outer: Int[np.ndarray, " outer"]
    inner: Int[np.ndarray, " inner"]
    is_weight: Bool[np.ndarray, " inner"]
    source: Int[np.ndarray, " inner"]

    def __init__(self, space: ParameterSpace, shrunk: list[Shrunk]) -> None:
        places = space.places()
        free = sorted(group.spread for group in shrunk if group.spread in places)
        self.spreads = ParameterSpace({name: space.priors[name] for name in free}, {})
        self.outer = np.array([place for name in free for place in places[name]], dtype=int)
        self.inner = np.setdiff1d(np.arange(space.dimension), self.outer)
        is_weight, source = np.zeros((2, space.dimension), dtype=int)
        for group in shrunk:
            is_weight[places[group.weights]] = 1
            if group.spread in free:
                source[places[group.weights]] = 1 + self.spreads.places()[group.spread][group.level]
        self.is_weight, self.source = is_weight[self.inner] == 1, source[self.inner]

    def __call__(self, outer: Float[Array, " outer"]) -> tuple[Array, Array]:
        values, log_prior = self.spreads.constrain(outer)
        spreads = [jnp.ones(1), *(values[name] for name in sorted(values))]
        return jnp.concatenate(spreads)[self.source], log_prior
