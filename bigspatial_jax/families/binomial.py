"""Successes in a number of trials."""

from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import scipy
from jaxtyping import Array
from scipy import special

from bigspatial_jax.families.base import AbstractFamily, suited_family
from bigspatial_jax.families.options import FamilyOptions
from bigspatial_jax.families.tails import log_beta_tail
from bigspatial_jax.io import columns
from bigspatial_jax.runtime.transforms import AnyArray

# In rows a site.
_FEW_REPEATS = 1.1


class Binomial(AbstractFamily):
    """Successes in `size` trials, with the logit link or the `probit`."""

    whole, takes = True, ("link", "trials")

    probit: bool = eqx.field(static=True, default=False)

    @classmethod
    def chosen(cls, options: FamilyOptions) -> Self:
        return cls(options.link == "probit")

    def require_sizes(self, series: pd.Series, size: np.ndarray) -> None:
        columns.refuse_rows(series, (size < 0) | (size % 1 != 0), "is not a number of trials")

    def require_support(self, series: pd.Series, count: Any, size: Any, named: str | None) -> None:
        problem = f"exceeds {named!r}" if named else "is neither 0 nor 1"
        advice = "" if named else "If a row has several trials, give their column as --trials. "
        advice += suited_family(count)
        columns.refuse_rows(series, (count > size) & (count % 1 == 0), problem, advice)
        super().require_support(series, count, size, named)

    def has_nugget(self, size: Any, rows_a_site: float) -> bool:
        """With one trial at each site, a nugget cannot be told from the trial's own chance."""
        return size.max() > 1 or rows_a_site >= _FEW_REPEATS

    def kernel(self, predictor: AnyArray, count: AnyArray, size: AnyArray) -> Array:
        if not self.probit:
            return count * predictor - size * jax.nn.softplus(predictor)
        log_cdf = jax.scipy.special.log_ndtr
        return count * log_cdf(predictor) + (size - count) * log_cdf(-predictor)

    def log_constant(self, count: np.ndarray, size: np.ndarray) -> np.ndarray:
        return -np.log1p(size) - special.betaln(count + 1, size - count + 1)

    def log_tail(self, predictor: AnyArray, limit: AnyArray, size: AnyArray, side: int) -> Array:
        log_cdf, least = jax.scipy.special.log_ndtr, limit + (side < 0)
        logit = log_cdf(predictor) - log_cdf(-predictor) if self.probit else predictor
        return log_beta_tail(least, size - least + 1, logit, -side)

    def rate(self, predictor: np.ndarray) -> np.ndarray:
        return (special.ndtr if self.probit else special.expit)(predictor)

    def link(self, rate: np.ndarray) -> np.ndarray:
        return (special.ndtri if self.probit else special.logit)(np.clip(rate, 0.0, 1.0))

    def empirical(self, count: np.ndarray, size: np.ndarray) -> np.ndarray:
        return self.link((count + 0.5) / (size + 1))

    def variance(self, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        return size * rate * (1 - rate)

    def above(self, threshold: float, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        return scipy.stats.binom.sf(threshold, size, rate)

    def draw(self, rng: np.random.Generator, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        return rng.binomial(size.astype(int), rate)
