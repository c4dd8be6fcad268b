"""Latent effects that are whitened by an approximation to their posterior.

The predictor of a row is η = fᵀθ + r(site), with standard normal weights θ and innovations ξ of
the residual r. A quadratic stands in for the log-likelihood. Eliminating the blocks from the last
to the first, each passes what the data say of it to its neighbours, lumped onto their diagonal so
that the pattern never fills in. This gives a triangular map from u to (θ, ξ), with a known
determinant, under which u is nearly standard normal whatever the covariance parameters are. Weak
data leave the effects non-centred, and strong data centre them. Only efficiency depends on how
good the approximation is.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bigspatial_jax.approximation import sweeps
from bigspatial_jax.approximation.sweeps import Regressions, Schedule, Slots, Squares, times
from bigspatial_jax.runtime import linalg

_REFINEMENTS = 2

# The weights θ, and the residual in slots.
Effects = tuple[Float[Array, " k"], Slots]


class Surrogate(eqx.Module):
    """Σ slope η − ½ curvature η², over the rows; and effects that are `near` the mean it gives."""

    curvature: Float[Array, " rows"]
    slope: Float[Array, " rows"]
    near: Effects


class Latent(NamedTuple):
    """θ, ξ, r and η."""

    weights: Float[Array, " k"]
    innovations: Slots
    residual: Slots
    predictor: Float[Array, " rows"]


class Transport(eqx.Module):
    """The map for one covariance. In a block, ξ = root u − gain μ, for μ = B r_neighbours.

    A unit of each weight moves the blocks' u by minus a column of `coupling`.
    """

    schedule: Schedule
    regressions: Regressions
    features: Float[Array, "rows k"]
    slots: Int[Array, " rows"]
    root: Squares
    gain: Squares
    kept: Squares
    coupling: Slots
    factor: Float[Array, "k k"]
    mean: Latent

    def __init__(
        self,
        schedule: Schedule,
        regressions: Regressions,
        features: Float[Array, "rows k"],
        slots: Int[Array, " rows"],
        quadratic: Surrogate,
    ) -> None:
        self.schedule, self.regressions = schedule, regressions
        self.features, self.slots = features, slots
        curvature, k = quadratic.curvature[:, None], features.shape[1]
        self.root, self.gain, self.kept = _eliminate(schedule, regressions, self._pooled(curvature))

        pulls = self._pooled(curvature * features)
        self.coupling = jax.vjp(lambda u: self._blocks(u)[1], pulls)[1](pulls)[0] if k else pulls
        self.factor = jnp.eye(k)
        if k:
            innovations, residual = self._blocks(self.coupling)
            innovations, left = innovations.reshape(-1, k), features - self._at_rows(residual)
            precision = jnp.eye(k) + innovations.T @ innovations + left.T @ (curvature * left)
            self.factor = linalg.cholesky(precision)
        self.mean = self._refined(self._completed(quadratic.near), quadratic)

    @property
    def dimension(self) -> int:
        return len(self.factor) + int(np.prod(self.schedule.shape))

    def log_determinant(self) -> Float[Array, ""]:
        """Of the derivative of (θ, ξ) in u."""
        roots = jnp.diagonal(self.root, axis1=-2, axis2=-1)
        return jnp.log(roots).sum() - 0.5 * linalg.log_determinant(self.factor)

    def __call__(self, standard: Float[Array, " dimension"]) -> Latent:
        return jax.tree.map(jnp.add, self.mean, self._linear(standard))

    def inverse(self, effects: Effects) -> Float[Array, " dimension"]:
        """The u of some effects."""
        change = jax.tree.map(jnp.subtract, self._completed(effects), self.mean)
        means = self.schedule.regressed(self.regressions.coefficients, change.residual)
        white = change.innovations + times(self.gain, means)
        blocks = times(sweeps.inverse_lowers(self.root.mT).mT, white)[..., 0]
        return jnp.append(self.factor.T @ change.weights, blocks + self.coupling @ change.weights)

    def _pooled(self, by_row: Float[Array, "rows k"]) -> Slots:
        shape = self.schedule.shape
        total = jax.ops.segment_sum(by_row, self.slots, int(np.prod(shape)))
        return total.reshape(*shape, by_row.shape[1])

    def _at_rows(self, values: Slots) -> Float[Array, "rows k"]:
        return values.reshape(-1, values.shape[-1])[self.slots]

    def _with_predictor(self, weights: Array, innovations: Slots, residual: Slots) -> Latent:
        predictor = self.features @ weights + self._at_rows(residual)[:, 0]
        return Latent(weights, innovations, residual, predictor)

    def _completed(self, effects: Effects) -> Latent:
        weights, residual = effects
        coefficients, scales = self.regressions
        errors = residual - self.schedule.regressed(coefficients, residual)
        return self._with_predictor(weights, times(sweeps.inverse_lowers(scales), errors), residual)

    def _blocks(self, standard: Slots) -> tuple[Slots, Slots]:
        """ξ and r for columns of the blocks' u, with the weights at zero."""
        (coefficients, scales), white = self.regressions, times(self.root, standard)
        parents, right = self.schedule.parents, times(scales, white)
        means = sweeps.sweep_means(parents, coefficients, self.kept, right)
        return white - times(self.gain, means), times(self.kept, means) + right

    def _linear(self, standard: Array) -> Latent:
        k = len(self.factor)
        weights = standard[:k]
        if k:
            weights = linalg.solve_lower(self.factor, weights[:, None], True)[:, 0]
        blocks = standard[k:].reshape(self.schedule.shape) - self.coupling @ weights
        return self._with_predictor(weights, *self._blocks(blocks[..., None]))

    def _refined(self, near: Latent, quadratic: Surrogate) -> Latent:
        """Nearer the quadratic's posterior mean, by conjugate gradients in u."""
        pull = jax.vjp(self._linear, jnp.zeros(self.dimension))[1]

        def step(state: tuple, _: None) -> tuple[tuple, None]:
            at, direction, before = state
            slope = quadratic.slope - quadratic.curvature * at.predictor
            (ascent,) = pull(Latent(-at.weights, -at.innovations, 0 * at.residual, slope))
            size = ascent @ ascent + 1e-100
            direction = ascent + size / before * direction
            move = self._linear(direction)
            bend = jnp.sum(move.weights**2) + jnp.sum(move.innovations**2)
            bend += quadratic.curvature @ move.predictor**2
            length = ascent @ direction / (bend + 1e-100)
            return (jax.tree.map(lambda a, m: a + length * m, at, move), direction, size), None

        # Without neighbours nothing is lumped, and the first step is exact.
        steps = _REFINEMENTS if self.schedule.parents.size else 1
        return jax.lax.scan(step, (near, jnp.zeros(self.dimension), 1.0), length=steps)[0][0]


