"""A Laplace approximation for many parameters, with the scales of shrinkage integrated over.

A position has *outer* entries h and *inner* ones u. The likelihood sees only m(h) · u, for some
multipliers m, and the inner entries that are weights are standard normal a priori. The joint mode
of such a posterior is useless. But once the likelihood is expanded to second order, u given h is
Gaussian, and h has a marginal density in closed form.
"""

import abc
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.linalg import cho_solve, solve_triangular

from bigspatial_jax.inference.laplace import LEAST_CURVATURE, AbstractGaussian, fit_laplace
from bigspatial_jax.inference.optimize import Evaluated, Vector, climb, evaluate_on_host
from bigspatial_jax.inference.target import HostTarget, Point
from bigspatial_jax.runtime import AnyArray, linalg, to_host

Matrix = Float[np.ndarray, "dimension dimension"]
Curvature = Callable[[Vector, int], Matrix]

_ROUNDS, _STEPS_A_ROUND = 20, 6
# How far h may go on the strength of one expansion, and how that shrinks each time it turns back.
_LONGEST_STEP, _DAMPING = 1.5, 0.4
# In refining: the step of a difference, in sds, and the least observed over expected curvature.
_DIFFERENCE, _LEAST_RATIO = 1e-3, 0.2
# Single precision needs so wide a difference, which must then be central.
_WIDE = 1.5
# Its rounds, the opposite pairs of draws in each, and how far u and h go.
_CENTRINGS, _PAIRS, _CENTRING_STEP, _REFINED_STEP = 8, 4, 0.7, 0.2
# How often a step may be halved, and a loss in nats that may be only rounding.
_HALVINGS, _ROUNDING = 10, 0.1


class AbstractHierarchy(eqx.Module):
    """The places of the outer and inner entries in a position, and how they are linked."""

    outer: eqx.AbstractVar[Int[np.ndarray, " outer"]]
    inner: eqx.AbstractVar[Int[np.ndarray, " inner"]]
    is_weight: eqx.AbstractVar[Bool[np.ndarray, " inner"]]

    @abc.abstractmethod
    def __call__(self, outer: Float[Array, " outer"]) -> tuple[Array, Array]:
        """The multipliers m(h), and the log prior density of h."""


class Quadratic(eqx.Module):
    """pullᵀe − ½ eᵀ information e for e = m(h) · u: all but the priors of the weights and of h.

    Called as a target, it gives the marginal density of h.
    """

    hierarchy: AbstractHierarchy
    information: Float[AnyArray, "inner inner"]
    pull: Float[AnyArray, " inner"]

    def terms(self, outer: Array) -> tuple[Array, Array, Array]:
        """The precision of u given h, its linear term as a column, and the log prior of h."""
        multipliers, log_prior = self.hierarchy(outer)
        precision = multipliers * multipliers[:, None] * self.information
        precision += jnp.diag(self.hierarchy.is_weight * 1.0)
        return precision, (multipliers * self.pull)[:, None], log_prior

    def given(self, outer: Array) -> tuple[Array, Array, Array]:
        """L and c such that u ~ N(L⁻ᵀc, (L Lᵀ)⁻¹) given h, and the log prior density of h."""
        precision, linear, log_prior = self.terms(outer)
        factor = linalg.cholesky(precision)
        return factor, linalg.solve_lower(factor, linear), log_prior

    def __call__(self, outer: Array) -> tuple[Array, None]:
        factor, centre, log_prior = self.given(outer)
        return log_prior + 0.5 * (jnp.sum(centre**2) - linalg.log_determinant(factor)), None


class Expansion(AbstractGaussian):
    """h is Gaussian about its marginal mode, and u is Gaussian given h.

    `mode` has that h, and the centre of u given it.
    """

    mode: Point
    converged: bool
    quadratic: Quadratic
    outer_scale: Float[AnyArray, "outer outer"]

    def transport(self, standard: Array) -> tuple[Array, Array]:
        hierarchy, position = self.quadratic.hierarchy, jnp.asarray(self.mode.position)
        outer = position[hierarchy.outer] + self.outer_scale @ standard[hierarchy.outer]
        precision, linear, _ = self.quadratic.terms(outer)
        inner, log_jacobian = linalg.normal_draw(precision, linear, standard[hierarchy.inner, None])
        position = position.at[hierarchy.outer].set(outer).at[hierarchy.inner].set(inner[:, 0])
        return position, log_jacobian


_multipliers = eqx.filter_jit(lambda hierarchy, outer: hierarchy(outer)[0])


