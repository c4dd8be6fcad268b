"""Statistics of random draws with their Monte Carlo errors, and tests of them against a truth."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Shaped
from scipy import stats


class Estimate(NamedTuple):
    """A statistic's value and standard error, and the degrees of freedom of that error."""

    value: np.ndarray
    error: np.ndarray
    degrees_of_freedom: float

    def bound(self, false_alarms: float) -> np.ndarray:
        """The distance from the truth that any entry exceeds with a chance of `false_alarms`.

        The chance is shared among the entries, by Bonferroni's inequality.
        """
        tail = false_alarms / (2 * np.size(self.value))
        return stats.t.isf(tail, self.degrees_of_freedom) * self.error

    def minus(self, other: "Estimate") -> "Estimate":
        """The difference from an estimate that was made from other, independent draws."""
        degrees = min(self.degrees_of_freedom, other.degrees_of_freedom)
        return Estimate(self.value - other.value, np.hypot(self.error, other.error), degrees)


def estimate(
    statistic: Callable[[np.ndarray], ArrayLike],
    draws: Shaped[ArrayLike, "draws ..."],
    batches: int = 64,
) -> Estimate:
    """A smooth `statistic` of the draws, and its error by the jackknife over consecutive batches.

    Draws may be correlated over lags that are short beside a batch (Künsch 1989). Put the draws
    of several Markov chains one chain after another.
    """
    draws = np.asarray(draws)
    batch_of = np.arange(len(draws)) * batches // len(draws)
    without = np.array([statistic(draws[batch_of != batch]) for batch in range(batches)])
    error = np.sqrt((batches - 1) * without.var(axis=0))
    return Estimate(np.asarray(statistic(draws)), error, batches - 1)
