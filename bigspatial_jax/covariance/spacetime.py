"""Covariances in space and time. A site's last entry is its time."""

import numbers

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.covariance.base import (
    AbstractCovariance,
    Local,
    Site,
    Summand,
    Value,
    require_positive,
    squared_distance,
)
from bigspatial_jax.covariance.stationary import MaternCorrelation


class Separable(AbstractCovariance):
    """space(s, s′) · time(t, t′)."""

    space: AbstractCovariance
    time: AbstractCovariance

    def localize(self, site: Site) -> Local:
        return self.space.localize(site[:-1]), self.time.localize(site[-1:])

    def pair(self, a: Local, b: Local) -> Value:
        return self.space.pair(a[0], b[0]) * self.time.pair(a[1], b[1])

    def summands(self, sites: Float[Array, "n d"]) -> list[Summand]:
        found = []
        for in_time in self.time.summands(sites[:, -1:]):
            for term in self.space.summands(sites[:, :-1]):
                # A term that reads no time is one field in space, which lasts.
                if in_time.columns:
                    term = term._replace(
                        covariance=Separable(term.covariance, in_time.covariance),
                        columns=(*term.columns, sites.shape[1] - 1),
                    )
                found.append(term.scaled(in_time.weights))
        return found


class Gneiting(AbstractCovariance):
    """variance · ψ^(−1 − βd/2) · M(distance / (range · ψ^(β/2))), for ψ = 1 + |lag| / time_range.

    M is the Matérn correlation and d the dimension of space (Gneiting 2002, equation 16). With an
    `interaction` β of 0 it is separable. Up to 1, large patterns outlast small ones ever more.
    """

    variance: ArrayLike
    range: ArrayLike
    time_range: ArrayLike
    interaction: ArrayLike
    _correlation: MaternCorrelation

    def __init__(
        self,
        variance: ArrayLike = 1.0,
        range: ArrayLike = 1.0,
        time_range: ArrayLike = 1.0,
        interaction: ArrayLike = 0.5,
        smoothness: ArrayLike = 0.5,
    ) -> None:
        for name, value in (("variance", variance), ("range", range), ("time_range", time_range)):
            require_positive(name, value)
        if isinstance(interaction, numbers.Real) and not 0 <= float(interaction) <= 1:
            raise InputError(f"interaction must be from 0 to 1, not {interaction}.")
        self.variance, self.range, self.time_range = variance, range, time_range
        self.interaction = interaction
        self._correlation = MaternCorrelation(smoothness)

    def localize(self, site: Site) -> Local:
        return site[:-1] / self.range, site[-1] / self.time_range

    def pair(self, a: Local, b: Local) -> Value:
        psi = 1 + jnp.abs(a[1] - b[1])
        root = jnp.exp(-0.5 * self.interaction * jnp.log(psi))
        correlation = self._correlation.at(squared_distance(a[0], b[0]) * root**2)
        return correlation * root ** len(a[0]) / psi * self.variance
