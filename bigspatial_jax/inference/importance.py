"""Importance sampling: to adapt a proposal, and to check and correct a Laplace approximation."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy.special import softmax

from bigspatial_jax.base.errors import FitError
from bigspatial_jax.inference.batched.evaluation import BATCH, evaluate_many, generator
from bigspatial_jax.inference.patchwork import Patchwork
from bigspatial_jax.inference.proposal import Proposal
from bigspatial_jax.inference.target import Point, Target
from bigspatial_jax.inference.whitened import StandardNormal
from bigspatial_jax.runtime.transforms import concatenate

ROUNDS = 4
_GOOD_EFFICIENCY = 0.75
# A proposal has d² + 3d free numbers, too many to fit beyond this dimension.
_MOST_ADAPTED = 16

# For a patchwork: evaluations a round for each dimension, the rounds, and what is enough.
_A_DIMENSION, _LEAST_ROUNDS, _MOST_ROUNDS, _PATCHED_EFFICIENCY = 96, 6, 14, 0.4
# It is fitted to this power of the posterior, since a proposal errs better on the wide side.
_TEMPERING = 0.8

Source = Proposal | Patchwork | StandardNormal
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


def importance_sample(
    key: PRNGKeyArray,
    target: Any,
    proposal: Source,
    count: int,
    devices: int,
    tick: Progress,
    ready: Point | None = None,
) -> Weighted:
    """At least `count` weighted draws. `tick` is told of each batch of evaluations.

    Earlier draws of the same proposal that are `ready` are among them.
    """
    rng, batches = generator(key), [] if ready is None else [ready]
    for _ in range(-(-(count - sum(len(each.position) for each in batches)) // BATCH)):
        batches.append(evaluate_many(target, proposal.draws(rng, BATCH), devices))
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
    log_weights, pareto_k = _smoothed(log_ratios)
    return Weighted(points, np.where(usable, softmax(log_weights), 0.0), pareto_k)


def _smoothed(log_ratios: Float[np.ndarray, " n"]) -> tuple[np.ndarray, float]:
    """ArviZ's Pareto smoothing, where enough draws have weight for a tail to be fitted."""
    from arviz_stats.base import array_stats

    with np.errstate(all="ignore"), warnings.catch_warnings(), suppress(ValueError):
        warnings.simplefilter("ignore")
        # It takes log-likelihoods, whose negatives are the log ratios.
        log_weights, pareto_k = array_stats.psislw(-np.maximum(log_ratios - log_ratios.max(), -700))
        if np.isfinite(log_weights).all() and np.isfinite(pareto_k):
            return log_weights, float(pareto_k)
    return log_ratios, np.inf


def adapt_proposal(
    key: PRNGKeyArray,
    target: Any,
    proposal: Proposal,
    devices: int,
    tick: Progress,
    rounds: int = ROUNDS,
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
            or len(tried) == rounds
            or dimension > _MOST_ADAPTED
        ):
            return max(tried, key=lambda attempt: attempt[1].efficiency)
        proposal = proposal.refitted(*_pooled(tried))


def adapt_patchwork(
    key: PRNGKeyArray, target: Target, first: Proposal | Patchwork, devices: int, tick: Progress
) -> tuple[Patchwork, Point, float]:
    """The same for a mixture, from ten or more times the draws; with its last draws and efficiency.

    A round that meets a new arm of the posterior looks poor, and one that misses it looks good. So
    the efficiency is the median of the last three.
    """
    proposal, count = first, _A_DIMENSION * max(5, len(first.scale))
    earlier = int(first.earlier) if isinstance(first, Patchwork) else 0
    tried: list[tuple[Proposal | Patchwork, Weighted]] = []
    while True:
        round_key = jax.random.fold_in(key, earlier * _MOST_ROUNDS + len(tried))
        tried.append(
            (proposal, importance_sample(round_key, target, proposal, count, devices, tick))
        )
        x, log_target, log_source = _pooled(tried)
        # Truncated, so that no one draw decides a patch (Ionides 2008).
        weights = np.minimum(softmax(_TEMPERING * log_target - log_source), len(x) ** -0.5)
        proposal = Patchwork.fitted(x[weights > 0], weights[weights > 0], earlier)
        efficiency = float(np.median([sample.efficiency for _, sample in tried[-3:]]))
        if len(tried) == _MOST_ROUNDS or (
            len(tried) >= _LEAST_ROUNDS and efficiency > _PATCHED_EFFICIENCY
        ):
            return proposal, tried[-1][1].points, efficiency


def _pooled(
    tried: Sequence[tuple[Proposal | Patchwork, Weighted]],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All the draws, with their log-densities under the target and under all the proposals."""
    pooled = concatenate([weighted.points for _, weighted in tried], axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        sources = np.array([each.normalized_log_density(pooled.position) for each, _ in tried])
    keep = np.isfinite(sources).all(axis=0)
    log_source = np.logaddexp.reduce(sources[:, keep]) - np.log(len(tried))
    return pooled.position[keep], pooled.log_density[keep], log_source
