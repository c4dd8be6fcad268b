"""Equal mixtures of Gaussians, one for each site: the form of every predictive distribution."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import erf, logsumexp, ndtr, ndtri

PerSite = Float[np.ndarray, " sites"]


class Mixture(NamedTuple):
    """Components along axis 0, sites along axis 1."""

    means: Float[np.ndarray, "components sites"]
    variances: Float[np.ndarray, "components sites"]

    def mean(self) -> PerSite:
        return self.means.mean(axis=0)

    def sd(self) -> PerSite:
        return np.sqrt(self.variances.mean(axis=0) + self.means.var(axis=0))

    def exceedance(self, threshold: float | PerSite) -> PerSite:
        """The chance of a value above `threshold`."""
        return ndtr((self.means - threshold) / _positive_root(self.variances)).mean(axis=0)

    def quantile(self, probability: float) -> PerSite:
        """By bisection between the least and the greatest of the components' own quantiles."""
        sds = _positive_root(self.variances)
        own = self.means + ndtri(probability) * sds
        low, high = own.min(axis=0), own.max(axis=0)
        for _ in range(20 * (len(own) > 1)):
            middle = 0.5 * (low + high)
            below = ndtr((middle - self.means) / sds).mean(axis=0) < probability
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return 0.5 * (low + high)

    def crps(self, observed: PerSite) -> PerSite:
        """E|X − y| − ½ E|X − X′|, in closed form."""
        pairs = ((self.means - m, self.variances + v) for m, v in zip(*self, strict=True))
        spread = sum(_mean_absolute(*pair).mean(axis=0) for pair in pairs)
        error = _mean_absolute(self.means - observed, self.variances).mean(axis=0)
        return error - 0.5 * spread / len(self.means)

    def log_score(self, observed: PerSite) -> PerSite:
        """Minus the log-density."""
        sds = _positive_root(self.variances)
        each = -0.5 * ((observed - self.means) / sds) ** 2 - np.log(sds * np.sqrt(2 * np.pi))
        return np.log(len(each)) - logsumexp(each, axis=0)


def _positive_root(variance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(variance, 1e-200))


def _mean_absolute(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """E|N(mean, variance)|."""
    sd = _positive_root(variance)
    z = mean / sd
    return mean * erf(z / np.sqrt(2)) + sd * np.sqrt(2 / np.pi) * np.exp(-0.5 * z * z)
