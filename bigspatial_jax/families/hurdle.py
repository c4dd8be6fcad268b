"""Whether there is any, and if so how much: each with its own field and coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
import pandas as pd

from bigspatial_jax.families.base import AbstractFamily, suited_family
from bigspatial_jax.families.binomial import Binomial
from bigspatial_jax.families.gamma import Gamma
from bigspatial_jax.families.lognormal import LogNormal
from bigspatial_jax.families.mixture import PerSite
from bigspatial_jax.families.options import FamilyOptions
from bigspatial_jax.families.predictive import Counts, Rates
from bigspatial_jax.families.several import AbstractSeveral
from bigspatial_jax.io import columns

_SIMULATED = 1000


def _product_sd(first: Any, second: Any) -> PerSite:
    (a, u), (b, v) = ((each.mean(), each.sd() ** 2) for each in (first, second))
    return np.sqrt(u * v + u * b**2 + v * a**2)


@dataclass(frozen=True)
class Hurdled:
    """A new measurement: the `amount` if it is `present`, and otherwise zero."""

    present: Counts
    amount: Counts

    def mean(self) -> PerSite:
        return self.present.mean() * self.amount.mean()

    def sd(self) -> PerSite:
        return _product_sd(self.present, self.amount)

    def quantile(self, probability: float) -> PerSite:
        within = 1 - (1 - probability) / np.maximum(self.present.mean(), 1e-300)
        return np.where(within > 0, self.amount.quantile(np.maximum(within, 0.0)), 0.0)

    def exceedance(self, threshold: float | PerSite) -> PerSite:
        above = self.amount.exceedance(threshold) if np.any(threshold > 0) else self.amount.size > 0
        return np.where(threshold < 0, 1.0, self.present.mean() * above)

    def crps(self, observed: PerSite) -> PerSite:
        p, spread = self.present.mean(), self.amount.half_spread()
        error = (1 - p) * observed + p * (self.amount.crps(observed) + spread)
        return error - p * (1 - p) * (self.amount.crps(0 * observed) + spread) - p**2 * spread

    def log_score(self, observed: PerSite) -> PerSite:
        amount = self.amount.log_score(np.where(observed > 0, observed, 1.0))
        return self.present.log_score(1.0 * (observed > 0)) + np.where(observed > 0, amount, 0.0)


@dataclass(frozen=True)
class HurdledRates:
    """The expected measurement: the chance of any, times the mean of an amount."""

    present: Rates
    amount: Rates

    def mean(self) -> PerSite:
        return self.present.mean() * self.amount.mean()

    def sd(self) -> PerSite:
        return _product_sd(self.present, self.amount)

    @cached_property
    def _simulated(self) -> np.ndarray:
        chances, amounts = (each.spread(_SIMULATED) for each in (self.present, self.amount))
        return chances * amounts[np.random.default_rng(0).permutation(len(amounts))]

    def quantile(self, probability: float) -> PerSite:
        return np.quantile(self._simulated, probability, axis=0)

    def exceedance(self, threshold: float) -> PerSite:
        return np.mean(self._simulated > threshold, axis=0)


class AbstractHurdle(AbstractSeveral):
    """The two fields are independent."""

    takes, components = ("link", "exposure"), ("presence", "amount")
    amounts: eqx.AbstractClassVar[type[AbstractFamily]]

    members: tuple[AbstractFamily, ...]
    labels: tuple[str, ...] = eqx.field(static=True, default=("", ""))
    sized: tuple[bool, ...] = eqx.field(static=True, default=(False, True))

    @classmethod
    def chosen(cls, options: FamilyOptions) -> Self:
        return cls((Binomial.chosen(options), cls.amounts()))

    def divided(self, series: pd.Series, values: np.ndarray) -> np.ndarray:
        columns.refuse_rows(series, values < 0, "is negative", suited_family(values))
        return np.c_[values > 0, np.where(values > 0, values, np.nan)]

    def joined(self, parts: Sequence[Any]) -> Any:
        if isinstance(parts[0], np.ndarray):
            return parts[0] * parts[1]
        return Hurdled(*parts) if isinstance(parts[0], Counts) else HurdledRates(*parts)


class HurdleGamma(AbstractHurdle):
    """The amounts are gamma."""

    amounts: ClassVar[type[AbstractFamily]] = Gamma


class HurdleLognormal(AbstractHurdle):
    """The amounts are lognormal."""

    amounts: ClassVar[type[AbstractFamily]] = LogNormal
