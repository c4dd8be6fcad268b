"""The link between named parameters and a covariance."""

import abc
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int
from numpyro.distributions import Distribution

from bigspatial_jax.covariance.base import AbstractCovariance
from bigspatial_jax.covariance.fields import AbstractField, ConstantField
from bigspatial_jax.covariance.nonstationary import NonstationaryMatern
from bigspatial_jax.models.draws import Draws
from bigspatial_jax.models.parameters import Values
from bigspatial_jax.models.priors import Scales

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


class AbstractCovarianceModel(eqx.Module):
    """A family of covariances: its parameters, their default priors, and how to report them."""

    @abc.abstractmethod
    def default_priors(self, scales: Scales) -> dict[str, Distribution]:
        """A prior for every parameter; it also sets the parameter's shape."""

    @abc.abstractmethod
    def guesses(self, scales: Scales) -> list[dict[str, np.ndarray]]:
        """Values from which to look for the mode; the best is used."""

    @abc.abstractmethod
    def build(self, values: Values) -> AbstractCovariance:
        """The covariance at these values."""

    @abc.abstractmethod
    def describe(self) -> str:
        """A few words for a summary."""

    def nugget(self, values: Values) -> AbstractField:
        """The variance of the noise at each site."""
        return ConstantField(values["nugget"])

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


def scale_guesses(scales: Scales) -> list[dict[str, np.ndarray]]:
    """Long, middling and short ranges, each with little and with much noise."""
    return [
        {
            "variance": np.asarray((1 - share) * scales.variance),
            "nugget": np.asarray(share * scales.variance),
            "range": np.asarray(fraction * scales.diameter),
        }
        for fraction in (0.2, 0.04, 0.008)
        for share in (0.05, 0.5)
    ]


def axial_difference(degrees: np.ndarray) -> np.ndarray:
    """A difference between two axes, as one from −90° to 90°."""
    return (degrees + 90) % 180 - 90


def wrap_axes(degrees: np.ndarray) -> np.ndarray:
    """Directions modulo 180°, cut opposite their mean to keep a posterior in one piece."""
    centre = np.angle(np.mean(np.exp(2j * np.radians(degrees)), axis=(0, 1)), deg=True) / 2 % 180
    return centre + axial_difference(degrees - centre)
