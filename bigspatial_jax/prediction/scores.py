"""Scores of predictions against held-out observations. Lower is better, but for coverage."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from bigspatial_jax.families.hurdle import Hurdled
from bigspatial_jax.families.mixture import Mixture, PerSite
from bigspatial_jax.families.predictive import Counts
from bigspatial_jax.families.rescaled import Rescaled
from bigspatial_jax.inference.diagnostics import INTERVAL
from bigspatial_jax.runtime.devices import numerics

ALPHA = 2 * INTERVAL[0]
NAMES = ("mae", "rmse", "crps", "interval_score", "coverage", "log_score")

Predictive = Mixture | Counts | Rescaled | Hurdled


def interval_score(lower: PerSite, upper: PerSite, observed: PerSite) -> PerSite:
    """The width of a 95% interval, plus 2/α times the distance by which it misses."""
    miss = np.maximum(lower - observed, 0) + np.maximum(observed - upper, 0)
    return upper - lower + 2 / ALPHA * miss


@numerics()
def by_row(predicted: Predictive, observed: PerSite, logged: bool = False) -> pd.DataFrame:
    """What each row adds to each score; for rmse, its squared error.

    A Gaussian response has a log_score only if `logged`. An error is that of the mean; or of the
    median, where `predict` leaves the mean empty.
    """
    centre = predicted.mean()
    if isinstance(predicted, Rescaled) and (noisy := predicted.noisy_moments()[0]).any():
        centre = np.where(noisy, predicted.quantile(0.5), centre)
    error = centre - observed
    lower, upper = map(predicted.quantile, INTERVAL)
    found = {"mae": np.abs(error), "rmse": error**2, "crps": predicted.crps(observed)}
    found["interval_score"] = interval_score(lower, upper, observed)
    found["coverage"] = 1.0 * ((lower <= observed) & (observed <= upper))
    if logged or isinstance(predicted, Counts | Hurdled):
        found["log_score"] = predicted.log_score(observed)
    return pd.DataFrame(found)


def is_measured(rows: pd.DataFrame) -> np.ndarray:
    """Which rows were not limits, of which only the log_score is known."""
    return rows.drop(columns="log_score", errors="ignore").notna().any(axis=1).to_numpy()


def averaged(rows: pd.DataFrame) -> dict[str, float]:
    """The scores, from the rows of `by_row`."""
    measured = rows[is_measured(rows)]
    means = {
        str(name): float((rows if name == "log_score" else measured)[name].to_numpy().mean())
        for name in rows
    }
    return means | {"rmse": means["rmse"] ** 0.5}


def score(batches: Iterable[tuple[Predictive, PerSite]]) -> dict[str, float]:
    """mae, rmse, crps, interval_score and coverage, over batches of (prediction, observed)."""
    return averaged(pd.concat([by_row(*batch) for batch in batches]))
