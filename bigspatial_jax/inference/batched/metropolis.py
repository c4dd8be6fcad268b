"""Independence chains whose proposals, which wait for nothing, are evaluated together."""

from typing import Any

import numpy as np

from bigspatial_jax.inference.batched.evaluation import evaluate_many
from bigspatial_jax.inference.target import Point, Target
from bigspatial_jax.runtime.transforms import concatenate


def run_moves(
    rng: np.random.Generator,
    target: Target,
    proposal: Any,
    state: Point,
    walks: np.ndarray,
    devices: int,
    ready: Point | None = None,
) -> tuple[Point, np.ndarray]:
    """The points and the chances of accepting, with axes (chain, move), by Metropolis-Hastings.

    The moves that are marked as `walks` are random walks. The others take draws of the proposal,
    beginning with any that are `ready`.
    """
    chains, dimension = state.position.shape
    seen = [state] if ready is None else [state, ready]
    if (lacking := chains * (1 + np.sum(~walks)) - sum(len(each.position) for each in seen)) > 0:
        seen.append(evaluate_many(target, proposal.draws(rng, lacking), devices))

    def described(points: Point) -> np.ndarray:
        """A row each: the target's log-density, that of the weight, and the position."""
        with np.errstate(all="ignore"):
            log_weight = points.log_density - proposal.log_density(points.position)
        return np.c_[points.log_density, log_weight, points.position]

    table, now, unused = described(concatenate(seen, 0)), np.arange(chains), chains
    paths, chances = [], []
    for walk in walks:
        if walk:
            noise = proposal.walk_scales(rng, chains) @ rng.normal(size=(chains, dimension, 1))
            nearby = table[now, 2:] + 2.0 / max(1, dimension) ** 0.5 * noise[..., 0]
            seen.append(evaluate_many(target, nearby, devices))
            new, table = len(table) + np.arange(chains), np.r_[table, described(seen[-1])]
        else:
            new, unused = unused + np.arange(chains), unused + chains
        with np.errstate(invalid="ignore"):
            gain = (table[new] - table[now])[:, 0 if walk else 1]
        chances.append(np.exp(np.minimum(np.where(np.isnan(gain), -np.inf, gain), 0.0)))
        paths.append(now := np.where(rng.random(chains) < chances[-1], new, now))
    return concatenate(seen, 0).take(np.transpose(paths)), np.transpose(chances)
