"""The log-likelihood of all the rows given their predictors, whatever their families and limits."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bigspatial_jax.data.observations import Observations
from bigspatial_jax.families.base import AbstractLikelihood, slope_and_curvature
from bigspatial_jax.posterior.parameters import Values

ByRow = Float[Array, "*nodes rows"]


class Measurements(eqx.Module):
    """The rows in `order` fall into `parts`: a response's number, a side of limits, a length."""

    family: AbstractLikelihood
    count: Float[Array, " rows"]
    size: Float[Array, " rows"]
    order: Int[Array, " rows"] | None
    places: Int[Array, " rows"] | None
    parts: tuple[tuple[int, int, int], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, family: AbstractLikelihood, data: Observations) -> Self:
        """With the family's estimated fields at their starts."""
        kinds = 3 * data.rows.response_of + 1 + (0 if data.sides is None else data.sides)
        order, (seen, lengths) = (
            np.argsort(kinds, kind="stable"),
            np.unique(kinds, return_counts=True),
        )
        parts = tuple(
            (int(k // 3), int(k % 3 - 1), int(n)) for k, n in zip(seen, lengths, strict=True)
        )
        shuffles: Any = (
            [None] * 2
            if np.all(np.diff(kinds) >= 0)
            else map(jnp.asarray, (order, np.argsort(order)))
        )
        forth, back = shuffles
        return cls(
            family, jnp.asarray(data.response), jnp.asarray(data.rows.size), forth, back, parts
        )

    def at(self, own: Values, noise: Array | None) -> Self:
        """With these values of those fields, and any `noise` variances for sizes."""
        size = self.size if noise is None else noise
        return type(self)(
            self.family.at(own), self.count, size, self.order, self.places, self.parts
        )

    def _by_part(self, function: Callable[..., Any], *by_row: Any) -> Any:
        """`function(family, side, count, size, *by_row)` of each part, which gives a tuple."""
        arrays = [self.count, self.size, *by_row]
        if self.order is not None:
            arrays = [each[..., self.order] for each in arrays]
        ends, found = np.cumsum([length for *_, length in self.parts]), []
        for (response, side, length), end in zip(self.parts, ends, strict=True):
            own = [each[..., end - length : end] for each in arrays]
            found.append(function(self.family.member(response), side, *own))
        joined = [jnp.concatenate(each, axis=-1) for each in zip(*found, strict=True)]
        return joined if self.places is None else [each[..., self.places] for each in joined]

    def tilt(self, predictor: ByRow) -> ByRow:
        """The part of each row's log-likelihood that depends on η."""

        def one(family: Any, side: int, count: Array, size: Array, at: Array) -> tuple[Array]:
            return (
                family.log_tail(at, count, size, side) if side else family.tilt(at, count, size),
            )

        return self._by_part(one, predictor)[0]

    def normalizer(self) -> Float[Array, ""]:
        """The sum of the rest, but for constants."""

        def one(family: Any, side: int, count: Array, size: Array) -> tuple[Array]:
            return (jnp.zeros(len(count)) if side else family.normalizer(count, size),)

        return self._by_part(one)[0].sum()

    def derivatives(self, predictor: ByRow) -> tuple[ByRow, ByRow]:
        """The slope in η, and minus the curvature."""

        def one(family: Any, side: int, count: Array, size: Array, at: Array) -> Any:
            if side:
                return slope_and_curvature(lambda x: family.log_tail(x, count, size, side), at)
            return family.derivatives(at, count, size)

        return tuple(self._by_part(one, predictor))

    def precision(self) -> Float[Array, " rows"]:
        """How the family's parameters scale each row's curvature."""

        def one(family: Any, side: int, count: Array, size: Array) -> tuple[Array]:
            return (jnp.ones(len(count)) * (1.0 if side else family.precision(size)),)

        return self._by_part(one)[0]

    def empirical(self) -> Float[np.ndarray, " rows"]:
        """On the host: a predictor that nearly explains each row."""

        def one(family: Any, _: int, count: Array, size: Array) -> tuple[np.ndarray]:
            return (family.empirical(np.asarray(count), np.asarray(size)),)

        return np.asarray(self._by_part(one)[0])
