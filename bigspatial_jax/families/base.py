"""What the stages of a fit ask of any family, and what one with a sampled field must give."""

import abc
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpyro.distributions import Distribution

from bigspatial_jax.base.abilities import Ability
from bigspatial_jax.families.mixture import Mixture
from bigspatial_jax.families.options import FamilyOptions
from bigspatial_jax.families.predictive import SITES_AT_ONCE, Counts, Rates
from bigspatial_jax.io import columns
from bigspatial_jax.runtime.transforms import AnyArray

# For some sites, which are given by a slice: their predictive distribution.
Distributions = Iterator[tuple[slice, Any]]


class AbstractLikelihood(eqx.Module):
    """How a measurement arises from the predictor η. A `size` is a row's trials or exposure."""

    # Which of `FamilyOptions` it reads, and what it offers to other parts and needs of them.
    takes: ClassVar[tuple[str, ...]] = ()
    offers: ClassVar[Collection[Ability]] = ()
    needs: ClassVar[Sequence[Ability]] = ()

    @classmethod
    def chosen(cls, options: FamilyOptions) -> Self:
        """With the settings in these options."""
        return cls()

    def default_priors(self) -> dict[str, Distribution]:
        """A prior for each of its fields that is to be estimated. Their values are the start."""
        return {}

    def at(self, values: Mapping[str, Any]) -> Self:
        """With these values of the fields that are estimated."""
        names = list(self.default_priors())
        if not names:
            return self
        return eqx.tree_at(
            lambda m: [getattr(m, n) for n in names], self, [values[n] for n in names]
        )

    def has_nugget(self, size: Any, rows_a_site: float) -> bool:
        """Whether η has a nugget by default. A family's own parameter would stand for it."""
        return not self.default_priors()

    def modelled(self, series: pd.Series, values: np.ndarray) -> np.ndarray:
        """The responses as they are fitted."""
        return values

    @abc.abstractmethod
    def shown(self, response: np.ndarray, size: Any) -> np.ndarray:
        """Fitted responses, on the scale of the noise-free predictions."""

    @abc.abstractmethod
    def trend_prior(self, response: np.ndarray, size: Any) -> tuple[float, float, float]:
        """The prior mean and sd of η's level, and the sd of the effect of one sd of a covariate."""

    @abc.abstractmethod
    def distributions(self, predictor: Mixture, size: Any, latent: bool) -> Distributions:
        """Of new measurements, or of their `latent` means, given that of η."""

    def measured(self, rng: Any, predictor: np.ndarray, size: Any, latent: bool) -> np.ndarray:
        """The same for draws of η. By default, these include the noise."""
        return self.shown(predictor, size)


# On a link's scale, a flat prior would let a covariate that separates run away.
_LEVEL_WIDTH, _SLOPE_WIDTH = 10.0, 2.5


class AbstractFamily(AbstractLikelihood):
    """The mean count is size × rate(η). All methods work elementwise.

    `kernel` and `derivatives` are traced; the others run on the host. A "count" may be any
    measurement. In prediction, an estimated field has a row for each draw.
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
