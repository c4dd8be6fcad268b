"""Whether places that were measured several times have effects of their own, beside the field."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from bigspatial_jax.data import Design, Rows
from bigspatial_jax.geometry.sites import distinct
from bigspatial_jax.posterior import Problem
from bigspatial_jax.terms.group import Group

_FEWEST, _MOST, _SWEEPS = 15, 200, 5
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


def _without_times(residual: np.ndarray, site_of: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Less what all the sites of a time have in common, if most times have several."""
    time_of = np.unique(times, return_inverse=True)[1]
    if np.median(np.bincount(time_of)) < _FEWEST:
        return residual

    def means(values: np.ndarray, of: np.ndarray) -> np.ndarray:
        return (np.bincount(of, values) / np.bincount(of))[of]

    for _ in range(_SWEEPS):
        residual = residual - means(residual - means(residual, site_of), time_of)
    return residual


def _own_sd(points: np.ndarray, site_of: np.ndarray, residual: np.ndarray) -> float | None:
    """That of the sites' own effects, if they are evident and matter."""
    repeated = np.flatnonzero((counts := np.bincount(site_of)) > 1)
    means = np.bincount(site_of, residual) / counts
    noise = np.sum((residual - means[site_of]) ** 2) / (len(residual) - len(points))
    # One neighbourhood, since it is close pairs that tell an effect from the field.
    some = np.argsort(np.linalg.norm(points - points[repeated[len(repeated) // 2]], axis=1))[:_MOST]
    apart, unit = cdist(points[some], points[some]), means[some].var()
    if not (unit > 0 and apart.max() > 0):
        return None
    given = apart / apart.max(), means[some] / unit**0.5, noise / counts[some] / unit + 1e-8
    (plain, _), (richer, extra) = (_fitted(*given, own) for own in (False, True))
    evident = richer > plain + _GAIN and extra * unit > _SHARE * noise
    return (extra * unit) ** 0.5 if evident else None


def _are_grouped(design: Design, rows: Rows, site_of: np.ndarray) -> bool:
    """Whether some group stands for the sites, or is coded and might pass for their effects."""
    sites = site_of.max() + 1
    coded = iter(rows.sites[:, rows.sites.shape[1] - len(design.coded) :].T)
    for term, own in design.by_term(rows.covariates):
        if isinstance(term, Group):
            codes = next(coded) if term.coded else own.argmax(axis=1)
            fixed_at_a_site = len(distinct(np.c_[site_of, codes].astype(float))[0]) < 1.5 * sites
            if fixed_at_a_site and (term.coded or len(term.levels) > sites / 2):
                return True
    return False


def station_effects(
    problem: Problem, metric: np.ndarray, coefficients: np.ndarray
) -> Iterator[str]:
    """A warning, if the means of repeated rows differ by more than a continuous field explains."""
    design, parts = problem.design, problem.data.by_response()
    plain = not (design.clock or design.marks)
    if design.varying_coefficients or (plain and problem.data.distinct_sites()[1] is None):
        return
    for k, (data, trend) in enumerate(zip(parts, np.split(coefficients, len(parts)), strict=True)):
        places, site_of = distinct(data.rows.positions)
        repeated = np.sum(np.bincount(site_of) > 1)
        if repeated < max(_FEWEST, len(places) / 4) or _are_grouped(design, data.rows, site_of):
            continue
        residual = data.response - data.rows.covariates @ trend
        if design.clock is not None:
            times = pd.Series(data.rows.sites[:, -1 - design.marks])
            spans = times.groupby(site_of).max() - times.groupby(site_of).min()
            # Sites that were measured in different periods differ by the field's changes too.
            if spans.median() < np.ptp(times) / 2:
                continue
            residual = _without_times(residual, site_of, times.to_numpy())
        if sd := _own_sd(places @ metric[:, : places.shape[1]].T, site_of, residual):
            of = f"For {design.responses[k]!r}: " if design.responses else ""
            yield (
                f"{of}Rows repeat at {repeated:,} sites, whose means differ by more than the field "
                f"explains, as if each had its own effect with an sd of {sd:.2g}. Intervals near "
                f"those sites are then too narrow. Give the stations to --groups."
            )
