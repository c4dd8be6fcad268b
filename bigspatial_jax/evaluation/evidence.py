"""The numbers that show whether a fit agrees with its data: variograms and calibration."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from scipy.spatial import KDTree

from bigspatial_jax.api.fit import Fit
from bigspatial_jax.covariance.base import localize_all, precomputed
from bigspatial_jax.posterior import AbstractCovarianceModel, Values
from bigspatial_jax.prediction.predictor import Choice, Predictor
from bigspatial_jax.runtime.devices import numerics

LEVELS = np.r_[np.arange(1, 10) / 10, 0.95]
_ANCHORS, _PAIRS, _LAGS, _FEWEST_PAIRS = 3000, 40_000, 16, 20
_MOST_LEFT_OUT = 1000


class Calibration(NamedTuple):
    """The share of rows inside the interval of each of `LEVELS`, and each row's error in sds."""

    covered: np.ndarray
    errors: np.ndarray


def calibration(batches: Iterable[tuple[Any, np.ndarray]]) -> Calibration:
    """From batches of (prediction, observed)."""
    inside, errors = [], []
    for each, seen in batches:
        bounds = [(each.quantile(0.5 - p / 2), each.quantile(0.5 + p / 2)) for p in LEVELS]
        inside.append([(low <= seen) & (seen <= high) for low, high in bounds])
        errors.append((seen - each.mean()) / np.maximum(each.sd(), 1e-300))
    return Calibration(np.hstack(inside).mean(axis=1), np.concatenate(errors))


def left_out(fitted: Fit) -> Iterator[tuple[Any, np.ndarray]]:
    """A fifth of the places, predicted from the rest with the fitted covariance."""
    problem, data = fitted.problem, fitted.problem.data
    place_of = np.unique(data.rows.positions, axis=0, return_inverse=True)[1].ravel()
    rank = np.random.default_rng(0).permutation(place_of.max() + 1)[place_of]
    out = rank <= max(1, place_of.max() * min(0.2, _MOST_LEFT_OUT / len(rank)))
    rest, test = data.take(~out), data.take(out)
    with numerics():
        smaller = dataclasses.replace(problem, data=rest)
        metric = np.asarray(fitted.plan.metric)
        predictor = Predictor(smaller, smaller.prepare(metric), fitted.result)
    for rows, mixture in predictor.mixtures(test.rows, False, Choice(8)):
        yield mixture, test.response[rows]


def variogram(fitted: Fit, response: int) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Lags, the residuals' semivariance, and the model's for the same pairs under a few draws.

    With time, the pairs are within one time. It is None if there are too few.
    """
    data, timed = fitted.problem.data, fitted.problem.design.clock is not None
    own = np.flatnonzero(data.rows.response_of == response)
    times = data.rows.sites[own, -1 - data.rows.marks] if timed else np.zeros(len(own))
    first, second = own[_pairs(data.rows.positions[own], times).T]
    apart = np.linalg.norm(data.rows.positions[first] - data.rows.positions[second], axis=1)
    edges = 0.4 * data.scales().diameter * np.linspace(0, 1, _LAGS + 1)[1:] ** 2
    lag = np.searchsorted(edges, apart)
    counts = np.bincount(lag, minlength=_LAGS + 1)
    if (used := np.flatnonzero(counts[:-1] >= _FEWEST_PAIRS)).size < 3:
        return None

    def binned(values: np.ndarray) -> np.ndarray:
        return np.bincount(lag, values)[used] / counts[used]

    residual = data.response - data.rows.covariates @ fitted.result.coefficients.mean(axis=(0, 1))
    sites = fitted.problem.covariance.read(data.rows.sites)
    known = (data.rows.known_variance[first] + data.rows.known_variance[second]) / 2
    with numerics():
        model = fitted.problem.covariance
        drawn, pairs = fitted.predictor.parameters(Choice(12)), (sites[first], sites[second])
        expected = [binned(np.asarray(_semivariance(model, v, *pairs)) + known) for v in drawn]
    return binned(apart), binned((residual[first] - residual[second]) ** 2 / 2), np.array(expected)


def _pairs(positions: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Near neighbours, for the short lags, and random pairs for the long."""
    rng, n = np.random.default_rng(0), len(positions)
    group = np.unique(times, return_inverse=True)[1]
    spaced = np.c_[positions, 4 * np.ptp(positions, axis=0).sum() * group]
    anchors = rng.permutation(n)[:_ANCHORS]
    near = KDTree(spaced).query(spaced[anchors], k=min(n, 9))[1]
    order, sizes = np.argsort(group, kind="stable"), np.bincount(group)
    one = rng.integers(n, size=_PAIRS)
    other = order[(np.cumsum(sizes) - sizes)[group[one]] + rng.integers(sizes[group[one]])]
    pairs = np.r_[np.c_[np.repeat(anchors, near.shape[1]), near.ravel()], np.c_[one, other]]
    pairs = pairs[(pairs[:, 0] != pairs[:, 1]) & (group[pairs[:, 0]] == group[pairs[:, 1]])]
    return np.unique(np.sort(pairs, axis=1), axis=0)


@eqx.filter_jit
def _semivariance(
    model: AbstractCovarianceModel, values: Values, first: Any, second: Any
) -> jax.Array:
    covariance, noise = precomputed(model.build(values)), jax.vmap(model.nugget(values))
    a, b, pair = *(localize_all(covariance, s) for s in (first, second)), jax.vmap(covariance.pair)
    return (pair(a, a) + pair(b, b) + noise(first) + noise(second)) / 2 - pair(a, b)
