"""The spectral measure of a covariance that is stationary in its localized sites.

Each isotropic correlation here is a scale mixture of Gaussians, so a frequency is a standard
normal vector times one scale that all its axes share. Independent axes would give a product of
one-dimensional correlations, such as exp(−‖h‖₁) in place of exp(−‖h‖₂).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.covariance.anisotropy import Anisotropic, Transformed
from bigspatial_jax.covariance.base import AbstractCovariance, Local, Product, Sum
from bigspatial_jax.covariance.expansion import DimensionExpansion
from bigspatial_jax.covariance.stationary import Matern, PoweredExponential, SquaredExponential

Sampler = Callable[[PRNGKeyArray, int], Float[Array, "count k"]]


class NoSpectrumError(InputError):
    """The covariance has no known spectral density."""


class Component(NamedTuple):
    """variance · E cos(ω · (x − x′)), for one site's `position` x and ω from `frequencies`."""

    variance: Float[Array, ""]
    position: Float[Array, " k"]
    frequencies: Sampler


def components(covariance: AbstractCovariance, local: Local) -> list[Component]:
    """The independent parts of a covariance, as seen from one localized site."""
    if isinstance(covariance, Anisotropic | Transformed | DimensionExpansion):
        return components(covariance.base, local)
    if isinstance(covariance, Sum | Product):
        left, right = components(covariance.left, local[0]), components(covariance.right, local[1])
        if isinstance(covariance, Sum):
            return left + right
        return [_product(one, other) for one in left for other in right]
    if callable(own := getattr(covariance, "frequencies", None)):
        draw, variance = own, covariance.pair(local, local)
    # A subclass may have changed the correlation.
    elif type(covariance) in (Matern, SquaredExponential, PoweredExponential):
        draw, variance = partial(_isotropic, covariance), covariance.pair(local, local)
    else:
        raise NoSpectrumError(
            f"{type(covariance).__name__} has no known spectral density. If it is stationary in "
            f"its localized sites, give it a method frequencies(key, count, dimension)."
        )
    return [Component(variance, local, lambda key, count: draw(key, count, len(local)))]


def _product(one: Component, other: Component) -> Component:
    def frequencies(key: PRNGKeyArray, count: int) -> Array:
        first, second = jax.random.split(key)
        return jnp.hstack([one.frequencies(first, count), other.frequencies(second, count)])

    position = jnp.concatenate([one.position, other.position])
    return Component(one.variance * other.variance, position, frequencies)


def _isotropic(
    covariance: AbstractCovariance, key: PRNGKeyArray, count: int, dimension: int
) -> Float[Array, "count dimension"]:
    normal_key, scale_key = jax.random.split(key)
    log_scale = jnp.zeros(count)
    if isinstance(covariance, Matern):
        log_scale = -0.5 * _log_mean_square(scale_key, covariance.smoothness, count)
    elif isinstance(covariance, PoweredExponential):
        log_scale = 0.5 * (
            np.log(2) + _log_stable(scale_key, jnp.asarray(covariance.power) / 2, count)
        )
    # Beyond this, a phase would have no fractional digits left, and its wave would be constant.
    # Slowing such waves changes the covariance only within 1e-8 ranges, in float64.
    cap = -0.5 * np.log(jnp.finfo(log_scale.dtype).eps)
    scale = jnp.exp(jnp.minimum(log_scale, float(cap)))
    return scale[:, None] * jax.random.normal(normal_key, (count, dimension))


def _log_mean_square(key: PRNGKeyArray, smoothness: object, count: int) -> Float[Array, " count"]:
    """log(χ² / 2ν) on 2ν degrees of freedom, which makes the frequencies multivariate t."""
    if isinstance(smoothness, float) and smoothness in (0.5, 1.5, 2.5):
        return jnp.log(jnp.mean(jax.random.normal(key, (int(2 * smoothness), count)) ** 2, axis=0))
    shape = jnp.asarray(smoothness, dtype=float)
    return jax.random.loggamma(key, shape, (count,)) - jnp.log(shape)


def _log_stable(key: PRNGKeyArray, index: Array, count: int) -> Float[Array, " count"]:
    """log S, where E exp(−tS) = exp(−t^index), by Kanter's representation."""
    angle_key, rate_key = jax.random.split(key)
    angle = jax.random.uniform(angle_key, (count,), minval=1e-7, maxval=np.pi - 1e-6)
    rest = jnp.sin((1 - index) * angle) / jax.random.exponential(rate_key, (count,))
    log_sines = jnp.log(jnp.sin(index * angle)) - jnp.log(jnp.sin(angle)) / index
    return log_sines + jax.scipy.special.xlogy((1 - index) / index, rest)
