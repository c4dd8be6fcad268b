"""Draws of the latent effects from their Gaussian variational approximation."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from bigspatial_jax.approximation.transport import Latent, Transport
from bigspatial_jax.base.errors import FitError
from bigspatial_jax.inference.optimize import Vector
from bigspatial_jax.latent import krylov, slices
from bigspatial_jax.latent.marginal import Marginal
from bigspatial_jax.latent.newton import Mode
from bigspatial_jax.posterior.latent import RESIDUAL, WEIGHTS

_columns = eqx.filter_jit(Transport.columns)


def deviations(
    rng: np.random.Generator, marginal: Marginal, mode: Mode
) -> tuple[np.ndarray, Latent, bool]:
    """Some draws about a mode, whitened and as effects; and whether their solves settled."""
    normal = jnp.asarray(rng.standard_normal(marginal.probes.shape))
    found = krylov.rooted(mode.transport, mode.top.precision, normal, marginal.capacity)
    roots, effects = jax.device_get((found.roots, _columns(mode.transport, found.roots)))
    return roots, effects, found.settled


def _axes(marginal: Marginal, mode: Mode, entries: np.ndarray) -> Latent:
    """What a unit of each of these whitened entries does to the effects."""
    (dimension, width), found = marginal.probes.shape, []
    for some in np.resize(entries, (-(-len(entries) // width), width)):
        units = jnp.asarray(1.0 * (np.arange(dimension)[:, None] == some))
        found.append(jax.device_get(_columns(mode.transport, units)))
    return jax.tree.map(lambda *each: np.concatenate(each, -1)[..., : len(entries)], *found)


def drawn_effects(
    rng: np.random.Generator, marginal: Marginal, position: Vector, pairs: int
) -> tuple[dict[str, np.ndarray], bool]:
    """Draws of the effects at these parameters, and whether all the solves for them settled.

    They are as `LatentModel.kept` has them, along a first axis, and in opposite pairs but for the
    moves of `slices`.
    """
    if (gaussian := marginal.gaussian(position)) is None:
        raise FitError(
            "The latent field has no mode at these parameters. Check fixed values and priors, or "
            "use method mcmc."
        )
    model, mode, settled = marginal.model, gaussian.mode, gaussian.settled
    centre = jax.tree.map(np.asarray, mode.top.latent)
    centre = centre._replace(weights=centre.weights[:, None], predictor=centre.predictor[:, None])
    trend = len(model.plan.knots) + np.arange(model.covariates.shape[1])
    # An intercept alone is known from all the rows.
    axes = _axes(marginal, mode, trend) if len(trend) > 1 else None
    found: dict[str, list[np.ndarray]] = {WEIGHTS: [], RESIDUAL: []}
    for _ in range(-(-pairs // marginal.probes.shape[1])):
        roots, apart, solved = deviations(rng, marginal, mode)
        seed, settled = int(rng.integers(2**63)), settled and solved
        for sign in (1, -1):
            drawn = Latent(*(c + sign * a for c, a in zip(centre, apart, strict=True)))
            weights, fields = np.asarray(drawn.weights), np.asarray(drawn.residual)
            if axes is not None:
                move = slices.moves(seed, sign, model, mode, drawn, axes, sign * roots[trend])
                weights, fields = weights + axes.weights @ move, fields + axes.residual @ move
            fields = fields.reshape(-1, fields.shape[-1])[np.asarray(model.schedule.slot_of)]
            found[WEIGHTS].append(weights.T)
            found[RESIDUAL].append(fields.T.astype(np.float32))
    return {name: np.concatenate(each) for name, each in found.items()}, settled
