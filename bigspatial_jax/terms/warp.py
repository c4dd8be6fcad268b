"""A monotone map that evens out a skewed or long-tailed column, for a spline to bend along."""

from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

Values = Float[np.ndarray, " n"]

_QUANTILES = 101
# The centres and widths that are tried are so many quantiles of the values, and of their distances.
_CENTRES = 11
_WIDTHS = np.array([0.0, 0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 1.0])
# The column is left as it is unless the map is so many times steeper at one place than at another,
_LEAST_STRETCH = 10.0
# and unless the column's correlation with normal scores is below this.
_NEARLY_NORMAL = 0.9
# The plain logarithm is taken if its correlation is within this of the best.
_FAVOUR = 0.03


class Warp(eqx.Module):
    """The map asinh((x − centre) / width), which is Johnson's (1949) unbounded transformation.

    With its centre at one end of the values it is nearly a logarithm. With its centre among them it
    draws in both tails.
    """

    centre: float
    width: float

    @classmethod
    def learn(cls, distinct: Values) -> Self | None:
        """Find the map under which some sorted values are most nearly normal; None if needless."""
        chances = (np.arange(len(distinct)) + 0.5) / len(distinct)
        some = np.unique(np.linspace(0, len(distinct) - 1, _QUANTILES).round().astype(int))
        values, scores = distinct[some], ndtri(chances[some])

        def normality(mapped: Values) -> float:
            return float(np.corrcoef((mapped - mapped[0]) / np.ptp(mapped), scores)[0, 1])

        if normality(values) > _NEARLY_NORMAL:
            return None
        tried = [
            cls(float(centre), float(width))
            for centre in np.quantile(values, np.linspace(0, 1, _CENTRES))
            for width in np.quantile(np.abs(values[values != centre] - centre), _WIDTHS)
        ]
        best = max(tried, key=lambda each: normality(each(values)))
        if values[0] > 0:
            logarithm = cls(0.0, float(values[0]) / 10)
            if normality(logarithm(values)) > normality(best(values)) - _FAVOUR:
                best = logarithm
        flatness = np.hypot(values - best.centre, best.width)
        return best if flatness.max() > _LEAST_STRETCH * flatness.min() else None

    def __call__(self, values: Values) -> Values:
        return np.arcsinh((values - self.centre) / self.width)

    def inverse(self, mapped: Values) -> Values:
        """Give the column's own values."""
        return self.centre + self.width * np.sinh(mapped)