def _averaged(target: HostTarget, offset: Vector, position: Vector) -> Evaluated:
    """The mean of the target, and of its gradient, at position ± offset."""
    (one, up), (two, down) = (evaluate_on_host(target, position + s * offset) for s in (1, -1))
    return Point(position, (one.log_density + two.log_density) / 2, None), (up + down) / 2


def _information(
    hierarchy: AbstractHierarchy, curvature: Curvature, position: Vector, offset: Vector
) -> Matrix:
    """The mean curvature at position ± offset, less the weights' prior, in terms of m(h) · u."""
    matrix = curvature(position + offset, 0)
    if offset.any():
        matrix = (matrix + curvature(position - offset, 1)) / 2
    inner, weight = hierarchy.inner, hierarchy.is_weight
    values, vectors = np.linalg.eigh(matrix[np.ix_(inner, inner)] - np.diag(weight * 1.0))
    matrix = vectors * np.maximum(values, 0) @ vectors.T + np.diag(LEAST_CURVATURE * ~weight)
    multipliers = np.asarray(_multipliers(hierarchy, position[hierarchy.outer]))
    return matrix / np.outer(multipliers, multipliers)


def _expand(hierarchy: AbstractHierarchy, information: Matrix, at: Evaluated) -> Quadratic:
    position, inner = at[0].position, hierarchy.inner
    multipliers = np.asarray(_multipliers(hierarchy, position[hierarchy.outer]))
    slope = (at[1][inner] + hierarchy.is_weight * position[inner]) / multipliers
    return Quadratic(hierarchy, information, information @ (multipliers * position[inner]) + slope)


def _rescale(quadratic: Quadratic, start: Vector, limit: Vector) -> tuple[Vector, Matrix, float]:
    """Move h towards its marginal mode, keeping m(h) · u. Give the factor L there, and the gain."""
    hierarchy, position = quadratic.hierarchy, np.array(start)
    outer = start[hierarchy.outer]
    before = evaluate_on_host(quadratic, outer)
    after = climb(partial(evaluate_on_host, quadratic), before, 10, np.arange(len(outer)))[0]
    position[hierarchy.outer] += np.clip(after.position - outer, -limit, limit)
    held = evaluate_on_host(quadratic, position[hierarchy.outer])
    gain = held[0].log_density - before[0].log_density
    old, new = (np.asarray(_multipliers(hierarchy, x[hierarchy.outer])) for x in (start, position))
    position[hierarchy.inner] *= old / new
    precision = np.outer(new, new) * quadratic.information + np.diag(hierarchy.is_weight * 1.0)
    return position, np.linalg.cholesky(precision), gain


def fit_expansion(
    target: HostTarget, hierarchy: AbstractHierarchy, curvature: Curvature, start: Vector
) -> Expansion:
    """In turn: expand the likelihood, move h to its marginal mode, and climb in u.

    `curvature(position, seed)` stands for minus the Hessian. What is climbed is the target's mean
    at u plus and minus one draw's worth of spread, as in variational inference. The plain mode
    will not do: other parameters can scale the weights' effect just as h does, and it would run
    off along them.
    """
    inner, size = hierarchy.inner, len(hierarchy.inner)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], size)
    offset, state = np.zeros(len(start)), evaluate_on_host(target, start)
    information = _information(hierarchy, curvature, start, offset)
    stale, converged = 0.0, False
    limit, move = np.full(len(hierarchy.outer), _LONGEST_STEP), np.zeros(len(hierarchy.outer))
    for _ in range(_ROUNDS):
        position, factor, outer_gain = _rescale(
            _expand(hierarchy, information, state), state[0].position, limit
        )
        last, move = move, (position - state[0].position)[hierarchy.outer]
        limit *= np.where(last * move < 0, _DAMPING, 1.0)
        offset[inner] = solve_triangular(factor, signs, trans=True, lower=True)
        objective = partial(_averaged, target, offset)
        begun = objective(position)
        if not np.isfinite(begun[0].log_density):
            break
        state = climb(objective, begun, _STEPS_A_ROUND, inner, factor)
        # The squared length of the Newton step that is left, in posterior sds.
        left = np.sum(solve_triangular(factor, state[1][inner], lower=True) ** 2)
        stale += state[0].log_density - begun[0].log_density
        # While u has moved by less than its own spread, the old curvature is as good as any.
        if stale > size / 4:
            information, stale = _information(hierarchy, curvature, state[0].position, offset), 0.0
        elif converged := bool(left < 0.01 * size and abs(outer_gain) < 1.0):
            break
    return _about(target, _expand(hierarchy, information, state), state[0].position, converged)


