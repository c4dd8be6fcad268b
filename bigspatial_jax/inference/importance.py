"""Importance sampling: to adapt a proposal, and to check and correct a Laplace approximation."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from blackjax.diagnostics import psis_weights
from jaxtyping import Float, PRNGKeyArray

from bigspatial_jax.errors import FitError
from bigspatial_jax.inference.proposal import Proposal
from bigspatial_jax.inference.target import Point, Target, evaluate
from bigspatial_jax.inference.whitened import StandardNormal
from bigspatial_jax.transforms import concatenate, map_batch, to_host

BATCH = 32
_ROUNDS = 4
_GOOD_EFFICIENCY = 0.75
# A proposal has d² + 3d free numbers, too many to fit beyond this dimension.
_MOST_ADAPTED = 16

Progress = Callable[[int], object]


class Weighted(NamedTuple):
    """Draws from a proposal, with their Pareto-smoothed weights and the tail index k̂."""

    points: Point
    weights: Float[np.ndarray, " n"]
    pareto_k: float

    @property
    def effective_size(self) -> float:
        return float(1.0 / np.sum(self.weights**2))

    @property
    def efficiency(self) -> float:
        """Effective draws for each evaluation."""
        return self.effective_size / len(self.weights)

    def resample(self, rng: np.random.Generator, count: int) -> Point:
        """Equally weighted draws, by systematic resampling, in random order."""
        cumulative = np.cumsum(self.weights)
        levels = (rng.random() + np.arange(count)) / count * cumulative[-1]
        return self.points.take(rng.permutation(np.searchsorted(cumulative, levels)))


@eqx.filter_jit
def _evaluate_batch(
    key: PRNGKeyArray, target: Target, proposal: Proposal | StandardNormal, devices: int
) -> Point:
    return map_batch(
        evaluate, target, jax.vmap(proposal.sample)(jax.random.split(key, BATCH)), devices
    )


def importance_sample(
    key: PRNGKeyArray,
    target: Target,
    proposal: Proposal | StandardNormal,
    count: int,
    devices: int,
    tick: Progress,
) -> Weighted:
    """At least `count` weighted draws. `tick` is told of each batch of evaluations."""
    batches = []
    for batch in range(-(-count // BATCH)):
        batch_key = jax.random.fold_in(key, batch)
        batches.append(
            to_host(_evaluate_batch(batch_key, target, proposal, np.gcd(devices, BATCH).item()))
        )
        tick(BATCH)
    points = concatenate(batches, axis=0)
    usable = np.isfinite(points.log_density)
    if not usable.any():
        raise FitError(
            "The posterior density is zero all around its mode. The covariance is barely "
            "positive definite there: allow a nugget, or use a rougher covariance."
        )
    log_ratios = np.full(len(usable), -np.inf)
    log_ratios[usable] = points.log_density[usable] - proposal.log_density(points.position[usable])
    log_weights, pareto_k = to_host(jax.jit(psis_weights)(log_ratios))
    if np.isnan(log_weights).any():
        # Too few draws have any weight for a tail to be fitted.
        log_weights, pareto_k = log_ratios - np.logaddexp.reduce(log_ratios), np.inf
    return Weighted(points, np.where(usable, np.exp(log_weights), 0.0), float(pareto_k))


def adapt_proposal(
    key: PRNGKeyArray, target: Target, proposal: Proposal, devices: int, tick: Progress
) -> tuple[Proposal, Weighted]:
    """Refit to all draws so far until efficient; return the best proposal, with its draws."""
    dimension = len(proposal.centre)
    tried: list[tuple[Proposal, Weighted]] = []
    while True:
        round_key = jax.random.fold_in(key, len(tried))
        sample = importance_sample(
            round_key, target, proposal, max(128, 24 * dimension), devices, tick
        )
        tried.append((proposal, sample))
        if (
            sample.efficiency > _GOOD_EFFICIENCY
            or len(tried) == _ROUNDS
            or dimension > _MOST_ADAPTED
        ):
            return max(tried, key=lambda attempt: attempt[1].efficiency)
        pooled = concatenate([weighted.points for _, weighted in tried], axis=0)
        with np.errstate(over="ignore", invalid="ignore"):
            sources = np.array([each.normalized_log_density(pooled.position) for each, _ in tried])
        keep = np.isfinite(sources).all(axis=0)
        log_source = np.logaddexp.reduce(sources[:, keep]) - np.log(len(tried))
        proposal = proposal.refitted(pooled.position[keep], pooled.log_density[keep], log_source)
