"""Families in the response's own units: Gaussian noise beside other families, or with limits."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array
from numpyro.distributions import Distribution
from scipy import special

from bigspatial_jax.families.base import (
    Distributions,
)
from bigspatial_jax.families.dispersed import AbstractDispersed
from bigspatial_jax.families.gaussian import Gaussian
from bigspatial_jax.families.mixture import Mixture
from bigspatial_jax.families.options import FamilyOptions
from bigspatial_jax.runtime.transforms import AnyArray

# The trend's prior sd, in sds of the response. Under a flat one, a wholly censored level runs away.
_WIDTH = 10.0


class AbstractIdentity(AbstractDispersed):
    """The mean is η itself."""

    takes: ClassVar[tuple[str, ...]] = ()
    in_units = True

    def supported(self, count: np.ndarray) -> np.ndarray:
        return np.isfinite(count)

    def rate(self, predictor: np.ndarray) -> np.ndarray:
        return predictor

    def link(self, rate: np.ndarray) -> np.ndarray:
        return rate

    def trend_prior(self, response: np.ndarray, size: Any) -> tuple[float, float, float]:
        return response.mean(), _WIDTH * response.std(), _WIDTH * response.std()


class AbstractNormal(AbstractIdentity):
    """Gaussian noise, whose variance is one over the `precision`."""

    def tilt(self, predictor: AnyArray, count: AnyArray, size: AnyArray) -> Array:
        return -0.5 * self.precision(size) * jnp.square(count - predictor)

    def normalizer(self, count: AnyArray, size: AnyArray) -> Array:
        return 0.5 * jnp.log(self.precision(size) / (2 * np.pi)) + jnp.zeros_like(count)

    def log_tail(self, predictor: AnyArray, limit: AnyArray, size: AnyArray, side: int) -> Array:
        return jax.scipy.special.log_ndtr(
            side * (predictor - limit) * jnp.sqrt(self.precision(size))
        )

    def variance(self, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.zeros_like(rate) + 1 / self.precision(size)

    def above(self, threshold: float, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        return special.ndtr((rate - threshold) * np.sqrt(self.precision(size)))

    def draw(self, rng: np.random.Generator, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        return rng.normal(rate, np.sqrt(1 / self.precision(size)))


class Normal(AbstractNormal):
    """One of several responses that differ in family. `typical` is its variance about its trend."""

    noise_variance: Any = 0.25
    typical: float = eqx.field(static=True, default=1.0)

    def scaled(self, variances: Sequence[float], means: Sequence[float]) -> Self:
        return type(self)(variances[0] / 4, variances[0])

    def default_priors(self) -> dict[str, Distribution]:
        return {"noise_variance": dist.Gamma(0.5, 0.5 / self.typical)}

    def precision(self, size: AnyArray) -> Any:
        return 1 / self.noise_variance

    def distributions(self, predictor: Mixture, size: Any, latent: bool) -> Distributions:
        noise = 0.0 if latent else self.noise_variance
        yield slice(None), Mixture(predictor.means, predictor.variances + noise)


class Censored(AbstractNormal):
    """The Gaussian family, some of whose rows are only limits. A row's size is its nugget."""

    takes, noise_is_nugget = ("transform",), True

    plain: Gaussian

    @classmethod
    def chosen(cls, options: FamilyOptions) -> Self:
        return cls(Gaussian.chosen(options))

    def precision(self, size: AnyArray) -> Any:
        return 1 / size

    def modelled(self, series: pd.Series, values: np.ndarray) -> np.ndarray:
        return self.plain.modelled(series, values)

    def shown(self, response: np.ndarray, size: Any) -> np.ndarray:
        return self.plain.shown(response, size)

    def distributions(self, predictor: Mixture, size: Any, latent: bool) -> Distributions:
        return self.plain.distributions(predictor, size, latent)

    def measured(self, rng: Any, predictor: np.ndarray, size: Any, latent: bool) -> np.ndarray:
        return self.plain.measured(rng, predictor, size, latent)