def _about(target: HostTarget, quadratic: Quadratic, centre: Vector, converged: bool) -> Expansion:
    outer = fit_laplace(quadratic, centre[quadratic.hierarchy.outer], steps=1)
    mode, held = evaluate_on_host(target, centre)[0], to_host(quadratic)
    return Expansion(mode=mode, converged=converged, quadratic=held, outer_scale=outer.scale)


def _observed(
    target: HostTarget, position: Vector, inner: np.ndarray, factor: Matrix, rounded: bool
) -> Matrix:
    """Minus the Hessian in u, whitened by the `factor` of an earlier one."""
    steps = np.zeros((len(inner), len(position)))
    steps[:, inner] = whitener = solve_triangular(factor, np.eye(len(inner)), lower=True)

    def slopes(offsets: np.ndarray) -> np.ndarray:
        return np.array([evaluate_on_host(target, position + each)[1][inner] for each in offsets])

    if rounded:
        return (slopes(-_WIDE / 2 * steps) - slopes(_WIDE / 2 * steps)) @ whitener.T / _WIDE
    return (slopes(0 * steps[:1]) - slopes(_DIFFERENCE * steps)) @ whitener.T / _DIFFERENCE


def _pulled(
    target: HostTarget,
    position: Vector,
    offsets: np.ndarray,
    inner: np.ndarray,
    factor: Matrix,
    damping: Matrix,
) -> Evaluated | None:
    """The damped mean slope at position ± the offsets, halved until its Newton step gains there."""
    # A draw from a Gaussian that is still off centre can be absurd.
    pairs = ((each, *_averaged(target, each, position)) for each in offsets)
    if not (usable := [pair for pair in pairs if np.isfinite(pair[1].log_density)]):
        return None
    used, points, slopes = zip(*usable, strict=True)
    slope, step = np.zeros((2, len(position)))
    slope[inner] = damping @ np.mean(slopes, axis=0)[inner]
    for _ in range(_HALVINGS):
        step[inner] = cho_solve((factor, True), slope[inner])
        after = np.array([_averaged(target, o, position + step)[0].log_density for o in used])
        gains = (after - [point.log_density for point in points])[np.isfinite(after)]
        if 2 * len(gains) > len(used) and gains.mean() > -_ROUNDING:
            break
        slope /= 2
    return points[0], slope


def refine_expansion(target: HostTarget, first: Expansion, rounded: bool = False) -> Expansion:
    """The same with the observed curvature, and centred by the gradients at many draws.

    Expected information can be far from the observed in hundreds of directions at once, as on
    data with heavy tails, and so no correction of low rank will do. The target may be `rounded`
    to single precision. Where it fails, the result is `first` itself.
    """
    hierarchy, position = first.quadratic.hierarchy, np.asarray(first.mode.position)
    inner, limit = hierarchy.inner, np.full(len(hierarchy.outer), _REFINED_STEP)
    factor = _rescale(first.quadratic, position, 0 * limit)[1]
    if not np.isfinite(whitened := _observed(target, position, inner, factor, rounded)).all():
        return first
    ratios, axes = np.linalg.eigh((whitened + whitened.T) / 2)
    matrix, axes = np.zeros((len(position),) * 2), factor @ axes
    ratios = np.maximum(ratios, _LEAST_RATIO)
    matrix[np.ix_(inner, inner)] = axes * ratios @ axes.T
    # What is flat at the centre may be steep at the draws, where a Newton step would overshoot.
    # So none is longer than the median ratio would make it.
    shares = _CENTRING_STEP * np.minimum(ratios / np.median(ratios), 1.0)
    damping = axes * shares @ np.linalg.inv(axes)
    information = _information(hierarchy, lambda *_: matrix, position, 0 * position)
    quadratic = Quadratic(hierarchy, information, first.quadratic.pull)

    rng, pulls = np.random.default_rng(0), []
    for number in range(_CENTRINGS):
        factor, offsets = (
            _rescale(quadratic, position, 0 * limit)[1],
            np.zeros((_PAIRS, len(position))),
        )
        drawn = rng.standard_normal((len(inner), _PAIRS))
        offsets[:, inner] = solve_triangular(factor, drawn, trans=True, lower=True).T
        if (pulled := _pulled(target, position, offsets, inner, factor, damping)) is None:
            return first
        pulls.append(_expand(hierarchy, information, pulled).pull)
        settling = pulls[min(number, _CENTRINGS // 2) :]
        quadratic = Quadratic(hierarchy, information, np.mean(settling, axis=0))
        position = _rescale(quadratic, position, limit)[0]
        root, centre, _ = quadratic.given(position[hierarchy.outer])
        position[inner] = solve_triangular(root, centre, trans=True, lower=True)[:, 0]
    return _about(target, quadratic, position, first.converged)
