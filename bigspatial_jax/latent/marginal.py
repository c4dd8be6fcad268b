"""The parameters' density, with the latent effects integrated out by Laplace; and its gradient.

    log p = log prior + height at the mode + log |transport| − ½ log |A|

The last term is small, and is estimated from a few fixed probes, so the whole is a smooth function.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bigspatial_jax.approximation.transport import Effects, Latent, Transport
from bigspatial_jax.inference.batched.evaluation import evaluate_many
from bigspatial_jax.inference.laplace import differenced_curvature
from bigspatial_jax.inference.optimize import Evaluated, Vector, evaluate_on_host
from bigspatial_jax.inference.target import Point
from bigspatial_jax.latent import krylov, newton
from bigspatial_jax.posterior.latent import LatentModel, Prior
from bigspatial_jax.runtime import numerics, on_cpu, one_device, total_memory
from bigspatial_jax.runtime.devices import in_threads

# Up to so many sites: the probes, and the most steps of Lanczos's method.
_PROBES = {5000: (16, 64), 50_000: (8, 48), np.inf: (4, 32)}
# What an evaluation holds for each site, and the share of the memory that all at once may take.
_SITE_BYTES, _MEMORY_SHARE = 3000, 0.4
# Long beside the tolerances of the solves, and short beside the scale on which curvature changes.
_DIFFERENCE = 0.01


@eqx.filter_jit
def _determinant_slopes(
    model: LatentModel, prior: Prior, latent: Latent, roots: Array
) -> tuple[Prior, Latent]:
    """Of the two log-determinants: in the prior, and in η as a force. d log |A| ≈ yᵀ dA y."""

    def terms(prior: Prior, predictor: Array) -> Array:
        measured = model.measurements.at(prior.own, prior.noise)
        curvature = measured.derivatives(predictor + model.offset)[1]
        transport = newton.whitening(model, prior, curvature)
        at = transport.columns(roots)
        squares = jnp.sum(at.weights**2) + jnp.sum(at.innovations**2)
        squares += jnp.sum(curvature[:, None] * at.predictor**2)
        return transport.log_determinant() - 0.5 * squares / roots.shape[1]

    to_prior, to_predictor = jax.grad(terms, (0, 1))(prior, latent.predictor)
    return to_prior, jax.tree.map(jnp.zeros_like, latent)._replace(predictor=to_predictor)


@eqx.filter_jit
def _gradient(
    model: LatentModel,
    position: np.ndarray,
    prior: Prior,
    effects: Effects,
    to_prior: Prior,
    force: Latent,
    adjoint: Effects,
) -> Array:
    """The mode moves with the parameters, and the determinants with it: hence `adjoint`."""

    def terms(prior: Prior) -> Array:
        def height(effects: Effects) -> Array:
            return newton.height(model, prior, newton.whole(model, prior, effects))

        value, change = jax.jvp(height, (effects,), (adjoint,))
        return prior.log_density + value + change + force.predictor @ (prior.features @ effects[0])

    return jax.vjp(model.prior, position)[1](
        jax.tree.map(jnp.add, to_prior, jax.grad(terms)(prior))
    )[0]


_log_determinant = eqx.filter_jit(Transport.log_determinant)


class Marginal:
    """A target for the optimiser and for importance sampling. A search starts at the last mode."""

    def __init__(self, model: LatentModel, seed: int) -> None:
        self.model, self.effects, self.settled = model, model.no_effects(), True
        width, self.capacity = next(
            v for most, v in _PROBES.items() if len(model.plan.coords) <= most
        )
        shape = sum(each.size for each in self.effects), width
        self.probes = jnp.asarray(np.random.default_rng([seed, 7]).choice([-1.0, 1.0], shape))

    def mode(self, position: Vector, spread: Array | None = None) -> newton.Mode | None:
        """Of the effects."""
        found = newton.find_effects(self.model, position, self.effects, spread)
        if found is not None and found.converged:
            self.effects = found.top.effects
        return found

    def rooted(self, mode: newton.Mode, columns: Array) -> krylov.Rooted:
        """About a mode. `settled` then says whether both converged."""
        found = krylov.rooted(mode.transport, mode.top.curvature, columns, self.capacity)
        self.settled = found.settled and mode.converged
        return found

    def evaluated(self, position: Vector, gradient: bool = True) -> Evaluated:
        """The density is zero wherever anything fails."""
        position, slope = np.asarray(position), np.zeros(len(position))
        if (mode := self.mode(position)) is None:
            return Point(position, np.float64(-np.inf), None), slope
        probed, (prior, top, transport, _) = self.rooted(mode, self.probes), mode
        parts = prior.log_density, top.height, _log_determinant(transport)
        value = np.sum(parts) - 0.5 * probed.logarithms.mean()
        if gradient and len(position) and np.isfinite(value):
            to_prior, force = _determinant_slopes(self.model, prior, top.latent, probed.roots)
            move = krylov.solve(transport, top.curvature, force)[0]
            given = prior, top.effects, to_prior, force, (move.weights, move.residual)
            slope = np.asarray(_gradient(self.model, position, *given))
        usable = np.isfinite(value) and np.isfinite(slope).all()
        return Point(position, np.float64(value if usable else -np.inf), None), slope

    def rehearse(self, position: Vector) -> None:
        """Compile the gradient, which takes longest, on blanks: another core may be free for it."""
        model, effects = self.model, self.effects
        prior = eqx.filter_eval_shape(model.prior, jnp.asarray(position))
        latent = eqx.filter_eval_shape(newton.whole, model, prior, effects)
        prior, latent = jax.tree.map(
            lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), (prior, latent)
        )
        _gradient(model, np.asarray(position), prior, effects, prior, latent, effects)
        _determinant_slopes(model, prior, latent, self.probes)

    def each(self, function: Callable[["Marginal", Any], Any], items: Sequence[Any]) -> list[Any]:
        """`function(copy of this, item)`, side by side: a sweep uses only one core."""

        def one(item: Any) -> Any:
            with one_device(), numerics():
                return function(copy.copy(self), item)

        room = _MEMORY_SHARE * total_memory() / (_SITE_BYTES * len(self.model.plan.coords))
        return in_threads(one, items, int(room) if on_cpu() else 1)


evaluate_on_host.register(Marginal, Marginal.evaluated)


@evaluate_many.register
def _evaluate_many(target: Marginal, positions: np.ndarray, devices: int) -> Point:
    points = target.each(lambda own, at: own.evaluated(at, False)[0], list(positions))
    return Point(positions, np.array([point.log_density for point in points]), None)


@differenced_curvature.register
def _curvature(target: Marginal, position: Vector, gradient: Vector) -> np.ndarray:
    steps = _DIFFERENCE * np.eye(len(position))
    ahead = target.each(lambda own, step: own.evaluated(position + step)[1], list(steps))
    matrix = np.nan_to_num(gradient - np.reshape(ahead, steps.shape)) / _DIFFERENCE
    return 0.5 * (matrix + matrix.T)
