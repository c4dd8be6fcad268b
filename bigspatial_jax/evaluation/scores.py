"""Scores of predictions against held-out observations. Lower is better, but for coverage."""

from collections.abc import Iterable

import numpy as np

from bigspatial_jax.evaluation.counts import Counts
from bigspatial_jax.evaluation.mixture import Mixture, PerSite

ALPHA = 0.05


def interval_score(lower: PerSite, upper: PerSite, observed: PerSite) -> PerSite:
    """The width of a 95% interval, plus 2/α times the distance by which it misses."""
    miss = np.maximum(lower - observed, 0) + np.maximum(observed - upper, 0)
    return upper - lower + 2 / ALPHA * miss


def score(batches: Iterable[tuple[Mixture | Counts, PerSite]]) -> dict[str, float]:
    """mae, rmse, crps, interval_score and coverage, over batches of (prediction, observed).

    Counts also have a log_score.
    """
    totals, count, logs = np.zeros(5), 0, []
    for mixture, observed in batches:
        error = mixture.mean() - observed
        lower, upper = mixture.quantile(ALPHA / 2), mixture.quantile(1 - ALPHA / 2)
        covered = (lower <= observed) & (observed <= upper)
        interval = interval_score(lower, upper, observed)
        totals += np.sum(
            [np.abs(error), error**2, mixture.crps(observed), interval, covered], axis=1
        )
        count += len(observed)
        if isinstance(mixture, Counts):
            logs.append(mixture.log_score(observed).sum())
    mae, mse, crps, mean_interval, coverage = (totals / count).tolist()
    return {
        "mae": mae,
        "rmse": mse**0.5,
        "crps": crps,
        "interval_score": mean_interval,
        "coverage": coverage,
    } | ({"log_score": float(sum(logs) / count)} if logs else {})