def _eliminate(
    schedule: Schedule, regressions: Regressions, curvature: Slots
) -> tuple[Squares, Squares, Squares]:
    """Each block's root and gain, and the share of μ that is kept in r."""
    _, lanes, block = schedule.shape

    def step(totals: Array, item: tuple[Any, Array, Regressions]) -> tuple[Array, tuple]:
        number, parents, (coefficients, scale) = item
        own = jax.lax.dynamic_slice_in_dim(totals, number * lanes * block, lanes * block)
        own = own.reshape(lanes, block, 1)
        weighted = (own * scale).mT
        root = sweeps.inverse_lowers(sweeps.choleskys(jnp.eye(block) + times(weighted, scale))).mT
        gain = times(root, times(root.mT, weighted))
        kept = jnp.eye(block) - times(scale, gain)
        if parents.size:
            # What the data say of μ is exact for a common shift of the neighbours.
            message, sums = own * kept, coefficients.sum(axis=-1, keepdims=True)
            total = jnp.sum(sums * times(message, sums), axis=-2)
            strength = jnp.diagonal(message, axis1=-2, axis2=-1)[..., None]
            shares = jnp.sum(strength * jnp.maximum(coefficients, 0.0), axis=-2)
            passed = total * shares / (shares.sum(axis=-1, keepdims=True) + 1e-100)
            totals = totals.at[parents].add(passed, mode="promise_in_bounds")
        return totals, (root, gain, kept)

    items = np.arange(len(curvature)), schedule.parents, regressions
    return jax.lax.scan(step, curvature.ravel(), items, reverse=True)[1]
