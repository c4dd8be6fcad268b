"""The linear trend and its Gaussian prior."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float
from scipy.linalg import block_diag

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.data import Design, Observations
from bigspatial_jax.families.base import AbstractLikelihood
from bigspatial_jax.families.gaussian import Gaussian


class Trend(eqx.Module):
    """Coefficients β = mean + scale · z, with z ~ N(0, I). A fixed one has no column in `scale`.

    But with `spreads`, each entry of z has the sd of that name; or 1, if it has none. The `hidden`
    coefficients are no rows of the summary.
    """

    mean: Float[np.ndarray, " p"]
    scale: Float[np.ndarray, "p free"]
    names: tuple[str, ...] = eqx.field(static=True)
    spreads: tuple[str, ...] = eqx.field(static=True, default=())
    hidden: tuple[str, ...] = eqx.field(static=True, default=())


def prior_sds(spreads: Sequence[str], values: Mapping[str, Any]) -> Any:
    """Of the entries of z, along a last axis, for NumPy or JAX values."""
    names, which = np.unique(spreads, return_inverse=True)
    xp = jnp if any(isinstance(values.get(name), jax.Array) for name in names) else np
    sds = xp.broadcast_arrays(*(xp.asarray(values[name] if name else 1.0) for name in names))
    return xp.stack(sds, axis=-1)[..., which]


def spread_priors(design: Design, data: Observations) -> dict[str, Any]:
    """For each shrunk term: half-normal, with the scale of the response's sd or of 1 on a link."""
    sds = [own.scales().variance ** 0.5 for own in data.by_response()]
    shrunk = [term for term in design.terms if term.spread]
    return {
        design.spread_name(t, k): dist.HalfNormal(sd) for t in shrunk for k, sd in enumerate(sds)
    }


def make_trend(
    data: Observations,
    names: Sequence[str],
    priors: Mapping[str, Any],
    fix: Mapping[str, Any],
    family: AbstractLikelihood | None = None,
    design: Design | None = None,
) -> Trend:
    """A wide prior, but for the coefficients that are shrunk, or have a prior or a fixed value."""
    parts, p = data.by_response(), len(names) // data.rows.responses
    family, found, spreads = family or Gaussian(), [], []
    hidden: list[str] = []
    for k, own in enumerate(parts):
        labels, held = names[k * p :][:p], dict(fix)
        spreads += [""] * (1 + own.rows.plain.shape[1])
        hidden += labels[1 + own.rows.plain.shape[1] :]
        if design is not None:
            spreads += [design.spread_name(t, k) for t in design.terms if t.spread for _ in t.names]
        if own.rows.offset:
            # Among the components of one response, it goes with the exposure.
            held[labels[-1]] = float(not family.components or family.is_sized(k))
            spreads.append("")
        found.append(_prior(own, labels, priors, held, family.member(k), design))
    means, scales = zip(*found, strict=True)
    scale = block_diag(*scales)
    free = np.diag(scale) > 0
    named = tuple(map(str, np.array(spreads)[free])) if any(spreads) else ()
    return Trend(np.concatenate(means), scale[:, free], tuple(names), named, tuple(hidden))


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
    units = data.rows.plain.std(axis=0)
    if design is not None:
        by_term = (term.units(own) for term, own in design.by_term(covariates))
        units = np.concatenate([[], *by_term])[: len(units)]
    scale = np.diag(np.r_[level_width, slope_width / units, np.ones(len(names) - len(units) - 1)])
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
