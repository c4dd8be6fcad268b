"""The linear trend and its Gaussian prior."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float
from scipy.linalg import block_diag

from bigspatial_jax.errors import InputError
from bigspatial_jax.models.families import AbstractFamily
from bigspatial_jax.models.observations import Observations

# The default prior's sd, in sds of the response for one sd of a covariate: as good as flat.
_WIDTH = 1000.0
# The same on a link's scale, where a flat prior would let a covariate that separates run away.
_LEVEL_WIDTH, _SLOPE_WIDTH = 10.0, 2.5


class Trend(eqx.Module):
    """Coefficients β = mean + scale · z, with z ~ N(0, I). A fixed one has no column in `scale`."""

    mean: Float[np.ndarray, " p"]
    scale: Float[np.ndarray, "p free"]
    names: tuple[str, ...] = eqx.field(static=True)


def make_trend(
    data: Observations,
    names: Sequence[str],
    priors: Mapping[str, Any],
    fix: Mapping[str, Any],
    family: AbstractFamily | None = None,
) -> Trend:
    """A wide prior, but for the coefficients that have a normal prior or a fixed value."""
    parts, p = data.by_response(), len(names) // data.rows.responses
    means, scales = zip(
        *(_prior(own, names[k * p :][:p], priors, fix, family) for k, own in enumerate(parts)),
        strict=True,
    )
    scale = block_diag(*scales)
    return Trend(np.concatenate(means), scale[:, np.diag(scale) > 0], tuple(names))


def _prior(
    data: Observations,
    names: Sequence[str],
    priors: Mapping[str, Any],
    fix: Mapping[str, Any],
    family: AbstractFamily | None,
) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, "p p"]]:
    covariates, y = data.rows.covariates, data.response
    level, widths = y.mean(), np.full(len(names), _WIDTH * y.std())
    if family is not None:
        level = family.empirical(y.sum(), np.sum(data.rows.size))  # type: ignore[arg-type]
        widths = np.r_[_LEVEL_WIDTH, np.full(len(names) - 1, _SLOPE_WIDTH)]
    mean = np.zeros(len(names))
    scale = np.diag(widths / np.r_[1.0, covariates[:, 1:].std(axis=0)])
    for j, name in enumerate(names):
        if name in fix:
            if np.ndim(fix[name]) or not np.isfinite(fix[name]):
                raise InputError(f"{name} must be fixed at a finite number, not {fix[name]!r}.")
            mean[j], scale[j, j] = fix[name], 0.0
        elif name in priors:
            prior = priors[name]
            if type(prior) is not dist.Normal or prior.shape():
                raise InputError(f"{name} is integrated out, so its prior must be one Normal.")
            mean[j], scale[j, j] = prior.loc, prior.scale
    if names[0] not in fix and names[0] not in priors:
        # The wide prior is on the trend at the covariates' means, wherever their origin lies.
        centres = covariates[:, 1:].mean(axis=0)
        mean[0] = level - centres @ mean[1:]
        scale[0, 1:] = -centres * np.diag(scale)[1:]
    return mean, scale
