"""Widening the trend's posterior where neighbours understate how uncertain it is.

A few neighbours cannot see through noise to the field's longest scales. On dense, noisy data the
approximate likelihood therefore takes each site for fresh evidence on the intercept, and on any
covariate that is smooth in space. Its estimates stay unbiased, but its intervals are too narrow.

With W = Σ̃⁻¹X under the approximation, the coefficients' score has the variance WᵀΣW, where the
posterior assumes WᵀΣ̃W. A predictive process bounds Σ from below, and holds those longest scales.
The draws are stretched along each direction in which even that bound exceeds the posterior's
precision, as Godambe's sandwich prescribes. Where the approximation is good there is none.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import solve_triangular

from bigspatial_jax.covariance.base import cross
from bigspatial_jax.geometry.ordering import maxmin_order
from bigspatial_jax.posterior.draws import draw_count, picked
from bigspatial_jax.posterior.gaussian import GaussianModel
from bigspatial_jax.posterior.parameters import Values
from bigspatial_jax.posterior.result import Result
from bigspatial_jax.posterior.trend import Trend

# Up to so many sites the default has more neighbours, and the error is small.
_MANY_SITES = 20_000
_KNOTS = 1000
_SITES_AT_ONCE = 256
# Directions among the knots that have less than this share of the greatest variance are rounding.
_LEAST_SHARE = 1e-10


@eqx.filter_jit
def _products(
    model: GaussianModel, values: Values, knots: Float[np.ndarray, "knots d"]
) -> tuple[Float[Array, "p p"], Float[Array, "knots knots"], Float[Array, "knots p"]]:
    """Give the factor of the trend's posterior precision, C(knots, knots) and C(knots, sites) W."""
    plan, state = model.plan, model.condition(values)[1]
    process = state.process

    def half_trace(columns: Array) -> Array:
        return jnp.trace(plan.gram(process, state.noise, columns).matrix) / 2

    weights, at_knots = jax.grad(half_trace)(state.values[:, :-1]), process.at(knots)[0]

    def in_pieces(rows: Array, mode: str) -> Array:
        padded = jnp.pad(rows, ((0, -len(rows) % _SITES_AT_ONCE), (0, 0)), mode=mode)
        return padded.reshape(-1, _SITES_AT_ONCE, rows.shape[1])

    def add(total: Array, piece: tuple[Array, Array]) -> tuple[Array, None]:
        sites, own = piece
        return total + cross(process.covariance, at_knots, process.at(sites)[0]) @ own, None

    pieces = in_pieces(plan.coords, "edge"), in_pieces(weights, "constant")
    across = jax.lax.scan(add, jnp.zeros((len(knots), weights.shape[1])), pieces)[0]
    return state.weights.precision_factor, cross(process.covariance, at_knots, at_knots), across


def stretch(model: GaussianModel, values: Values) -> tuple[Float[np.ndarray, "p p"], float]:
    """Give the map that widens deviations of the trend's z, and the most that it widens any."""
    sites = np.asarray(model.plan.coords)
    knots = sites[maxmin_order(sites @ np.asarray(model.plan.metric).T, _KNOTS)[:_KNOTS]]
    products = _products(model.with_plan(model.plan.retuned()), values, knots)
    factor, among, across = map(np.asarray, products)
    if not all(np.isfinite(each).all() for each in (factor, among, across)):
        # Only a fit that has failed its own check has such a draw for its best.
        return np.eye(len(factor)), 1.0
    variances, axes = np.linalg.eigh(among)
    kept = variances > _LEAST_SHARE * variances.max()
    scores = across.T @ axes[:, kept] / np.sqrt(variances[kept])
    whitened = solve_triangular(factor, scores, lower=True)
    directions, ratios, _ = np.linalg.svd(whitened, full_matrices=False)
    excess = directions * np.maximum(ratios - 1, 0.0) @ directions.T
    change = solve_triangular(factor.T, excess @ factor.T)
    return np.eye(len(factor)) + change, float(ratios.max(initial=1.0))


def widened(trend: Trend, model: Any, result: Result) -> Result:
    """Give the result with its coefficients' draws widened, if the model's plan calls for it."""
    if not isinstance(model, GaussianModel) or not trend.scale.size:
        return result
    plan, single = model.plan, draw_count(result.values) == 1
    if single or len(plan.coords) <= _MANY_SITES or len(plan.knots) or not plan.neighbors:
        return result
    (best,) = picked(result.values, [np.nan_to_num(result.statistics["lp"]).argmax()])
    matrix, most = stretch(model, best)
    free, coefficients = trend.scale.any(axis=1), result.coefficients.copy()
    scale, centre = trend.scale[free], coefficients[..., free].mean(axis=(0, 1))
    in_units = scale @ matrix @ np.linalg.inv(scale)
    coefficients[..., free] = centre + (coefficients[..., free] - centre) @ in_units.T
    diagnostics = result.diagnostics | {"trend_widening": most}
    return dataclasses.replace(result, coefficients=coefficients, diagnostics=diagnostics)
