"""Fixed rank kriging (Cressie and Johannesson 2008), as a rival for Yang and Bradley's tables."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

_STEPS = 200


class FixedRank(NamedTuple):
    """z = mean + basis · weights + noise, with the weights at their conditional mean."""

    mean: float
    weights: Float[np.ndarray, " r"]
    # Of the weights at each level of resolution, and of the noise.
    variances: Float[np.ndarray, " levels"]
    noise: float


def fixed_rank_kriging(
    basis: Float[np.ndarray, "n r"], z: Float[np.ndarray, " n"], levels: Int[np.ndarray, " r"]
) -> FixedRank:
    """About the sample mean, with the variances found by expectation-maximisation."""
    centred = z - z.mean()
    gram, pull, total = basis.T @ basis, centred @ basis, centred @ centred
    variances, noise = np.full(levels.max() + 1, z.var()), z.var()
    for _ in range(_STEPS):
        spread = np.linalg.inv(gram / noise + np.diag(1 / variances[levels]))
        weights = spread @ pull / noise
        second = spread + np.outer(weights, weights)
        variances = np.bincount(levels, np.diag(second)) / np.bincount(levels)
        noise = (total - 2 * weights @ pull + np.sum(gram * second)) / len(z)
    return FixedRank(z.mean(), weights, variances, noise)
