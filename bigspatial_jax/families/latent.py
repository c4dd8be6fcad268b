"""Families whose predictor η must be sampled, since it cannot be integrated out."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from bigspatial_jax.base.abilities import Ability
from bigspatial_jax.families.base import AbstractLikelihood, Distributions
from bigspatial_jax.families.mixture import Mixture
from bigspatial_jax.families.options import FamilyOptions
from bigspatial_jax.families.predictive import SITES_AT_ONCE, Counts, Rates
from bigspatial_jax.io import columns
from bigspatial_jax.runtime.transforms import AnyArray

# On a link's scale, a flat prior would let a covariate that separates run away.
_LEVEL_WIDTH, _SLOPE_WIDTH = 10.0, 2.5


class AbstractFamily(AbstractLikelihood):
    """The mean count is size × rate(η). All methods work elementwise, and but two on the host.

    A "count" may be any measurement. In prediction, an estimated field has a row for each draw.
    """

    # Whether its values are whole numbers from zero up.
    whole: ClassVar[bool] = False
    takes: ClassVar[tuple[str, ...]] = ("trials", "exposure")
    needs = (Ability.CHAINS, Ability.FEW_PARAMETERS, Ability.NO_TAPER)

    @abc.abstractmethod
    def kernel(self, predictor: AnyArray, count: AnyArray, size: AnyArray) -> Array:
        """The part of the log-probability that depends on η, or on an estimated field."""

    @abc.abstractmethod
    def log_constant(self, count: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The rest of it."""

    @abc.abstractmethod
    def rate(self, predictor: np.ndarray) -> np.ndarray:
        """The inverse of the link."""

    @abc.abstractmethod
    def link(self, rate: np.ndarray) -> np.ndarray:
        """η for a rate; infinite for a rate at or beyond its limits."""

    @abc.abstractmethod
    def empirical(self, count: np.ndarray, size: np.ndarray) -> np.ndarray:
        """A finite η that nearly explains each count."""

    @abc.abstractmethod
    def variance(self, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Of a count."""

    @abc.abstractmethod
    def above(self, threshold: float, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The chance of a count above the threshold."""

    @abc.abstractmethod
    def draw(self, rng: np.random.Generator, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Counts."""

    def derivatives(
        self, predictor: AnyArray, count: AnyArray, size: AnyArray
    ) -> tuple[Array, Array]:
        """The kernel's slope in η, and minus its curvature."""
        slope = jax.grad(lambda at: self.kernel(at, count, size).sum())
        first, second = jax.jvp(slope, (predictor,), (jnp.ones_like(predictor),))
        return first, jnp.maximum(-second, 0.0)

    def require_sizes(self, series: pd.Series, size: np.ndarray) -> None:
        """Refuse sizes that it cannot have."""
        columns.refuse_rows(series, size <= 0, "is not a positive exposure")

    def require_support(self, series: pd.Series, count: Any, size: Any, named: str | None) -> None:
        """Refuse responses that it cannot have. The sizes are from the column `named`, if any."""
        name = type(self).__name__.lower()
        if self.whole:
            advice = f"Family {name} needs whole numbers from 0 up, not rates or proportions."
            columns.refuse_rows(series, (count < 0) | (count % 1 != 0), "is not a count", advice)
        with np.errstate(all="ignore"):
            near = self.empirical(count, size)
            density = np.asarray(self.kernel(near, count, size)) + self.log_constant(count, size)
        columns.refuse_rows(series, ~np.isfinite(density), f"cannot come from family {name}")

    def shown(self, response: np.ndarray, size: Any) -> np.ndarray:
        return response / np.where(size > 0, size, 1.0)

    def trend_prior(self, response: np.ndarray, size: Any) -> tuple[float, float, float]:
        return float(self.empirical(response.sum(), size.sum())), _LEVEL_WIDTH, _SLOPE_WIDTH

    def distributions(self, predictor: Mixture, size: Any, latent: bool) -> Distributions:
        for start in range(0, len(size), SITES_AT_ONCE):
            some = slice(start, start + SITES_AT_ONCE)
            rates = Rates(Mixture(*(part[:, some] for part in predictor)), self)
            yield some, rates if latent else Counts(rates, size[some])

    def measured(self, rng: Any, predictor: np.ndarray, size: Any, latent: bool) -> np.ndarray:
        return self.rate(predictor) if latent else self.draw(rng, self.rate(predictor), size)


def family_named(name: str, link: str | None) -> AbstractFamily | None:
    """None for the Gaussian, whose latent effects are integrated out."""
    family = FamilyOptions(name, link=link).likelihood()
    return family if isinstance(family, AbstractFamily) else None
