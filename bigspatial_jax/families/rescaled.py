"""Predictive distributions of a response whose logarithm or square root was modelled."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool
from scipy.special import ndtr, roots_legendre

from bigspatial_jax.families.mixture import Mixture, PerSite

_NODES, _WEIGHTS = roots_legendre(48)
# In sds: beyond this a component has no mass to speak of.
_REACH = 6.0
# A lognormal's moments grow exponentially in its variance. If that has a greater posterior sd than
# these, the mean or the sd is ruled by draws too rare to have been seen, and may well be infinite.
_MOST_SPREAD_FOR_MEAN = 0.6
_MOST_SPREAD_FOR_SD = 0.45
# The greatest relative Monte Carlo errors that the draws themselves may show.
_MOST_ERROR_OF_MEAN = 0.1
_MOST_ERROR_OF_SD = 0.2


class _Log:
    least = -np.inf
    forward, back, slope = np.log, np.exp, np.exp

    @staticmethod
    def moments(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first = np.exp(mean + variance / 2)
        return first, first**2 * np.expm1(variance)


class _Root:
    """A negative root stands for zero, so that the order of values is kept."""

    least = 0.0
    forward = np.sqrt

    @staticmethod
    def back(root: np.ndarray) -> np.ndarray:
        return np.maximum(root, 0.0) ** 2

    @staticmethod
    def slope(root: np.ndarray) -> np.ndarray:
        return 2 * root

    @staticmethod
    def moments(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sd = np.sqrt(np.maximum(variance, 1e-200))
        above, edge = ndtr(mean / sd), sd * np.exp(-0.5 * (mean / sd) ** 2) / np.sqrt(2 * np.pi)
        # M_k = E[xᵏ; x > 0] obeys M_k = mean · M_(k−1) + (k − 1) · variance · M_(k−2).
        found = [above, mean * above + edge]
        for k in (2, 3, 4):
            found.append(mean * found[-1] + (k - 1) * variance * found[-2])
        return found[2], np.maximum(found[4] - found[2] ** 2, 0.0)


SCALES: dict[str, type[_Log] | type[_Root]] = {"log": _Log, "sqrt": _Root}


@dataclass(frozen=True)
class Rescaled:
    """The distribution of the response, given that of its `transform`."""

    modelled: Mixture
    transform: str

    def _components(self) -> Mixture:
        return Mixture(*SCALES[self.transform].moments(*self.modelled))

    def mean(self) -> PerSite:
        return self._components().mean()

    def sd(self) -> PerSite:
        return self._components().sd()

    def noisy_moments(self) -> Bool[np.ndarray, "2 sites"]:
        """Where other draws from the posterior would give quite another mean, and another sd."""
        if self.transform != "log":
            return np.zeros((2, self.modelled.means.shape[1]), dtype=bool)

        def error(terms: np.ndarray) -> PerSite:
            return terms.std(axis=0) / terms.mean(axis=0) / np.sqrt(len(terms))

        with np.errstate(all="ignore"):
            means, variances = self._components()
            of_mean = error(means)
            of_sd = error(variances + (means - means.mean(axis=0)) ** 2) / 2
        spread = self.modelled.variances.std(axis=0)
        noisy_mean = (spread > _MOST_SPREAD_FOR_MEAN) | (of_mean > _MOST_ERROR_OF_MEAN)
        noisy_sd = (spread > _MOST_SPREAD_FOR_SD) | (of_sd > _MOST_ERROR_OF_SD)
        return np.stack([noisy_mean, noisy_mean | noisy_sd])

    def quantile(self, probability: float) -> PerSite:
        return SCALES[self.transform].back(self.modelled.quantile(probability))

    def exceedance(self, threshold: float | PerSite) -> PerSite:
        with np.errstate(divide="ignore"):
            modelled = SCALES[self.transform].forward(np.maximum(threshold, 0.0))
        return np.where(threshold < 0, 1.0, self.modelled.exceedance(modelled))

    def log_score(self, observed: PerSite) -> PerSite:
        """Minus the log-density; at zero, minus the log of its chance."""
        scale, positive = SCALES[self.transform], observed > 0
        at = scale.forward(np.where(positive, observed, 1.0))
        with np.errstate(divide="ignore"):
            none = -np.log((observed == 0) * (1 - self.exceedance(0.0)))
        return np.where(positive, self.modelled.log_score(at) + np.log(scale.slope(at)), none)

    def crps(self, observed: PerSite) -> PerSite:
        """∫ (F(z) − 1{y ≤ z})² dz, by quadrature on the modelled scale on each side of y."""
        scale, (means, variances) = SCALES[self.transform], self.modelled
        low = np.maximum((means - _REACH * np.sqrt(variances)).min(axis=0), scale.least)
        high = np.maximum((means + _REACH * np.sqrt(variances) + variances).max(axis=0), low)
        with np.errstate(divide="ignore"):
            middle = np.clip(scale.forward(np.maximum(observed, 0.0)), low, high)
        total = np.abs(observed - scale.back(middle))
        for start, stop, level in ((low, middle, 1.0), (middle, high, 0.0)):
            for node, weight in zip(_NODES, _WEIGHTS, strict=True):
                at = start + (stop - start) * (node + 1) / 2
                gap = self.modelled.exceedance(at) - level
                total += weight * (stop - start) / 2 * gap**2 * scale.slope(at)
        return total
