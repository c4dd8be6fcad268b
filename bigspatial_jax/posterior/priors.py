"""Default priors, scaled to the data so that a change of units changes nothing else."""

import numbers
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.data.observations import Observations, Scales
from bigspatial_jax.families.base import AbstractLikelihood
from bigspatial_jax.posterior.parameters import ParameterSpace
from bigspatial_jax.runtime.transforms import floats_to_arrays

_MAY_BE_ZERO = ("nugget", "interaction", "level_variance")


def variance_prior(scales: Scales) -> Distribution:
    """Within a factor of 20 of the residual variance, with probability 0.95."""
    return dist.LogNormal(np.log(scales.variance), 1.5)


def range_prior(scales: Scales) -> Distribution:
    """Between 1/190 of the domain and twice the domain, with probability 0.95."""
    return dist.LogNormal(np.log(scales.diameter / 10), 1.5)


def time_range_prior(span: float) -> Distribution:
    """Wider than the range's, since a long record may forget within one step."""
    return dist.LogNormal(np.log(span / 10), 2.5)


def nugget_prior(scales: Scales) -> Distribution:
    """A half-normal on the noise's standard deviation, so that no noise at all is plausible."""
    return dist.Gamma(0.5, 0.5 / scales.variance)


def has_nuggets(family: AbstractLikelihood, data: Observations) -> tuple[bool, ...]:
    """For each response, say whether it has a nugget by default, as it would if fitted alone."""
    if family.components:
        return (False,) * len(family.components)
    return tuple(
        own.rows.size is None
        or bool(
            family.member(k).has_nugget(
                own.rows.size, len(own.response) / len(own.distinct_sites()[0])
            )
        )
        for k, own in enumerate(data.by_response())
    )


def smoothness_prior() -> Distribution:
    """Between 0.1 and 5, leaning to rough fields."""
    return dist.TruncatedNormal(0.5, 1.5, low=0.1, high=5.0)


def refuse_unknown(given: Mapping[str, Any], known: list[str], what: str) -> None:
    """Name any key of `given` that is not a parameter."""
    for name in given:
        if name not in known:
            close = get_close_matches(name, known, 1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise InputError(
                f"Cannot {what} {name!r}: the parameters are {', '.join(known)}.{hint}"
            )


def require_within(
    limits: Mapping[str, tuple[float, float]], priors: Mapping[str, Any], fix: Mapping[str, Any]
) -> None:
    """Refuse a value or a prior that leaves a parameter's open interval."""
    for name, given in {**priors, **fix}.items():
        if (plain := name.partition("[")[0]) in limits:
            low, high = limits[plain]
            if isinstance(given, Distribution):
                inside = low <= bounds(given)[0] and bounds(given)[1] <= high
            else:
                inside = not isinstance(given, numbers.Real) or low < float(given) < high
            if not inside:
                raise InputError(f"{name} must be kept between {low:g} and {high:g}.")


def resolve_priors(
    defaults: Mapping[str, Distribution], priors: Mapping[str, Distribution], fix: Mapping[str, Any]
) -> ParameterSpace:
    """The defaults, with the user's priors and fixed values in their place."""
    free, fixed = {}, {}
    for name, default in defaults.items():
        if name in fix:
            fixed[name] = _fixed_value(name, fix[name], default)
        else:
            free[name] = _matching_prior(name, priors.get(name, default), default)
    return ParameterSpace(floats_to_arrays(free), fixed)


def _is_positive(name: str, default: Distribution) -> bool:
    """Whether a parameter can only be positive. An angle's default prior merely happens to be."""
    return name != "angle" and bounds(default)[0] >= 0


def bounds(prior: Distribution) -> tuple[float, float]:
    """The least and the greatest value that a prior allows."""
    support = getattr(prior.support, "base_constraint", prior.support)
    low, high = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    return float(np.min(low)), float(np.max(high))


def _fixed_value(name: str, given: Any, default: Distribution) -> jnp.ndarray:
    try:
        value = np.broadcast_to(np.asarray(given, dtype=float), default.shape())
    except (TypeError, ValueError):
        wanted = f"an array of shape {default.shape()}" if default.shape() else "a number"
        raise InputError(f"{name} must be fixed at {wanted}, not {given!r}.") from None
    if not np.isfinite(value).all():
        raise InputError(f"{name} must be fixed at a finite value, not {given}.")
    if _is_positive(name, default) and np.any(value < 0 if name in _MAY_BE_ZERO else value <= 0):
        raise InputError(f"{name} must be positive, so it cannot be fixed at {given}.")
    return jnp.asarray(value)


def _matching_prior(name: str, prior: Distribution, default: Distribution) -> Distribution:
    if not isinstance(prior, Distribution) or prior.support.is_discrete:
        raise InputError(
            f"The prior of {name} must be a continuous numpyro distribution, such as Gamma(2, 1)."
        )
    support = getattr(prior.support, "base_constraint", prior.support)
    if np.any(getattr(support, "upper_bound", np.inf) <= bounds(prior)[0]):
        raise InputError(f"The prior of {name} has its lower bound at or above its upper bound.")
    if _is_positive(name, default) and bounds(prior)[0] < 0:
        raise InputError(
            f"{name} must be positive, but its {type(prior).__name__} prior allows negative values."
        )
    if default.event_dim == 2 and prior.support is not default.support:
        raise InputError(
            f"The prior of {name} must be of a matrix like {type(default).__name__}'s."
        )
    if prior.shape() == default.shape():
        return prior
    if prior.shape() == default.shape()[len(default.shape()) - len(prior.shape()) :]:
        return prior.expand(default.shape()[: len(default.shape()) - prior.event_dim])
    raise InputError(
        f"{name} has shape {default.shape()}, but its prior has shape {prior.shape()}."
    )
