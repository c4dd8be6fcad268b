"""A random tree and random knots: a sweep of the knots, then a draw of the tree's own sampler."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from bigspatial_jax.inference.chains import AbstractSampler, Record
from bigspatial_jax.inference.target import Point
from bigspatial_jax.knots.sampler import recorded, swept
from bigspatial_jax.knots.sweep import Knots
from bigspatial_jax.models.treed.sampler import RandomTrees, TreeChain

State = tuple[TreeChain, Knots]


class TreesAndKnots(AbstractSampler):
    """The knots move given the tree, its parameters and the trend."""

    threaded = True

    trees: RandomTrees
    moves: int = eqx.field(static=True)

    @property
    def name(self) -> str:
        return f"{self.trees.name} + knots"

    @property
    def warmup(self) -> int:
        return self.trees.warmup

    def init(self, target: Any, point: Point) -> State:
        """The point's extras are the trend and the knots."""
        trend, knots = point.extras
        return self.trees.init(target, Point(point.position, point.log_density, trend)), knots

    def step(
        self, key: PRNGKeyArray, target: Any, state: State, iteration: Array
    ) -> tuple[State, Record]:
        (chain, knots), (knots_key, trees_key) = state, jax.random.split(key)
        model, values = target.given(chain.partition, chain.trend)
        knots, statistics, _ = swept(
            knots_key, model, values, knots, self.moves, iteration < self.warmup
        )
        moved = target.with_knots(knots.places, knots.count)
        chain, record = self.trees.step(trees_key, moved, chain, iteration)
        assert model.knot_prior is not None
        density = record.point.log_density + jnp.asarray(model.knot_prior.log_mass)[knots.count]
        point = Point(record.point.position, density, record.point.extras)
        found = Record(point, record.statistics | statistics, record.others | recorded(knots))
        return (chain, knots), found
