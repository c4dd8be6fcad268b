"""Draws of the latent effects from a Gaussian that is corrected for the likelihood's skew.

Laplace's Gaussian is centred on the mode, which for sparse counts lies well above the mean, so that
maps and totals come out too high. Each row's log-likelihood is therefore averaged over the
posterior variance of its predictor, as the Gaussian variational approximation does.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from bigspatial_jax.approximation.transport import Transport
from bigspatial_jax.base.errors import FitError
from bigspatial_jax.inference.optimize import Vector
from bigspatial_jax.latent.marginal import Marginal
from bigspatial_jax.latent.newton import Mode
from bigspatial_jax.posterior.latent import RESIDUAL, WEIGHTS

# Rounds of estimating those variances, and the draws in each.
_ROUNDS, _DRAWS = 2, 24

_columns = eqx.filter_jit(Transport.columns)


class Correction(NamedTuple):
    """The variance of each row's predictor, and how much averaging over it changes the curvature.

    That `distortion` is a share of the effective number of effects. It is 0 for Gaussian rows.
    """

    spread: Float[np.ndarray, " rows"]
    distortion: float


def _found(marginal: Marginal, position: Vector, spread: np.ndarray | None = None) -> Mode:
    if (mode := marginal.mode(position, None if spread is None else jnp.asarray(spread))) is None:
        raise FitError(
            "The latent field has no mode at these parameters. Check fixed values and priors, or "
            "use method mcmc."
        )
    return mode


def _deviations(rng: np.random.Generator, marginal: Marginal, mode: Mode, count: int) -> Any:
    """At least so many draws about a mode, some at a time."""
    for _ in range(-(-count // marginal.probes.shape[1])):
        normal = jnp.asarray(rng.standard_normal(marginal.probes.shape))
        yield jax.device_get(_columns(mode.transport, marginal.rooted(mode, normal).roots))


def correction(rng: np.random.Generator, marginal: Marginal, position: Vector) -> Correction:
    """At the parameters' mode. It serves those near it too."""
    mode = first = _found(marginal, position)
    for _ in range(_ROUNDS):
        squares = [
            np.mean(d.predictor**2, axis=1) for d in _deviations(rng, marginal, mode, _DRAWS)
        ]
        mode = _found(marginal, position, spread := np.mean(squares, axis=0))
    plain, averaged = (np.asarray(each.top.curvature) for each in (first, mode))
    return Correction(
        spread, float(spread @ np.abs(averaged - plain) / (spread @ averaged + 1e-100))
    )


def drawn_effects(
    rng: np.random.Generator, marginal: Marginal, position: Vector, spread: np.ndarray, pairs: int
) -> dict[str, np.ndarray]:
    """As `LatentModel.kept` has them, in opposite pairs along a first axis."""
    mode, slots = _found(marginal, position, spread), np.asarray(marginal.model.schedule.slot_of)
    weights, residual = map(np.asarray, mode.top.effects)
    found: dict[str, list[np.ndarray]] = {WEIGHTS: [], RESIDUAL: []}
    for apart in _deviations(rng, marginal, mode, pairs):
        for sign in (1, -1):
            fields = (residual + sign * apart.residual).reshape(residual.size, -1)
            found[WEIGHTS].append(weights + sign * apart.weights.T)
            found[RESIDUAL].append(fields[slots].T.astype(np.float32))
    return {name: np.concatenate(each) for name, each in found.items()}
