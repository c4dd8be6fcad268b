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

from bigspatial_jax.approximation.transport import Latent, Transport
from bigspatial_jax.base.errors import FitError
from bigspatial_jax.inference.optimize import Vector
from bigspatial_jax.latent import slices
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
    """At least so many draws about a mode, some at a time: whitened, and as effects."""
    for _ in range(-(-count // marginal.probes.shape[1])):
        normal = jnp.asarray(rng.standard_normal(marginal.probes.shape))
        roots = marginal.rooted(mode, normal).roots
        yield jax.device_get((roots, _columns(mode.transport, roots)))


def correction(rng: np.random.Generator, marginal: Marginal, position: Vector) -> Correction:
    """At the parameters' mode. It serves those near it too."""
    mode = first = _found(marginal, position)
    for _ in range(_ROUNDS):
        squares = [
            np.mean(d.predictor**2, axis=1) for _, d in _deviations(rng, marginal, mode, _DRAWS)
        ]
        mode = _found(marginal, position, spread := np.mean(squares, axis=0))
    plain, averaged = (np.asarray(each.top.curvature) for each in (first, mode))
    return Correction(
        spread, float(spread @ np.abs(averaged - plain) / (spread @ averaged + 1e-100))
    )


def _axes(marginal: Marginal, mode: Mode, entries: np.ndarray) -> Latent:
    """What a unit of each of these whitened entries does to the effects."""
    (dimension, width), found = marginal.probes.shape, []
    for some in np.resize(entries, (-(-len(entries) // width), width)):
        units = jnp.asarray(1.0 * (np.arange(dimension)[:, None] == some))
        found.append(jax.device_get(_columns(mode.transport, units)))
    return jax.tree.map(lambda *each: np.concatenate(each, -1)[..., : len(entries)], *found)


def drawn_effects(
    rng: np.random.Generator, marginal: Marginal, position: Vector, spread: np.ndarray, pairs: int
) -> dict[str, np.ndarray]:
    """As `LatentModel.kept` has them, along a first axis; in opposite pairs, but for `slices`."""
    model, mode = marginal.model, _found(marginal, position, spread)
    centre = jax.tree.map(np.asarray, mode.top.latent)
    centre = centre._replace(weights=centre.weights[:, None], predictor=centre.predictor[:, None])
    trend = len(model.plan.knots) + np.arange(model.covariates.shape[1])
    # An intercept alone is known from all the rows.
    axes = _axes(marginal, mode, trend) if len(trend) > 1 else None
    found: dict[str, list[np.ndarray]] = {WEIGHTS: [], RESIDUAL: []}
    for roots, apart in _deviations(rng, marginal, mode, pairs):
        seed = int(rng.integers(2**63))
        for sign in (1, -1):
            drawn = Latent(*(c + sign * a for c, a in zip(centre, apart, strict=True)))
            weights, fields = np.asarray(drawn.weights), np.asarray(drawn.residual)
            if axes is not None:
                move = slices.moves(seed, sign, model, mode, drawn, axes, sign * roots[trend])
                weights, fields = weights + axes.weights @ move, fields + axes.residual @ move
            fields = fields.reshape(-1, fields.shape[-1])[np.asarray(model.schedule.slot_of)]
            found[WEIGHTS].append(weights.T)
            found[RESIDUAL].append(fields.T.astype(np.float32))
    return {name: np.concatenate(each) for name, each in found.items()}
