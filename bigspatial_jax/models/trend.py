"""The linear trend and its Gaussian prior."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from bigspatial_jax.errors import InputError
from bigspatial_jax.models.observations import Observations

# The default prior's sd, in sds of the response for one sd of a covariate: as good as flat.
_WIDTH = 1000.0


class Trend(eqx.Module):
    """Coefficients β = mean + scale · z, with z ~ N(0, I). A fixed one has no column in `scale`."""

    mean: Float[np.ndarray, " p"]
    scale: Float[np.ndarray, "p free"]
    names: tuple[str, ...] = eqx.field(static=True)


def make_trend(
    data: Observations, names: Sequence[str], priors: Mapping[str, Any], fix: Mapping[str, Any]
) -> Trend:
    """A wide prior, but for the coefficients that have a normal prior or a fixed value."""
    covariates, y = data.rows.covariates, data.response
    mean = np.zeros(len(names))
    scale = np.diag(_WIDTH * y.std() / np.r_[1.0, covariates[:, 1:].std(axis=0)])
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
        mean[0] = y.mean() - centres @ mean[1:]
        scale[0, 1:] = -centres * np.diag(scale)[1:]
    return Trend(mean, scale[:, np.diag(scale) > 0], tuple(names))
