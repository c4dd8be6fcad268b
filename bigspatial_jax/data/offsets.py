"""The check that an offset under a log link is a logarithm, and not the effort itself."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.data.observations import Rows
from bigspatial_jax.geometry.blocks import compact_blocks

# Rows are compared within clusters of so many neighbours, in which the field is nearly level.
_CLUSTER_SIZE = 10
_MOST_CLUSTERS = 1000
_FEWEST_CLUSTERS = 3
# In standard errors: how far the slope must be from one.
_PLAINLY = 4.0
# On the link's scale: the sd of the error that a slope of one must cause.
_MATERIAL = 0.2
# It keeps finite the effect of a level that has only zeros.
_RIDGE = 1e-6


class Slope(NamedTuple):
    """An estimate, and its standard error."""

    value: float
    error: float


def require_logged(rows: Rows, amounts: Float[np.ndarray, " n"], name: str, remedy: str) -> None:
    """Refuse an offset whose slope is plainly not one, and is nearer that of its logarithm.

    The `rows` are those of one response, whose `amounts` are in their own units.
    """
    offset = rows.covariates[:, -1]
    positive = offset[offset > 0]
    if offset.min() < 0 or len(positive) < 2 or not np.ptp(positive):
        return
    if (slope := offset_slope(rows, amounts)) is None:
        return
    miss = abs(slope.value - 1)
    if_unlogged = np.polyfit(positive, np.log(positive), 1)[0]
    plain = miss > _PLAINLY * slope.error and miss * offset.std() > _MATERIAL
    if plain and abs(slope.value - if_unlogged) < miss:
        raise InputError(
            f"The offset {name!r} is added to the logarithm of the mean with a slope of 1, but "
            f"the data give it {slope.value:.2g} ± {slope.error:.1g}. If it is an effort, an area "
            f"or a population that has not been logged, {remedy}. To keep the offset as it is, "
            f"give --keep offset."
        )


def offset_slope(rows: Rows, amounts: Float[np.ndarray, " n"]) -> Slope | None:
    """The offset's slope on the log of the mean, beside the covariates; None if nothing shows it.

    It is a Poisson regression with an effect for each cluster of rows, which needs only the
    family's mean. Its error is the sandwich estimate, with clusters as the units.
    """
    clusters = compact_blocks(rows.positions, _CLUSTER_SIZE)
    clusters = clusters[(clusters >= 0).all(axis=1) & amounts[clusters].any(axis=1)]
    clusters = clusters[:: 1 + len(clusters) // _MOST_CLUSTERS]
    if len(clusters) < _FEWEST_CLUSTERS:
        return None
    terms = np.c_[rows.plain, rows.covariates[:, -1]][clusters]
    terms = terms - terms.mean(axis=1, keepdims=True)
    scales = terms.std(axis=(0, 1))
    if scales[-1] <= 1e-9 * np.abs(rows.covariates[:, -1]).max():
        return None
    terms = terms / np.where(scales > 0, scales, 1.0)
    known = 0.0 if rows.size is None else np.log(rows.size[clusters])
    # Amounts vary more than Poisson counts do, so a rich cluster counts for less than its total.
    seen = amounts[clusters] / np.sqrt(amounts[clusters].sum(axis=1, keepdims=True))
    seen /= seen.sum()
    totals = seen.sum(axis=1, keepdims=True)

    def log_shares(slopes: np.ndarray) -> np.ndarray:
        return scipy.special.log_softmax(terms @ slopes + known, axis=1)

    def scores(slopes: np.ndarray) -> np.ndarray:
        return np.einsum("cr,crp->cp", seen - totals * np.exp(log_shares(slopes)), terms)

    def information(slopes: np.ndarray) -> np.ndarray:
        shares = np.exp(log_shares(slopes))[..., None]
        centred = terms - np.sum(shares * terms, axis=1, keepdims=True)
        weighted = (centred * np.sqrt(totals[..., None] * shares)).reshape(-1, len(slopes))
        return weighted.T @ weighted + _RIDGE * np.eye(len(slopes))

    slopes = scipy.optimize.minimize(
        lambda at: _RIDGE * at @ at / 2 - np.sum(seen * log_shares(at)),
        np.zeros(len(scales)),
        jac=lambda at: _RIDGE * at - scores(at).sum(axis=0),
        hess=information,
        method="trust-exact",
    ).x
    influence = scores(slopes) @ np.linalg.inv(information(slopes))[-1]
    # Where a few large amounts carry the estimate, the error rests on as few clusters.
    effective = 1 / np.sum(totals**2)
    widening = scipy.stats.t.isf(scipy.stats.norm.sf(2), max(effective - 1, 1)) / 2
    return Slope(slopes[-1] / scales[-1], widening * np.linalg.norm(influence) / scales[-1])
