"""Trajectories on a cheap stand-in for the posterior, each of which the true one then judges.

The stand-in's kernel is reversible, so one Metropolis test of the two densities' ratio keeps the
posterior exact (Liu 2001, section 9.4.3). A trajectory that meets a place where the stand-in
fails altogether counts as a divergence.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.proposal import static_binomial_sampling
from jaxtyping import Array, PRNGKeyArray, PyTree

from bigspatial_jax.inference.chains import AbstractSampler, Record
from bigspatial_jax.inference.optimize import evaluate_on_host
from bigspatial_jax.inference.target import Point, Target, evaluate
from bigspatial_jax.inference.whitened import Whitened, place


class Corrected(AbstractSampler):
    """Steps take the true target and its stand-in; `init` needs only the first.

    A state is that of `sampler`, the true point, and by how much the stand-in is lower there.
    """

    sampler: Whitened

    @property
    def name(self) -> str:
        return self.sampler.name

    @property
    def warmup(self) -> int:
        return self.sampler.warmup

    def init(self, target: Target, point: Point) -> PyTree:
        true = evaluate_on_host(target, place(self.sampler.gaussian, point.position))[0]
        return self.sampler.init(target, point), true, jnp.zeros(())

    def step(
        self, key: PRNGKeyArray, target: Any, state: PyTree, iteration: Array
    ) -> tuple[PyTree, Record]:
        (true, cheap), (move_key, test_key) = target, jax.random.split(key)
        moved, record = self.sampler.step(move_key, cheap, state[0], iteration)
        point = evaluate(true, record.point.position)
        error = point.log_density - record.point.log_density
        state, (_, rate, _) = static_binomial_sampling(
            test_key, jnp.nan_to_num(error - state[2], nan=-np.inf), state, (moved, point, error)
        )
        both = {"acceptance_rate": rate * record.statistics["acceptance_rate"]}
        return state, Record(state[1], record.statistics | both)
