"""Stationary, isotropic covariances, valid in any dimension and chordally on the sphere."""

import math
import numbers
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from bigspatial_jax.covariance import bessel
from bigspatial_jax.covariance.base import (
    AbstractCovariance,
    Site,
    Value,
    require_positive,
    safe_root,
    squared_distance,
)


class _AbstractStationary(AbstractCovariance):
    variance: ArrayLike = 1.0
    range: ArrayLike = 1.0

    def __check_init__(self) -> None:
        require_positive("variance", self.variance)
        require_positive("range", self.range)

    def localize(self, site: Site) -> Site:
        return site / self.range


class MaternCorrelation(AbstractCovariance):
    """2^(1−ν)/Γ(ν) · x^ν K_ν(x), with x = √(2ν) · distance.

    A smoothness ν given as the plain number 0.5, 1.5 or 2.5 selects a closed form and is then
    part of the module's structure, not a leaf. Any other number up to 20, and any JAX array, is
    a differentiable leaf.
    """

    closed_form: float | None = eqx.field(static=True)
    smoothness: ArrayLike | None
    table: bessel.Table | None = eqx.field(repr=False)

    def __init__(self, smoothness: ArrayLike) -> None:
        require_positive("smoothness", smoothness, bessel.MAX_SMOOTHNESS)
        closed = isinstance(smoothness, numbers.Real) and smoothness in (0.5, 1.5, 2.5)
        self.closed_form = float(smoothness) if closed else None  # type: ignore[arg-type]
        self.smoothness = None if closed else smoothness
        self.table = None

    def precompute(self) -> Self:
        if self.smoothness is None:
            return self
        table = bessel.tabulate(jnp.squeeze(self.smoothness))
        return eqx.tree_at(lambda m: m.table, self, table, is_leaf=lambda node: node is None)

    def pair(self, a: Site, b: Site) -> Value:
        return self.at(squared_distance(a, b))

    def at(self, squared: Value) -> Value:
        """The correlation at a squared distance."""
        if self.closed_form is None:
            smoothness = jnp.asarray(self.smoothness, dtype=float).squeeze()
            table = bessel.tabulate(smoothness) if self.table is None else self.table
            return bessel.correlation(table, smoothness, 2 * smoothness * squared)
        if self.closed_form == 0.5:
            return jnp.exp(-safe_root(squared))
        x = math.sqrt(2 * self.closed_form) * safe_root(squared)
        polynomial = 1 + x if self.closed_form == 1.5 else 1 + x + x * x / 3
        return polynomial * jnp.exp(-x)


class Matern(_AbstractStationary):
    """variance · 2^(1−ν)/Γ(ν) · x^ν K_ν(x), with x = √(2ν) · distance / range.

    See `MaternCorrelation` for when the smoothness ν is a leaf.
    """

    _correlation: MaternCorrelation = eqx.field(kw_only=True)

    def __init__(
        self, variance: ArrayLike = 1.0, range: ArrayLike = 1.0, smoothness: ArrayLike = 0.5
    ) -> None:
        self.variance = variance
        self.range = range
        self._correlation = MaternCorrelation(smoothness)

    @property
    def smoothness(self) -> ArrayLike | None:
        """ν."""
        return self._correlation.closed_form or self._correlation.smoothness

    def pair(self, a: Site, b: Site) -> Value:
        return self._correlation.pair(a, b) * jnp.squeeze(self.variance)


class SquaredExponential(_AbstractStationary):
    """variance · exp(−½ (distance / range)²), the Matérn's limit of infinite smoothness."""

    def pair(self, a: Site, b: Site) -> Value:
        return jnp.exp(-0.5 * squared_distance(a, b)) * jnp.squeeze(self.variance)


class PoweredExponential(_AbstractStationary):
    """variance · exp(−(distance / range)^power), for 0 < power ≤ 2."""

    power: ArrayLike = 1.0

    def __check_init__(self) -> None:
        require_positive("power", self.power, 2.0)

    def pair(self, a: Site, b: Site) -> Value:
        squared = squared_distance(a, b)
        same = squared == 0
        powered = jnp.exp(0.5 * jnp.squeeze(self.power) * jnp.log(jnp.where(same, 1.0, squared)))
        return jnp.where(same, 1.0, jnp.exp(-powered)) * jnp.squeeze(self.variance)


def kanter(t: Value) -> Value:
    """Kanter's correlation at t = distance / length: zero from 1 on, valid in three dimensions."""
    inside = (1 - t) * jnp.sinc(2 * t) + t * jnp.sinc(t) ** 2
    return jnp.where(t < 1, inside, 0.0)
