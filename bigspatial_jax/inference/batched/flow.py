"""A triangular map of a Student t, fitted to a population of chains.

A nugget near zero and a long range each skew their own margin, and bend the ridges on which the
other parameters lie. So each entry is a regression on the earlier ones, in its mean and its sd,
with a warped residual. A few thousand evaluations can learn that, though not a whole mixture.
"""

from collections.abc import Callable, Sequence
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import minimize

from bigspatial_jax.inference.batched.chart import FactorChart, Rows
from bigspatial_jax.inference.batched.metropolis import run_moves
from bigspatial_jax.inference.proposal import log_student, unwarped, warped
from bigspatial_jax.inference.target import Point, Target

_DEGREES = 10
# Rounds of adaptation, each of so many moves of every chain. Every third is a random walk.
_ROUNDS, _MOVES = 7, 6
_SHRINKAGE = 0.01
# A regression's passes, and the bound on the normal scores that it reads.
_SCORINGS, _BOUND = 6, 3.0


def _warped(x: np.ndarray, margins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `warped` z of (x − centre) / width, and log dz/dx."""
    centre, log_width, skew, log_tail = margins
    z, log_slope = warped((x - centre) / np.exp(log_width), skew, np.exp(log_tail))
    return z, log_slope - log_width


def _margin(x: Float[np.ndarray, " n"]) -> Float[np.ndarray, " 4"]:
    """The warp under which these are most nearly standard normal."""
    centre, width = x.mean(), x.std() + 1e-9

    def loss(margin: np.ndarray) -> float:
        z, log_slope = _warped((x - centre) / width, margin)
        return float(np.mean(0.5 * z**2 - log_slope) + _SHRINKAGE * np.sum(margin[2:] ** 2))

    found = minimize(loss, np.zeros(4), method="L-BFGS-B", bounds=[(-1, 1)] * 4, tol=1e-5).x
    return np.r_[centre + width * found[0], np.log(width) + found[1], found[2:]]


def _unwarped(z: np.ndarray, margin: np.ndarray) -> np.ndarray:
    centre, log_width, skew, log_tail = margin
    return centre + np.exp(log_width) * unwarped(z, skew, np.exp(log_tail))


def _features(earlier: np.ndarray, margins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For an entry's mean, with the unpenalised ones first; and the bounded scores, for its sd."""
    scores = _BOUND * np.tanh(_warped(earlier, margins)[0] / _BOUND)
    return np.c_[np.ones(len(earlier)), earlier, scores - earlier, scores**2 - 1], scores


def _order(u: Rows) -> Int[np.ndarray, " dimension"]:
    """The skewed entries come early, and those that the others predict well come late."""
    left, order = list(range(u.shape[1])), []
    covariance, plain = _covariance(u), np.exp(-2 * np.abs(np.mean(u**3, axis=0)))
    while left:
        precisions = np.diag(np.linalg.inv(covariance[np.ix_(left, left)]))
        order.append(left.pop(int(np.argmax(precisions * plain[left]))))
    return np.array(order[::-1])


def _covariance(x: Rows) -> Float[np.ndarray, "dimension dimension"]:
    matrix = np.atleast_2d(np.cov(x.T))
    return matrix + np.diag(1e-6 * np.diag(matrix) + 1e-12)


class _Conditional(eqx.Module):
    """An entry is features · `mean` + exp(scores · `log_sd`) times a residual of this `margin`."""

    mean: Float[np.ndarray, " features"]
    log_sd: Float[np.ndarray, " earlier"]
    margin: Float[np.ndarray, " 4"]

    @classmethod
    def fitted(
        cls, entry: np.ndarray, features: np.ndarray, scores: np.ndarray, ridge: float
    ) -> Self:
        """By weighted least squares for the mean and Fisher's scoring for the sd, in turn."""
        k = scores.shape[1]
        penalty = np.diag(np.repeat([1e-6, ridge], [1 + k, 2 * k]))
        log_sd, information = np.zeros(k), 2 * scores.T @ scores + 4 * ridge * np.eye(k)
        for _ in range(_SCORINGS):
            weights = np.exp(-2 * scores @ log_sd)
            weighted = features.T * weights / weights.mean()
            mean = np.linalg.solve(weighted @ features + penalty, weighted @ entry)
            residuals = entry - features @ mean
            squares = weights * residuals**2 + 1e-18
            slope = scores.T @ (squares / squares.mean() - 1) - 4 * ridge * log_sd
            log_sd = log_sd + np.clip(np.linalg.solve(information, slope), -0.25, 0.25)
        return cls(mean, log_sd, _margin(residuals * np.exp(-scores @ log_sd)))


class Flow(eqx.Module):
    """Its entries are the `chart`'s coordinates in this `order`, less `centre` and over `sds`.

    `margins` are their own warps.
    """

    chart: FactorChart
    order: Int[np.ndarray, " dimension"]
    centre: Float[np.ndarray, " dimension"]
    sds: Float[np.ndarray, " dimension"]
    margins: Float[np.ndarray, "4 dimension"]
    conditionals: tuple[_Conditional, ...]

    @classmethod
    def fitted(cls, chart: FactorChart, positions: Rows) -> Self:
        """To draws of the posterior."""
        x = chart(positions)[0]
        centre, sds = x.mean(axis=0), x.std(axis=0) + 1e-9
        order = _order(u := (x - centre) / sds)
        u = u[:, order]
        margins = np.array([_margin(each) for each in u.T]).T
        # In draws. Overfitting thins the tails, and the flow's free numbers grow as fast as this.
        ridge = len(order) ** 2 / 2
        conditionals = tuple(
            _Conditional.fitted(entry, *_features(u[:, :k], margins[:, :k]), ridge)
            for k, entry in enumerate(u.T)
        )
        return cls(chart, order, centre, sds, margins, conditionals)

    def _given(self, u: Rows, k: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the log sd of entry k, from the earlier ones."""
        features, scores = _features(u[:, :k], self.margins[:, :k])
        return features @ self.conditionals[k].mean, scores @ self.conditionals[k].log_sd

    def draws(self, rng: np.random.Generator, count: int) -> Rows:
        """On the host."""
        u = rng.standard_normal((count, len(self.order)))
        u /= np.sqrt(rng.chisquare(_DEGREES, (count, 1)) / _DEGREES)
        for k, conditional in enumerate(self.conditionals):
            mean, log_sd = self._given(u, k)
            u[:, k] = mean + np.exp(log_sd) * _unwarped(u[:, k], conditional.margin)
        with np.errstate(all="ignore"):
            return self.chart.inverse(self.centre + self.sds * u[:, np.argsort(self.order)])

    def log_density(self, positions: Rows) -> Float[np.ndarray, " n"]:
        """With its constant."""
        x, log_jacobian = self.chart(positions)
        u = ((x - self.centre) / self.sds)[:, self.order]
        squared, log_jacobian = np.zeros(len(x)), log_jacobian - np.log(self.sds).sum()
        for k, conditional in enumerate(self.conditionals):
            mean, log_sd = self._given(u, k)
            z, log_slope = _warped((u[:, k] - mean) * np.exp(-log_sd), conditional.margin)
            squared, log_jacobian = squared + z**2, log_jacobian + log_slope - log_sd
        return log_student(squared, len(self.order), _DEGREES) + log_jacobian


class Flows(eqx.Module):
    """An even mixture, after so many `refits`. `scale` is a root of the position's covariance."""

    parts: tuple[Flow, ...]
    scale: Float[np.ndarray, "dimension dimension"]
    refits: int = eqx.field(static=True)

    @classmethod
    def fitted(cls, charts: Sequence[FactorChart], positions: Rows, refits: int = 0) -> Self:
        """One in each chart, to draws of the posterior."""
        parts = tuple(Flow.fitted(chart, positions) for chart in charts)
        return cls(parts, np.linalg.cholesky(_covariance(positions)), refits)

    def draws(self, rng: np.random.Generator, count: int) -> Rows:
        """On the host."""
        drawn = np.array([part.draws(rng, count) for part in self.parts])
        return drawn[rng.integers(len(drawn), size=count), np.arange(count)]

    def walk_scales(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """For so many random walks."""
        return self.scale * rng.uniform(0.3, 1.0, (count, 1, 1))

    def log_density(self, positions: Rows) -> Float[np.ndarray, " n"]:
        """Up to a constant."""
        return np.logaddexp.reduce([part.log_density(positions) for part in self.parts])


def adapt_flows(
    rng: np.random.Generator,
    target: Target,
    charts: Sequence[FactorChart],
    population: Point,
    devices: int,
    tick: Callable[[int], object],
) -> tuple[Flows, Point, float]:
    """Refit to the later half of the chains' paths; with their ends, and their acceptance."""
    paths, walks = [population.position], np.arange(_MOVES) % 3 == 2
    for _ in range(_ROUNDS):
        flows = Flows.fitted(charts, np.concatenate(paths[len(paths) // 2 :]))
        points, chances = run_moves(rng, target, flows, population, walks, devices)
        paths.append(np.concatenate(points.position[:, 1::2]))
        population = points.take(np.s_[:, -1])
        tick(chances.size)
    last = Flows.fitted(charts, np.concatenate(paths[len(paths) // 2 - 1 :]))
    return last, population, float(chances[:, ~walks].mean())
