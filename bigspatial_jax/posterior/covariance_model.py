"""The link between named parameters and a covariance."""

import abc
from collections.abc import Collection, Iterable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int
from numpyro.distributions import Distribution

from bigspatial_jax.base.abilities import Ability, all_but
from bigspatial_jax.covariance.base import AbstractCovariance
from bigspatial_jax.covariance.fields import AbstractField, ConstantField
from bigspatial_jax.covariance.nonstationary import NonstationaryMatern
from bigspatial_jax.data.observations import Observations, Scales
from bigspatial_jax.posterior.draws import Draws
from bigspatial_jax.posterior.parameters import Values
from bigspatial_jax.posterior.trend import Trend

Labels = tuple[tuple[str, ...], ...]


# The name and the number of functions at each level of a basis.
LevelSizes = tuple[tuple[str, int], ...]


def level_numbers(levels: Iterable[tuple[str, int]]) -> Int[np.ndarray, " size"]:
    """The level of each function of a basis."""
    sizes = [size for _, size in levels]
    return np.repeat(np.arange(len(sizes)), sizes)


class Shrunk(NamedTuple):
    """Standard normal `weights` that are only ever used as weights[..., j] · spread[level[j]].

    `symmetric` ones give the same covariance when their rows are flipped or turned.
    """

    weights: str
    spread: str
    level: Int[np.ndarray, " size"]
    symmetric: bool = False


class Factored(NamedTuple):
    """The names of a matrix's `variances` and `correlations`.

    `slopes` says that the data know each entry's regression on the earlier ones, as they do not
    for a matrix that may vanish.
    """

    variances: str
    correlations: str
    slopes: bool


class AbstractCovarianceModel(eqx.Module):
    """A family of covariances: its parameters, their default priors, and how to report them.

    Only `default_priors` and `build` must be written. Every model also has a `nugget`.
    """

    # Of a researcher's own model: what it offers to the other parts of a fit, and needs of them.
    offers: ClassVar[Collection[Ability]] = all_but(Ability.STATIONARY, Ability.COPIES)
    needs: ClassVar[Sequence[Ability]] = ()

    @abc.abstractmethod
    def default_priors(self, scales: Scales) -> dict[str, Distribution]:
        """A prior for every parameter; it also sets the parameter's shape."""

    def guesses(self, scales: Scales) -> list[dict[str, np.ndarray]]:
        """Values from which to look for the mode; the best is used."""
        return scale_guesses(scales)

    @abc.abstractmethod
    def build(self, values: Values) -> AbstractCovariance:
        """The covariance at these values."""

    def describe(self) -> str:
        """A few words for a summary."""
        return type(self).__name__

    def nugget(self, values: Values) -> AbstractField:
        """The variance of the noise at each site."""
        return ConstantField(values["nugget"])

    def with_nugget(self, values: Values) -> tuple[AbstractCovariance, AbstractField]:
        """The covariance and the nugget, for a model in which they share some work."""
        return self.build(values), self.nugget(values)

    def fields(self, values: Values) -> dict[str, AbstractField]:
        """The nugget and, if the covariance is a nonstationary Matérn, its own fields."""
        covariance, found = self.build(values), {"nugget": self.nugget(values)}
        if isinstance(covariance, NonstationaryMatern):
            found |= {"variance": covariance.variance, "kernel": covariance.kernel}
            if covariance.smoothness is not None:
                found["smoothness"] = covariance.smoothness
        return found

    def shrunk(self) -> list[Shrunk]:
        """The parameters that are shrunk by another, which inference needs to know."""
        return []

    def factored(self) -> list[Factored]:
        """The parameters that make up a covariance matrix, which a sampler may move as one."""
        return []

    def aligned(self, parameters: Sequence[Values]) -> list[Values]:
        """Draws with the same covariances, whose `fields` can be compared with each other."""
        return list(parameters)

    def report(self, draws: Draws) -> Draws:
        """The draws as a user should read them."""
        return draws

    def labels(self, name: str) -> Labels:
        """Names for the entries along each axis of a reported parameter, if it has any."""
        return ()

    def metric(self, values: Values) -> Float[np.ndarray, "k d"] | None:
        """A map of the sites under which this covariance is isotropic, if there is one."""
        return None

    def axis_lengths(self) -> Float[np.ndarray, " d"] | None:
        """If the axes of the positions have no scale in common, a typical length along each.

        Neighbours are first chosen in those units, and the mode is sought from several starts.
        """
        return None

    def views(self, metric: np.ndarray, sites: np.ndarray) -> list[np.ndarray]:
        """The metrics by which neighbours are chosen, given the usual one. The first makes blocks.

        A sum of unlike fields has one for each: no single measure of nearness serves them all.
        """
        return [metric]

    def smooth(self) -> bool:
        """Whether the field may be differentiable, whatever the options say."""
        return False

    def in_ranges(self, values: Values, dimension: int) -> Float[Array, "d d"] | None:
        """A map of the positions under which the range is typically one, if there is one."""
        return None

    def by_site(self, name: str, value: Array) -> AbstractField:
        """Where a parameter has an entry for each of some regions, that of each site's region."""
        return ConstantField(value)

    def settable(self, names: Collection[str]) -> list[str]:
        """Given the parameters' names, the others that a user may fix or give a prior."""
        return []

    def certain(self) -> Collection[str]:
        """The reported names that the data may leave certain, and so with nothing to converge."""
        return ()

    def probed(self) -> Collection[str]:
        """Which of the local variance, range and nugget must converge at fixed sites."""
        return ()

    def read(self, sites: Float[np.ndarray, "n e"]) -> Float[np.ndarray, "n read"]:
        """As much of some sites as `build`, `nugget` and `fields` see."""
        return sites

    def tabulated(self, sites: Float[Array, "n e"]) -> tuple[Any, Array] | None:
        """For a stand-in in float32, if that pays: a model for these sites, and its own sites."""
        return None

    def require_knots(self, knots: np.ndarray, data: Observations, trend: Trend) -> None:
        """Refuse knots that do not suit this model."""

    def density(self) -> Any:
        """The class of its Gaussian posterior density, if that is not `GaussianModel`."""
        return None


