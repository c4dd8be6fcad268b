"""The parameters' density, with the latent effects integrated out approximately; and its gradient.

    log p ≥ log prior + E log p(rows, effects) + entropy of the effects' Gaussian

The entropy is that of the whitening, but for a small term. That is estimated from a few fixed
probes, so the whole is a smooth function.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bigspatial_jax.approximation.transport import Effects
from bigspatial_jax.inference.batched.evaluation import evaluate_many
from bigspatial_jax.inference.optimize import Evaluated, Vector, evaluate_on_host
from bigspatial_jax.inference.target import Point
from bigspatial_jax.latent import newton, variational
from bigspatial_jax.posterior.latent import LatentModel, Prior
from bigspatial_jax.runtime import numerics, on_cpu, one_device, total_memory
from bigspatial_jax.runtime.devices import in_threads

# Up to so many sites: the probes, and the most steps of Lanczos's method.
_PROBES = {5000: (16, 64), 50_000: (8, 48), np.inf: (4, 32)}
# What an evaluation holds for each site, and the share of the memory that all at once may take.
_SITE_BYTES, _MEMORY_SHARE = 3000, 0.4
# Long beside the tolerances of the solves, and short beside the scale on which curvature changes.
_DIFFERENCE = 0.05


_prior = eqx.filter_jit(LatentModel.prior)


@eqx.filter_jit
def _gradient(
    model: LatentModel,
    position: np.ndarray,
    prior: Prior,
    effects: Effects,
    variances: Array,
    to_prior: Prior,
) -> Array:
    """The bound is stationary in the Gaussian, so that is held while the parameters move."""

    def terms(prior: Prior) -> Array:
        latent = newton.whole(model, prior, effects)
        return prior.log_density + newton.height(model, prior, latent, variances)

    pull = jax.vjp(model.prior, position)[1]
    return pull(jax.tree.map(jnp.add, to_prior, jax.grad(terms)(prior)))[0]


class Marginal:
    """A target for the optimiser and for importance sampling. A search starts at the last mode."""

    def __init__(self, model: LatentModel, seed: int) -> None:
        self.model, self.effects = model, model.no_effects()
        self.variances = jnp.asarray(np.full(len(model.offset), variational.LEAST_VARIANCE))
        width, self.capacity = next(
            v for most, v in _PROBES.items() if len(model.plan.coords) <= most
        )
        shape = sum(each.size for each in self.effects), width
        self.probes = jnp.asarray(np.random.default_rng([seed, 7]).choice([-1.0, 1.0], shape))

    def gaussian(
        self, position: Vector, tolerance: float = variational.FOR_GRADIENT
    ) -> variational.Gaussian | None:
        """The approximation to the effects' posterior at these parameters, if there is one."""
        found = variational.approximate(
            self.model,
            _prior(self.model, jnp.asarray(position)),
            self.effects,
            self.variances,
            probes=self.probes,
            capacity=self.capacity,
            tolerance=tolerance,
        )
        if found is not None and found.mode.converged:
            self.effects, self.variances = found.mode.top.effects, found.variances
        return found

    def evaluated(self, position: Vector) -> Evaluated:
        """The lower bound and its gradient. The point's extras are the bound's shortfall.

        The density is zero wherever anything fails.
        """
        position, slope = np.asarray(position), np.zeros(len(position))
        if (found := self.gaussian(position)) is None:
            return Point(position, np.float64(-np.inf), 0.0), slope
        if len(position):
            held = found.mode.prior, found.mode.top.effects, found.variances
            slope = np.asarray(_gradient(self.model, position, *held, found.to_prior))
        usable = np.isfinite(found.lower_bound + found.shortfall) and np.isfinite(slope).all()
        value = np.float64(found.lower_bound if usable else -np.inf)
        return Point(position, value, found.shortfall if usable else 0.0), slope

    def corrected(self, position: Vector) -> tuple[float, bool]:
        """The bound plus its shortfall, without a gradient; and whether the solves settled."""
        if (found := self.gaussian(position, variational.FOR_VALUE)) is None:
            return -np.inf, True
        value = found.lower_bound + found.shortfall
        return (value if np.isfinite(value) else -np.inf), found.settled

    def differenced(self, state: Evaluated) -> tuple[np.ndarray, Vector]:
        """Minus the Hessian of the bound, and the gradient of its shortfall, by differences."""
        (point, gradient), steps = state, _DIFFERENCE * np.eye(len(state[1]))
        ahead = self.each(lambda own, step: own.evaluated(point.position + step), list(steps))
        matrix = np.nan_to_num(gradient - np.reshape([g for _, g in ahead], steps.shape))
        rises = [(p.extras - point.extras) * np.isfinite(p.log_density) for p, _ in ahead]
        return (matrix + matrix.T) / (2 * _DIFFERENCE), np.array(rises) / _DIFFERENCE

    def rehearse(self, position: Vector) -> None:
        """Compile the gradients, which take longest, on blanks: another core may be free for it."""
        shapes = eqx.filter_eval_shape(self.model.prior, jnp.asarray(position))
        prior = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        variational.determinant_slopes(self.model, prior, self.variances, self.probes)
        _gradient(self.model, np.asarray(position), prior, self.effects, self.variances, prior)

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
    """The points' extras say whether their solves settled."""
    values, settled = zip(*target.each(Marginal.corrected, list(positions)), strict=True)
    return Point(positions, np.array(values), np.array(settled))
