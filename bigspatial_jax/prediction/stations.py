"""Whether places that were measured several times have effects of their own, beside the field."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from bigspatial_jax.posterior import Problem

_FEWEST, _MOST = 15, 200
# The gain in log-likelihood, whose chance without such effects is under 1 in 20; and the least
# variance of those effects that matters, as a share of the noise's.
_GAIN, _SHARE = 1.4, 0.5


def _fitted(
    apart: np.ndarray, means: np.ndarray, errors: np.ndarray, own: bool
) -> tuple[float, float]:
    """The greatest restricted log-likelihood of an exponential field, and any `own` variance."""
    given = np.c_[np.ones(len(means)), means]

    def loss(theta: np.ndarray) -> float:
        variance, reach, extra = np.exp(theta)
        factor = np.linalg.cholesky(
            variance * np.exp(-apart / reach) + np.diag(errors + own * extra)
        )
        ones, white = np.linalg.solve(factor, given).T
        left = white @ white - (ones @ white) ** 2 / (ones @ ones)
        return float(np.log(np.diag(factor)).sum() + 0.5 * (left + np.log(ones @ ones)))

    start, bounds = [-0.5, np.log(np.median(apart) / 3), -1.0], [(-8, 4), (-8, 3), (-8, 1)]
    best = minimize(loss, start, method="L-BFGS-B", bounds=bounds, tol=1e-5)
    return -best.fun, float(np.exp(best.x[2]))


def station_effects(
    problem: Problem, metric: np.ndarray, coefficients: np.ndarray
) -> Iterator[str]:
    """A warning, if the means of repeated rows differ by more than a continuous field explains."""
    data, design = problem.data, problem.design
    sites, site_of = data.distinct_sites()
    if site_of is None or design.groups or design.entries or design.clock:
        return
    counts, residual = np.bincount(site_of), data.response - data.rows.covariates @ coefficients
    if len(repeated := np.flatnonzero(counts > 1)) < max(_FEWEST, len(sites) / 4):
        return
    means, points = np.bincount(site_of, residual) / counts, sites @ metric.T
    noise = np.sum((residual - means[site_of]) ** 2) / (len(residual) - len(sites))
    # One neighbourhood, since it is close pairs that tell an effect from the field.
    some = np.argsort(np.linalg.norm(points - points[repeated[len(repeated) // 2]], axis=1))[:_MOST]
    apart, unit = cdist(points[some], points[some]), means[some].var()
    if not (unit > 0 and apart.max() > 0):
        return
    given = apart / apart.max(), means[some] / unit**0.5, noise / counts[some] / unit + 1e-8
    (plain, _), (richer, extra) = (_fitted(*given, own) for own in (False, True))
    if richer > plain + _GAIN and extra * unit > _SHARE * noise:
        yield (
            f"Rows repeat at {len(repeated):,} sites, whose means differ by more than the field "
            f"explains, as if each had its own effect with an sd of {(extra * unit) ** 0.5:.2g}. "
            f"Intervals near those sites are then too narrow. Give the stations to --groups."
        )