def _left_within(names: str) -> list[Any]:
    def method(name: str) -> Any:
        return lambda self, *given: getattr(self.within, name)(*given)

    return [method(name) for name in names.split()]


class AbstractWrapper(AbstractCovarianceModel):
    """A model that extends the one `within` it, and leaves to that what it does not change.

    The exceptions are `build`, `with_nugget`, `fields`, `metric` and `tabulated`. They depend on
    the covariance that the wrapper itself makes, and on the entries that it adds to a site.
    """

    within: eqx.AbstractVar[AbstractCovarianceModel]

    shrunk, aligned, report, labels, certain = _left_within("shrunk aligned report labels certain")
    nugget, by_site, in_ranges, settable = _left_within("nugget by_site in_ranges settable")
    read, require_knots, density, probed = _left_within("read require_knots density probed")
    axis_lengths, views, factored, smooth = _left_within("axis_lengths views factored smooth")
    default_priors, guesses, describe = _left_within("default_priors guesses describe")


def scale_guesses(scales: Scales) -> list[dict[str, np.ndarray]]:
    """Long, middling and short ranges, each with little and with much noise."""
    shares = [(1 - noise, noise, length) for length in (0.2, 0.04, 0.008) for noise in (0.05, 0.5)]
    values = np.array(shares) * [scales.variance, scales.variance, scales.diameter]
    return [{"variance": v[0, ...], "nugget": v[1, ...], "range": v[2, ...]} for v in values]


def axial_difference(degrees: np.ndarray) -> np.ndarray:
    """A difference between two axes, as one from −90° to 90°."""
    return (degrees + 90) % 180 - 90


def wrap_axes(degrees: np.ndarray) -> np.ndarray:
    """Directions modulo 180°, cut opposite their mean to keep a posterior in one piece."""
    centre = np.angle(np.mean(np.exp(2j * np.radians(degrees)), axis=(0, 1)), deg=True) / 2 % 180
    return centre + axial_difference(degrees - centre)
