"""The mode of the latent effects at given parameters, by Newton's method.

Each row's log-likelihood is averaged over a normal error in its predictor. With the posterior's own
variances for those errors, the mode is the mean of the Gaussian variational approximation.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import roots_hermitenorm

from bigspatial_jax.approximation.transport import Effects, Latent, Surrogate, Transport, completed
from bigspatial_jax.latent import krylov
from bigspatial_jax.posterior.latent import LatentModel, Prior

_NODES, _WEIGHTS = roots_hermitenorm(7)
_WEIGHTS /= _WEIGHTS.sum()
_MOST_STEPS, _MOST_HALVINGS = 100, 30
# Squared lengths of a step, in posterior sds: the last one, and one that outdates the whitening.
_LAST, _LONG = 1e-4, 30.0


class Expanded(NamedTuple):
    """Some effects, their log-density with the rows', and its `averaged_derivatives` in η."""

    latent: Latent
    height: Float[Array, ""]
    slope: Float[Array, " rows"]
    curvature: Float[Array, " rows"]
    precision: Float[Array, " rows"]

    @property
    def effects(self) -> Effects:
        return self.latent.weights, self.latent.residual


class Mode(NamedTuple):
    """The effects at their mode, and the whitening of the Gaussian with the rows' precisions."""

    prior: Prior
    top: Expanded
    transport: Transport
    converged: bool


def whole(model: LatentModel, prior: Prior, effects: Effects) -> Latent:
    """The effects with their innovations and predictors."""
    return completed(model.schedule, prior.regressions, prior.features, model.slots, effects)


def _at_nodes(model: LatentModel, predictor: Array, variances: Array) -> Array:
    return predictor + model.offset + _NODES[:, None] * jnp.sqrt(variances)


def averaged_kernel(model: LatentModel, prior: Prior, predictor: Array, variances: Array) -> Array:
    """Each row's log-likelihood kernel, averaged over a normal error in its predictor."""
    measured = model.measurements.at(prior.own, prior.noise)
    return _WEIGHTS @ measured.tilt(_at_nodes(model, predictor, variances))


def averaged_derivatives(
    model: LatentModel, prior: Prior, predictor: Array, variances: Array
) -> tuple[Array, Array, Array]:
    """Of that average: the slope, a curvature for Newton's steps, and the rows' precisions.

    A precision is minus twice the derivative in the variance, unless that is negative, as it is
    at an outlier of Student's t. For a log-concave likelihood it equals the curvature.
    """
    measured = model.measurements.at(prior.own, prior.noise)
    slopes, curvatures = measured.derivatives(_at_nodes(model, predictor, variances))
    precision = -(_WEIGHTS * _NODES) @ slopes / jnp.sqrt(variances)
    return _WEIGHTS @ slopes, _WEIGHTS @ curvatures, jnp.maximum(precision, 0.0)


def height(model: LatentModel, prior: Prior, latent: Latent, variances: Array) -> Array:
    """The averaged log-density of the effects and the rows, up to terms without the effects."""
    kernels = averaged_kernel(model, prior, latent.predictor, variances)
    return kernels.sum() - 0.5 * (jnp.sum(latent.weights**2) + jnp.sum(latent.innovations**2))


@eqx.filter_jit
def _expanded(
    model: LatentModel,
    prior: Prior,
    at: Effects,
    move: Effects,
    length: np.ndarray,
    variances: Array,
) -> tuple[Expanded, Latent]:
    """So far along a move; with the gradient there."""
    latent = whole(model, prior, jax.tree.map(lambda a, m: a + length * m, at, move))
    slope, curvature, precision = averaged_derivatives(model, prior, latent.predictor, variances)
    force = Latent(-latent.weights, -latent.innovations, jnp.zeros_like(latent.residual), slope)
    value = height(model, prior, latent, variances)
    return Expanded(latent, value, slope, curvature, precision), force


def whitening(model: LatentModel, prior: Prior, curvature: Array) -> Transport:
    """For the posterior that has this curvature from its rows."""
    guide = Surrogate(curvature, curvature, None)
    return Transport(model.schedule, prior.regressions, prior.features, model.slots, guide)


_whitening = eqx.filter_jit(whitening)


def find_effects(model: LatentModel, prior: Prior, start: Effects, variances: Array) -> Mode | None:
    """From a `start`, with backtracking. None if the density is zero there."""
    now, force = _expanded(model, prior, start, start, np.zeros(()), variances)
    if not np.isfinite(np.add(now.height, prior.log_density)):
        now, force = _expanded(model, prior, start, start, np.full((), -1.0), variances)
        if not np.isfinite(np.add(now.height, prior.log_density)):
            return None
    length = np.inf
    for _ in range(_MOST_STEPS):
        if length > _LONG:
            transport = _whitening(model, prior, now.curvature)
        move, squared = krylov.solve(transport, now.curvature, force)
        if not np.isfinite(length := float(squared)):
            return None
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            step = move.weights, move.residual
            tried = _expanded(model, prior, now.effects, step, np.asarray(share), variances)
            if float(tried[0].height) > float(now.height) + 0.01 * share * length - _LAST:
                now, force = tried
                break
        else:
            break
        if length < _LAST:
            break
    return Mode(prior, now, _whitening(model, prior, now.precision), length < 100 * _LAST)
