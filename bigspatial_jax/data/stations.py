"""Whether places that were measured several times have effects of their own, beside the field."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from bigspatial_jax.data.design import Design
from bigspatial_jax.data.linked import Linked
from bigspatial_jax.data.observations import Rows
from bigspatial_jax.geometry import spacing
from bigspatial_jax.geometry.sites import distinct
from bigspatial_jax.terms.group import Group

# The fewest stations with several rows, and the most that are examined.
_FEWEST = 15
_MOST = 200
_SWEEPS = 5
# Gains in log-likelihood whose chances without such effects are under 1 in 20, and 1 in 10,000.
_EVIDENT_GAIN = 1.4
_CERTAIN_GAIN = 7.0
# Variances of those effects, over that within a station: one worth fitting, and a large one.
_LEAST_SHARE = 0.1
_LARGE_SHARE = 0.5


class Evidence(NamedTuple):
    """The sd of the stations' own effects, and whether they are large and beyond doubt."""

    sd: float
    compelling: bool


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


def _evidence(points: np.ndarray, site_of: np.ndarray, residual: np.ndarray) -> Evidence | None:
    """Compare a field with and without effects of the sites; None unless those show and matter."""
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
    gain, variance = richer - plain, extra * unit
    if gain < _EVIDENT_GAIN or variance < _LEAST_SHARE * noise:
        return None
    return Evidence(variance**0.5, gain > _CERTAIN_GAIN and variance > _LARGE_SHARE * noise)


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


def repeat_often(visits: Int[np.ndarray, " places"]) -> bool:
    """Say whether enough places have several rows for their own effects to show."""
    return bool(np.sum(visits > 1) >= max(_FEWEST, len(visits) / 4))


def station_effect(design: Design, linked: Linked) -> Evidence | None:
    """Find whether the means of repeated rows differ by more than a continuous field explains."""
    rows, residual = linked.rows, linked.residual
    places, site_of = distinct(rows.positions)
    if not repeat_often(np.bincount(site_of)) or _are_grouped(design, rows, site_of):
        return None
    if design.clock is not None:
        times = pd.Series(rows.sites[:, -1 - design.marks])
        spans = times.groupby(site_of).max() - times.groupby(site_of).min()
        # Sites that were measured in different periods differ by the field's changes too.
        if spans.median() < np.ptp(times) / 2:
            return None
        residual = _without_times(residual, site_of, times.to_numpy())
    return _evidence(spacing.evened(places, design.lonlat), site_of, residual)
