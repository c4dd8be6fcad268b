"""Equal mixtures of Gaussians, one for each site: the form of every predictive distribution."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize.elementwise import find_root
from scipy.special import erf, logsumexp, ndtr, ndtri

PerSite = Float[np.ndarray, " sites"]

# Of a quantile: as a share of its bracket, and in standard normal units of its probability.
_TOLERANCES = {"xatol": 1e-6, "fatol": 1e-7}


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
        """By a search between the least and the greatest of the components' own quantiles."""
        sds, target = _positive_root(self.variances), ndtri(probability)
        own = self.means + target * sds
        low, width = own.min(axis=0), np.ptp(own, axis=0)
        if len(own) == 1:
            return low

        # On the probit scale a mixture's distribution function is nearly a straight line.
        def excess(share: PerSite, sites: np.ndarray) -> PerSite:
            at = low[sites] + share * width[sites]
            below = ndtr((at - self.means[:, sites]) / sds[:, sites]).mean(axis=0)
            return ndtri(np.clip(below, 1e-300, 1 - 1e-16)) - target

        found = find_root(excess, (0.0, 1.0), args=(np.arange(len(low)),), tolerances=_TOLERANCES)
        # A component without variance may put the quantile at an end, where no sign changes.
        return low + width * np.where(found.success, found.x, found.f_bracket[1] < 0)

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
