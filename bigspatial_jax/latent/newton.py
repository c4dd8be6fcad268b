"""The mode of the latent effects at given parameters, by Newton's method.

With a `spread`, each row's log-likelihood is averaged over a normal error of that variance in its
predictor. The mode is then the mean of the Gaussian variational approximation.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import roots_hermitenorm

from bigspatial_jax.approximation.transport import Effects, Latent, Surrogate, Transport, completed
from bigspatial_jax.inference.optimize import Vector
from bigspatial_jax.latent import krylov
from bigspatial_jax.posterior.latent import LatentModel, Prior

_NODES, _WEIGHTS = roots_hermitenorm(7)
_MOST_STEPS, _MOST_HALVINGS = 100, 30
# Squared lengths of a step, in posterior sds: the last one, and one that outdates the whitening.
_LAST, _LONG = 1e-4, 30.0


class Expanded(NamedTuple):
    """Some effects, their log-density with the rows', and its slope and curvature in η."""

    latent: Latent
    height: Float[Array, ""]
    slope: Float[Array, " rows"]
    curvature: Float[Array, " rows"]

    @property
    def effects(self) -> Effects:
        return self.latent.weights, self.latent.residual


class Mode(NamedTuple):
    """The top, and the whitening about it."""

    prior: Prior
    top: Expanded
    transport: Transport
    converged: bool


def whole(model: LatentModel, prior: Prior, effects: Effects) -> Latent:
    """The effects with their innovations and predictors."""
    return completed(model.schedule, prior.regressions, prior.features, model.slots, effects)


def height(model: LatentModel, prior: Prior, latent: Latent, spread: Array | None = None) -> Array:
    """Up to terms that do not depend on the effects."""
    tilts = _averaged(
        model.measurements.at(prior.own, prior.noise).tilt, latent.predictor + model.offset, spread
    )
    return tilts.sum() - 0.5 * (jnp.sum(latent.weights**2) + jnp.sum(latent.innovations**2))


def _averaged(function: Any, at: Array, spread: Array | None) -> Any:
    if spread is None:
        return function(at)
    found = function(at + _NODES[:, None] * jnp.sqrt(spread))
    return jax.tree.map(
        lambda leaf: jnp.sum((_WEIGHTS / _WEIGHTS.sum())[:, None] * leaf, axis=0), found
    )


@eqx.filter_jit
def _expanded(
    model: LatentModel,
    prior: Prior,
    at: Effects,
    move: Effects,
    length: np.ndarray,
    spread: Array | None,
) -> tuple[Expanded, Latent]:
    """So far along a move; with the gradient there."""
    latent = whole(model, prior, jax.tree.map(lambda a, m: a + length * m, at, move))
    derivatives = model.measurements.at(prior.own, prior.noise).derivatives
    slope, curvature = _averaged(derivatives, latent.predictor + model.offset, spread)
    force = Latent(-latent.weights, -latent.innovations, jnp.zeros_like(latent.residual), slope)
    return Expanded(latent, height(model, prior, latent, spread), slope, curvature), force


def whitening(model: LatentModel, prior: Prior, curvature: Array) -> Transport:
    """For the posterior that has this curvature from its rows."""
    guide = Surrogate(curvature, curvature, None)
    return Transport(model.schedule, prior.regressions, prior.features, model.slots, guide)


_whitening, _prior = eqx.filter_jit(whitening), eqx.filter_jit(LatentModel.prior)


def find_effects(
    model: LatentModel, position: Vector, start: Effects, spread: Array | None = None
) -> Mode | None:
    """From a `start`, with backtracking. None if the density is zero there."""
    prior = _prior(model, jnp.asarray(position))
    now, force = _expanded(model, prior, start, start, np.zeros(()), spread)
    if not np.isfinite(np.add(now.height, prior.log_density)):
        now, force = _expanded(model, prior, start, start, np.full((), -1.0), spread)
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
            tried = _expanded(model, prior, now.effects, step, np.asarray(share), spread)
            if float(tried[0].height) > float(now.height) + 0.01 * share * length - _LAST:
                now, force = tried
                break
        else:
            break
        if length < _LAST:
            break
    return Mode(prior, now, _whitening(model, prior, now.curvature), length < 100 * _LAST)
