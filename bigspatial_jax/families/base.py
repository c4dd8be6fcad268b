"""What the stages of a fit ask of any family, and what one with a sampled field must give."""

import abc
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpyro.distributions import Distribution
from scipy.special import roots_hermitenorm

from bigspatial_jax.base.abilities import Ability
from bigspatial_jax.families.mixture import Mixture
from bigspatial_jax.families.options import FamilyOptions, name_of
from bigspatial_jax.families.predictive import SITES_AT_ONCE, Counts, Rates
from bigspatial_jax.io import columns
from bigspatial_jax.runtime.transforms import AnyArray

# For some sites, which are given by a slice: their predictive distribution.
Distributions = Iterator[tuple[slice, Any]]
_NODES = 16


class AbstractLikelihood(eqx.Module):
    """How a measurement arises from the predictor η. A `size` is a row's trials or exposure."""

    # Which of `FamilyOptions` it reads, and what it offers to other parts and needs of them.
    takes: ClassVar[tuple[str, ...]] = ()
    offers: ClassVar[Collection[Ability]] = ()
    needs: ClassVar[Sequence[Ability]] = ()
    # Whether η has the response's units; and whether the nugget is the measurements' own noise.
    in_units: ClassVar[bool] = False
    noise_is_nugget: ClassVar[bool] = False
    # The open interval within which an estimated field must lie, if its sign does not say it all.
    limits: ClassVar[Mapping[str, tuple[float, float]]] = {}
    # If one response is made of several, each with its own field: their names.
    components: ClassVar[tuple[str, ...]] = ()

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

    def starts(self) -> dict[str, Any]:
        """The present values of the fields that are estimated."""
        return {name: getattr(self, name) for name in self.default_priors()}

    def scaled(self, variances: Sequence[float], means: Sequence[float]) -> Self:
        """For responses with these variances about their trends, and means, if it has units."""
        return self

    def member(self, response: int) -> Any:
        """The family of one of several responses, or components."""
        return self

    def is_sized(self, response: int) -> bool:
        """Whether the column of trials or exposures is that one's."""
        return True

    def divided(self, series: pd.Series, values: np.ndarray) -> np.ndarray:
        """A column for each of the `components` of some responses; NaN where it is not seen."""
        raise NotImplementedError

    def joined(self, parts: Sequence[Any]) -> Any:
        """The response's distribution, or its draws, from those of its `components`."""
        return parts[0]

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

    def expected(self, predictor: np.ndarray, nugget: np.ndarray) -> np.ndarray:
        """The mean response for a unit size, given η without its nugget."""
        nodes, weights = roots_hermitenorm(_NODES)
        means = (self.measured(None, predictor + z * np.sqrt(nugget), None, True) for z in nodes)
        return sum(w * each for w, each in zip(weights, means, strict=True)) / weights.sum()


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
    needs = (Ability.FIXED_PARAMETERS, Ability.NO_TAPER)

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
        """The chance of a count above the threshold. To score limits, there is one a site."""

    @abc.abstractmethod
    def draw(self, rng: np.random.Generator, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Counts."""

    def tilt(self, predictor: AnyArray, count: AnyArray, size: AnyArray) -> Array:
        """The kernel, less its `normalizer`."""
        return self.kernel(predictor, count, size)

    def normalizer(self, count: AnyArray, size: AnyArray) -> Array:
        """Any costly part of the kernel that does not depend on η."""
        return jnp.zeros(jnp.shape(count))

    def precision(self, size: AnyArray) -> Any:
        """A factor by which the estimated fields scale the kernel's curvature."""
        return 1.0

    def log_tail(self, predictor: AnyArray, limit: AnyArray, size: AnyArray, side: int) -> Array:
        """The log-probability of at least the limit if `side` is 1, or of at most it if −1."""
        raise NotImplementedError

    @classmethod
    def takes_limits(cls) -> bool:
        """Whether it has a `log_tail`."""
        return cls.log_tail is not AbstractFamily.log_tail

    @classmethod
    def has_log_link(cls) -> bool:
        """Whether the rate is exp(η), so that its moments have a closed form."""
        return cls.rate is AbstractLogLinked.rate

    def faults(self, count: Any, size: Any, rates: Any, nugget: Any) -> Iterator[str]:
        """What the counts say against this family, given draws of their rates and of the nugget."""
        yield from ()

    def derivatives(
        self, predictor: AnyArray, count: AnyArray, size: AnyArray
    ) -> tuple[Array, Array]:
        """The kernel's slope in η, and minus its curvature."""
        return slope_and_curvature(lambda at: self.tilt(at, count, size), predictor)

    @property
    def named(self) -> str:
        """As messages call it."""
        return name_of(type(self))

    def require_sizes(self, series: pd.Series, size: np.ndarray) -> None:
        """Refuse sizes that it cannot have."""
        columns.refuse_rows(series, size <= 0, "is not a positive exposure")

    def require_support(self, series: pd.Series, count: Any, size: Any, named: str | None) -> None:
        """Refuse responses that it cannot have. The sizes are from the column `named`, if any."""
        name = self.named
        if self.whole:
            advice = f"Family {name} needs whole numbers from 0 up, not rates or proportions."
            advice += f" {suited_family(count)}"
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


class AbstractLogLinked(AbstractFamily):
    """The rate is exp(η)."""

    def rate(self, predictor: np.ndarray) -> np.ndarray:
        return np.exp(predictor)

    def link(self, rate: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(rate, 0.0))


def slope_and_curvature(function: Callable[[Any], Array], at: AnyArray) -> tuple[Array, Array]:
    """Of an elementwise function: its derivative, and minus its second where that is positive."""
    first, second = jax.jvp(jax.grad(lambda x: function(x).sum()), (at,), (jnp.ones_like(at),))
    return first, jnp.maximum(-second, 0.0)


def suited_family(values: np.ndarray) -> str:
    """A sentence that names a family whose support holds all these."""
    if values.min() < 0:
        names = "gaussian or student-t"
    elif not np.any(values % 1):
        names = "binomial" if values.max() == 1 else "poisson or negative-binomial"
    elif values.max() == 1:
        names = "beta, with any 0 or 1 written as a limit, such as >0.995"
    elif values.min() == 0:
        names = "tweedie or hurdle-gamma"
    else:
        names = "beta" if values.max() < 1 else "gamma"
    return f"These values would suit family {names}."


def family_named(name: str, link: str | None) -> AbstractFamily | None:
    """None for the Gaussian, whose latent effects are integrated out."""
    family = FamilyOptions(name, link=link).likelihood()
    return family if isinstance(family, AbstractFamily) else None
