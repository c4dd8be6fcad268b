"""The bends of a penalised cubic spline. Its straight part is an ordinary slope."""

import dataclasses
from typing import Self

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.terms.base import AbstractTerm, parameter_name
from bigspatial_jax.terms.linear import Linear
from bigspatial_jax.terms.warp import Warp

_KNOTS, _FEWEST = 12, 4
# Two values are one if they differ by no more than single precision would make them.
_ROUNDING = 2e-7


def _knots(distinct: Float[np.ndarray, " values"]) -> Float[np.ndarray, " knots"]:
    """At even quantiles, but for any that only rounding parts from the one before."""
    knots = np.quantile(distinct, np.linspace(0, 1, min(_KNOTS, len(distinct))))
    least = _ROUNDING * np.minimum(np.abs(knots[1:]), 1e3 * np.ptp(knots))
    return knots[np.r_[True, np.diff(knots) > least]]


class Spline(AbstractTerm):
    """Natural cubic splines through the columns of `heights` at the `knots`, and level beyond.

    With independent coefficients, their sum has the prior of the penalty ∫ f″². With coefficients
    of sd 1 it has a mean square of 1 over the training rows, and no level or slope there.

    For a skewed column, the curves are splines in a `warp` of it, the penalty is in that too, and
    one more curve is straight in it. Each curve has its entry of `slopes` taken out, which is the
    rise of a straight line from the first knot to the last.
    """

    linear: Linear
    knots: Float[np.ndarray, " knots"]
    heights: Float[np.ndarray, "knots k"]
    warp: Warp | None = None
    slopes: Float[np.ndarray, " k"] | None = None

    @classmethod
    def learn(cls, frame: pd.DataFrame, linear: Linear) -> Self:
        """With knots at even quantiles of the distinct training values."""
        seen = linear.values(frame, np.zeros(0))
        if len(knots := _knots(np.unique(seen))) < _FEWEST:
            raise InputError(
                f"{linear.column!r} has {len(knots)} different values, and a spline needs "
                f"{_FEWEST}. Put it among the covariates or the factors."
            )
        if (warp := Warp.learn(np.unique(seen))) is not None:
            # Halfway to even spacing, since a long tail between two quantiles can bend too.
            even = np.linspace(warp(knots)[0], warp(knots)[-1], len(knots))
            knots[1:-1] = warp.inverse((warp(knots) + even) / 2)[1:-1]
        warped = knots if warp is None else warp(knots)
        unit = (warped - warped[0]) / np.ptp(warped)
        bends = scipy.interpolate.CubicSpline(unit, np.eye(len(knots)), bc_type="natural")(unit, 2)
        # Second derivatives are linear between knots, so their products integrate exactly.
        gaps = np.diff(unit)
        overlap = (
            np.diag(np.r_[gaps, 0] + np.r_[0, gaps]) / 3
            + (np.diag(gaps, 1) + np.diag(gaps, -1)) / 6
        )
        penalties, axes = np.linalg.eigh(bends.T @ overlap @ bends)
        heights = axes[:, 2:] / np.sqrt(penalties[2:])
        if warp is not None:
            heights = np.c_[heights, unit]
        curves = cls(linear, knots, heights, warp).at(seen)
        along = (seen - knots[0]) / np.ptp(knots)
        levels, slopes = np.polynomial.polynomial.polyfit(along, curves, 1)
        size = np.linalg.norm(curves - levels - np.outer(along, slopes)) / np.sqrt(len(seen))
        return cls(linear, knots, (heights - levels) / size, warp, slopes / size)

    @property
    def column(self) -> str:
        return self.linear.column

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{self.column}~{k + 1}" for k in range(self.heights.shape[1]))

    @property
    def spread(self) -> str:
        return parameter_name("bend", self.column)

    def at(self, x: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n k"]:
        """The curves at these values of the column."""
        x, warp = np.clip(x, self.knots[0], self.knots[-1]), self.warp or np.asarray
        curves = scipy.interpolate.CubicSpline(warp(self.knots), self.heights, bc_type="natural")
        if self.slopes is None:
            return curves(warp(x))
        return curves(warp(x)) - np.outer((x - self.knots[0]) / np.ptp(self.knots), self.slopes)

    def spaced(self, count: int) -> Float[np.ndarray, " count"]:
        """Give values from the first knot to the last that are evenly spaced in any warp."""
        first, last = self.knots[0], self.knots[-1]
        if self.warp is None:
            return np.linspace(first, last, count)
        even = np.linspace(self.warp(first), self.warp(last), count)
        return np.clip(self.warp.inverse(even), first, last)

    def straight_part(self) -> Linear:
        """It stops at the ends too: under a log link, a doubtful slope would rule a total."""
        return dataclasses.replace(self.linear, ends=(float(self.knots[0]), float(self.knots[-1])))

    def values(self, frame: pd.DataFrame, positions: np.ndarray) -> Float[np.ndarray, "n k"]:
        return self.at(self.linear.values(frame, positions))
