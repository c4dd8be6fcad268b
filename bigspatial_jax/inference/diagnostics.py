"""Summaries of draws, and whether chains have converged."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from bigspatial_jax.base import digests

Trace = Float[np.ndarray, "chains draws"]

# Sampling aims for the first pair; a run that ends beyond the second is warned about.
GOAL_RHAT, GOAL_ESS = 1.01, 400
POOR_RHAT, POOR_ESS = 1.02, 200
# For each of hundreds of basis weights, of which some would miss a tighter bound by chance.
WEIGHT_RHAT, WEIGHT_ESS = 1.05, 100
# The quantiles that bound every interval.
INTERVAL = (0.025, 0.975)
FORMATS = digests.FORMATS


def convergence(trace: Trace) -> tuple[float, float]:
    """Rank-normalised split R-hat and bulk ESS (Vehtari et al. 2021)."""
    from arviz_stats.base import array_stats

    if np.ptp(trace, axis=1).max() == 0:
        return np.inf, float(len(trace))
    if len(trace) == 1:
        half = trace.shape[1] // 2
        trace = np.concatenate([trace[:, :half], trace[:, -half:]])
    with np.errstate(divide="ignore", invalid="ignore"):
        rhat, ess = float(array_stats.rhat(trace)), float(array_stats.ess(trace, method="bulk"))
    return (rhat if np.isfinite(rhat) else np.inf), (ess if np.isfinite(ess) else 1.0)


def unconverged(traces: Mapping[str, Trace], rhat: float, ess: float) -> list[str]:
    """A phrase for each parameter whose R-hat is above `rhat` or whose ESS is below `ess`."""
    found = {name: convergence(trace) for name, trace in traces.items()}
    poor = {name: (r, e) for name, (r, e) in found.items() if r > rhat or e < ess}
    return [f"{name} (R-hat {r:.3f}, ESS {e:.0f})" for name, (r, e) in poor.items()]


def tail_ess(trace: Trace) -> float:
    """The lesser ESS of the 5% and 95% quantiles (Vehtari et al. 2021), which intervals rest on."""
    from arviz_stats.base import array_stats

    with np.errstate(divide="ignore", invalid="ignore"):
        found = float(array_stats.ess(trace, method="tail", prob=(0.05, 0.95)))
    # A whole number that seldom changes has no tails to judge.
    return found if np.isfinite(found) else float(trace.size)


def short_in_the_tails(traces: Mapping[str, Trace], ess: float) -> list[str]:
    """A phrase for each parameter whose tail ESS is below half of a goal for the bulk `ess`."""
    found = {name: tail_ess(trace) for name, trace in traces.items()}
    return [f"{name} (tail ESS {tail:.0f})" for name, tail in found.items() if tail < ess / 2]


def _moments_and_interval(trace: Trace) -> list[float]:
    # About one of the draws, so that a fixed parameter has exactly its value and no spread.
    first = trace.flat[0]
    change = trace - first
    return [first + change.mean(), change.std(), *np.quantile(trace, INTERVAL)]


def summarize(traces: Mapping[str, Trace]) -> pd.DataFrame:
    """Mean, sd, and the 95% interval of each parameter."""
    rows = {name: _moments_and_interval(trace) for name, trace in traces.items()}
    return pd.DataFrame.from_dict(rows, orient="index", columns=["mean", "sd", "lower", "upper"])
