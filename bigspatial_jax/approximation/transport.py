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
    """Σ slope η − ½ curvature η², over the rows; and effects that are `near` the mean it gives.

    Without those, a `Transport` has no mean, and gives `columns` alone.
    """

    curvature: Float[Array, " rows"]
    slope: Float[Array, " rows"]
    near: Effects | None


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
    mean: Latent | None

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
        parts = _eliminate(schedule.parents, regressions, self._pooled(curvature))
        self.root, self.gain, self.kept = parts

        pulls = self._pooled(curvature * features)
        self.coupling = _pulled(schedule.parents, (regressions, *parts), pulls) if k else pulls
        self.factor = jnp.eye(k)
        if k:
            innovations, residual = self._blocks(self.coupling)
            innovations, left = innovations.reshape(-1, k), features - self._at_rows(residual)
            precision = jnp.eye(k) + innovations.T @ innovations + left.T @ (curvature * left)
            self.factor = linalg.cholesky(precision)
        near = quadratic.near
        self.mean = None if near is None else self._refined(self._completed(near), quadratic)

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
        return completed(self.schedule, self.regressions, self.features, self.slots, effects)

    def _blocks(self, standard: Slots) -> tuple[Slots, Slots]:
        """ξ and r for columns of the blocks' u, with the weights at zero."""
        parts = self.regressions, self.root, self.gain, self.kept
        return _swept(self.schedule.parents, *parts, standard)

    def columns(self, standard: Float[Array, "dimension columns"]) -> Latent:
        """The map without its mean, of several u at once. Each result ends in an axis of those."""
        k = len(self.factor)
        weights = linalg.solve_lower(self.factor, standard[:k], True) if k else standard[:k]
        blocks = standard[k:].reshape(*self.schedule.shape, -1) - self.coupling @ weights
        innovations, residual = self._blocks(blocks)
        predictor = self.features @ weights + self._at_rows(residual)
        return Latent(weights, innovations, residual, predictor)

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


def completed(
    schedule: Schedule, regressions: Regressions, features: Array, slots: Array, effects: Effects
) -> Latent:
    """Some effects, with their innovations and the rows' predictors."""
    weights, residual = effects
    errors = residual - schedule.regressed(regressions.coefficients, residual)
    innovations = times(sweeps.inverse_lowers(regressions.scales), errors)
    return Latent(weights, innovations, residual, features @ weights + residual.ravel()[slots])


def _swept(
    parents: Array, regressions: Regressions, root: Array, gain: Array, kept: Array, u: Slots
) -> tuple[Slots, Slots]:
    white = times(root, u)
    right = times(regressions.scales, white)
    means = sweeps.sweep_means(parents, regressions.coefficients, kept, right)
    return white - times(gain, means), times(kept, means) + right


def _transposed(parents: Array, parts: tuple, pulls: Slots) -> Slots:
    """The transpose of the map from the blocks' u to r."""
    return jax.vjp(lambda u: _swept(parents, *parts, u)[1], pulls)[1](pulls)[0]  # type: ignore[call-arg]


def _transposed_back(saved: tuple[Array, tuple, Slots], to_result: Slots) -> tuple:
    """⟨c, Sᵀp⟩ = ⟨S c, p⟩, so that no sweep is differentiated twice."""
    parents, parts, pulls = saved
    to_pulls, pull = jax.vjp(lambda own: _swept(parents, *own, to_result)[1], parts)  # type: ignore[call-arg]
    return None, pull(pulls)[0], to_pulls


_pulled = jax.custom_vjp(_transposed)
_pulled.defvjp(lambda *given: (_transposed(*given), given), _transposed_back)


def _absorbed(own: Array, regressions: Regressions) -> tuple[tuple[Array, Array, Array], Array]:
    """For a chunk with this curvature: root, gain and kept; and what passes to each neighbour."""
    (coefficients, scale), identity = regressions, jnp.eye(own.shape[1])
    weighted = (own * scale).mT
    root = sweeps.inverse_lowers(sweeps.choleskys(identity + times(weighted, scale))).mT
    gain = times(root, times(root.mT, weighted))
    kept = identity - times(scale, gain)
    # What the data say of μ is exact for a common shift of the neighbours.
    message, sums = own * kept, coefficients.sum(axis=-1, keepdims=True)
    total = jnp.sum(sums * times(message, sums), axis=-2)
    strength = jnp.diagonal(message, axis1=-2, axis2=-1)[..., None]
    shares = jnp.sum(strength * jnp.maximum(coefficients, 0.0), axis=-2)
    return (root, gain, kept), total * shares / (shares.sum(axis=-1, keepdims=True) + 1e-100)


def _eliminated(parents: Array, regressions: Regressions, curvature: Slots) -> tuple[Any, Any]:
    """Each block's root and gain, and the share of μ that is kept in r; and what they came from."""
    size = curvature[0].size

    def step(totals: Array, item: tuple[Any, Array, Regressions]) -> tuple[Array, tuple]:
        number, parents, regressions = item
        own = jax.lax.dynamic_slice_in_dim(totals, number * size, size).reshape(curvature.shape[1:])
        parts, passed = _absorbed(own, regressions)
        return totals.at[parents].add(passed, mode="promise_in_bounds"), (parts, own)

    items = np.arange(len(curvature)), parents, regressions
    parts, owns = jax.lax.scan(step, curvature.ravel(), items, reverse=True)[1]
    return parts, (parents, regressions, owns)


def _restored(saved: tuple[Array, Regressions, Slots], cotangents: Any) -> tuple[None, Any, Slots]:
    """The gradient, from the first block to the last."""
    size = saved[2][0].size

    def step(totals: Array, item: tuple) -> tuple[Array, Regressions]:
        number, parents, regressions, own, to_parts = item
        to_own, to_regressions = jax.vjp(_absorbed, own, regressions)[1](
            (to_parts, totals[parents])
        )
        totals = jax.lax.dynamic_update_slice_in_dim(totals, to_own.ravel(), number * size, 0)
        return totals, to_regressions

    items = np.arange(len(saved[2])), *saved, cotangents
    totals, to_regressions = jax.lax.scan(step, jnp.zeros(saved[2].size), items)
    return None, to_regressions, totals.reshape(saved[2].shape)


_eliminate = jax.custom_vjp(lambda *given: _eliminated(*given)[0])
_eliminate.defvjp(_eliminated, _restored)
