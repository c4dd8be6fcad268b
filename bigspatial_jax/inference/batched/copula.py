"""A Student t whose every margin is warped, fitted to a population of chains.

A nugget near zero, a correlation near one and a long range each skew their own margin. With ten or
twenty parameters a few thousand evaluations can learn that, though not a whole mixture.
"""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize

from bigspatial_jax.inference.batched.metropolis import run_moves
from bigspatial_jax.inference.proposal import log_student
from bigspatial_jax.inference.target import Point, Target

_DEGREES = 10
# Rounds of adaptation, each of so many moves of every chain. Every third is a random walk.
_ROUNDS, _MOVES = 7, 6
_SHRINKAGE = 0.01


def _warped(x: np.ndarray, margins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """z = sinh(tail · asinh(u) − skew) for u = (x − centre) / width, and log dz/dx."""
    centre, log_width, skew, log_tail = margins
    u = (x - centre) / np.exp(log_width)
    inner = np.exp(log_tail) * np.arcsinh(u) - skew
    return np.sinh(inner), np.log(np.cosh(inner)) - 0.5 * np.log1p(u * u) + log_tail - log_width


def _margin(x: Float[np.ndarray, " n"]) -> Float[np.ndarray, " 4"]:
    """The warp under which these are most nearly standard normal."""
    centre, width = x.mean(), x.std() + 1e-9

    def loss(margin: np.ndarray) -> float:
        z, log_slope = _warped((x - centre) / width, margin)
        return float(np.mean(0.5 * z**2 - log_slope) + _SHRINKAGE * np.sum(margin[2:] ** 2))

    found = minimize(loss, np.zeros(4), method="L-BFGS-B", bounds=[(-1, 1)] * 4, tol=1e-5).x
    return np.r_[centre + width * found[0], np.log(width) + found[1], found[2:]]


def _root(x: Float[np.ndarray, "n dimension"]) -> Float[np.ndarray, "dimension dimension"]:
    matrix = np.atleast_2d(np.cov(x.T))
    return np.linalg.cholesky(matrix + np.diag(1e-6 * np.diag(matrix) + 1e-12))


class Copula(eqx.Module):
    """The warped position is `root` · t. `scale` is the Cholesky factor of the position's own."""

    margins: Float[np.ndarray, "4 dimension"]
    root: Float[np.ndarray, "dimension dimension"]
    scale: Float[np.ndarray, "dimension dimension"]

    @classmethod
    def fitted(cls, x: Float[np.ndarray, "n dimension"]) -> Self:
        """To draws of the posterior."""
        margins = np.array([_margin(each) for each in x.T]).T
        return cls(margins, _root(_warped(x, margins)[0]), _root(x))

    def draws(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "count dimension"]:
        """On the host."""
        centre, log_width, skew, log_tail = self.margins
        z = rng.standard_normal((count, len(self.root))) @ self.root.T
        z /= np.sqrt(rng.chisquare(_DEGREES, (count, 1)) / _DEGREES)
        return centre + np.exp(log_width) * np.sinh((np.arcsinh(z) + skew) / np.exp(log_tail))

    def walk_scales(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """For so many random walks."""
        return self.scale * rng.uniform(0.3, 1.0, (count, 1, 1))

    def log_density(self, x: Float[np.ndarray, "n dimension"]) -> Float[np.ndarray, " n"]:
        """Up to a constant."""
        z, log_slope = _warped(x, self.margins)
        squared = np.sum(np.linalg.solve(self.root, z.T) ** 2, axis=0)
        return log_student(squared, len(self.root), _DEGREES) + log_slope.sum(axis=1)


def adapt_copula(
    rng: np.random.Generator,
    target: Target,
    population: Point,
    devices: int,
    tick: Callable[[int], object],
) -> tuple[Copula, Point, float]:
    """Refit to the later half of the chains' paths; with their ends, and their acceptance."""
    paths, walks = [population.position], np.arange(_MOVES) % 3 == 2
    for _ in range(_ROUNDS):
        copula = Copula.fitted(np.concatenate(paths[len(paths) // 2 :]))
        points, chances = run_moves(rng, target, copula, population, walks, devices)
        paths.append(np.concatenate(points.position[:, 1::2]))
        population = points.take(np.s_[:, -1])
        tick(chances.size)
    last = Copula.fitted(np.concatenate(paths[len(paths) // 2 - 1 :]))
    return last, population, float(chances[:, ~walks].mean())
