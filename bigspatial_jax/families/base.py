"""What the stages of a fit ask of any family."""

import abc
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
import pandas as pd
from numpyro.distributions import Distribution

from bigspatial_jax.base.abilities import Ability
from bigspatial_jax.families.mixture import Mixture
from bigspatial_jax.families.options import FamilyOptions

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
