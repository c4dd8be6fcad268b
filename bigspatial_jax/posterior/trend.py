"""The linear trend and its Gaussian prior."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float
from scipy.linalg import block_diag

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.data import Design, Observations
from bigspatial_jax.families.base import AbstractLikelihood
from bigspatial_jax.families.gaussian import Gaussian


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
    family: AbstractLikelihood | None = None,
    design: Design | None = None,
) -> Trend:
    """A wide prior, but for the coefficients that have a normal prior or a fixed value."""
    parts, p = data.by_response(), len(names) // data.rows.responses
    given = priors, fix, family or Gaussian(), design
    found = [_prior(own, names[k * p :][:p], *given) for k, own in enumerate(parts)]
    means, scales = zip(*found, strict=True)
    scale = block_diag(*scales)
    return Trend(np.concatenate(means), scale[:, np.diag(scale) > 0], tuple(names))


def _prior(
    data: Observations,
    names: Sequence[str],
    priors: Mapping[str, Any],
    fix: Mapping[str, Any],
    family: AbstractLikelihood,
    design: Design | None,
) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, "p p"]]:
    covariates, mean = data.rows.covariates, np.zeros(len(names))
    level, level_width, slope_width = family.trend_prior(data.response, data.rows.size)
    units = covariates[:, 1:].std(axis=0)
    if design is not None:
        units = np.concatenate([[], *(term.units(own) for term, own in design.by_term(covariates))])
    scale = np.diag(np.r_[level_width, slope_width / units])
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
