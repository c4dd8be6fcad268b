"""Residuals before any fit, on the scale on which the field acts, for every family."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bigspatial_jax.data.observations import Observations, Rows
from bigspatial_jax.families.base import AbstractLikelihood

# The step in the predictor by which the slope of a link is found.
_STEP = 1e-4


class Linked(NamedTuple):
    """The rows of one response, and their residuals about a least-squares trend.

    `noise` is the variance that a row is known to have, by its stated error or by its family.
    """

    rows: Rows
    residual: Float[np.ndarray, " n"]
    noise: Float[np.ndarray, " n"]


def linked_residuals(data: Observations, family: AbstractLikelihood) -> list[Linked]:
    """Give the residuals of each response. Under a link, they are of the empirical predictor."""
    found = []
    for number, own in enumerate(data.by_response()):
        member, rows, size = family.member(number), own.rows, own.rows.size
        if size is None or member.in_units:
            found.append(Linked(rows, own.residual(), rows.known_variance))
            continue
        predictor = np.asarray(member.empirical(own.response, size))
        slope = (member.rate(predictor + _STEP) - member.rate(predictor - _STEP)) / (2 * _STEP)
        noise = member.variance(member.rate(predictor), size) / (size * slope) ** 2
        plain = Observations(dataclasses.replace(rows, size=None), predictor)
        found.append(Linked(rows, plain.residual(), np.asarray(noise)))
    return found
