"""The Gaussian variational approximation to the latent effects, at given parameters.

Laplace's Gaussian takes each row's log-likelihood at one point, its mode. Where a row says little,
as a presence or a small count does, that misplaces the field and understates its variance. Here
the log-likelihood is averaged over the posterior variance of the row's predictor instead (Opper
and Archambeau 2009). Those variances depend on the result, so the two are found in turn.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float
from scipy.special import roots_hermitenorm

from bigspatial_jax.approximation.transport import Effects
from bigspatial_jax.latent import krylov, newton
from bigspatial_jax.posterior.latent import LatentModel, Prior

ByRow = Float[Array, " rows"]

# The variance of every predictor at first, and the least that it can have.
LEAST_VARIANCE = 1e-8
_MOST_ROUNDS = 20
# The rounds end once the rows' precisions would change by this share of the effective number of
# effects. A gradient needs the first. A value is stationary in the variances, and needs the second.
FOR_GRADIENT = 2e-4
FOR_VALUE = 3e-2
_NODES, _WEIGHTS = roots_hermitenorm(15)


class Gaussian(NamedTuple):
    """The approximation, with its evidence lower bound and an estimate of the bound's `shortfall`.

    `variances` are those of the rows' predictors, over which the `mode` is averaged. `to_prior` is
    the gradient of the bound's log-determinant. `settled` says whether all iterations converged.
    """

    mode: newton.Mode
    variances: ByRow
    lower_bound: float
    shortfall: float
    to_prior: Prior
    settled: bool


@eqx.filter_jit
def determinant_slopes(
    model: LatentModel, prior: Prior, precision: ByRow, roots: Array
) -> tuple[Array, Prior, ByRow]:
    """The whitening's log-determinant; the posterior's gradient in the prior; and the variances.

    With A the whitened precision, and `roots` y = A^(−½) z for random z, d log |A| ≈ yᵀ dA y. A
    predictor's variance is the derivative of the log-determinant in its row's precision. Only what
    the whitening misses of that is random, so a few probes give it far better than a few draws.
    """

    def terms(prior: Prior, precision: ByRow) -> tuple[Array, Array]:
        transport = newton.whitening(model, prior, precision)
        at, exact = transport.columns(roots), transport.log_determinant()
        squares = jnp.sum(at.weights**2) + jnp.sum(at.innovations**2)
        squares += jnp.sum(precision[:, None] * at.predictor**2)
        return exact - 0.5 * squares / roots.shape[1], exact

    (to_prior, to_precision), exact = jax.grad(terms, (0, 1), has_aux=True)(prior, precision)
    return exact, to_prior, jnp.maximum(-2 * to_precision, LEAST_VARIANCE)


@eqx.filter_jit
def _precision(model: LatentModel, prior: Prior, predictor: ByRow, variances: ByRow) -> ByRow:
    return newton.averaged_derivatives(model, prior, predictor, variances)[2]


def approximate(
    model: LatentModel,
    prior: Prior,
    effects: Effects,
    variances: ByRow,
    *,
    probes: Array,
    capacity: int,
    tolerance: float,
) -> Gaussian | None:
    """Start from these effects and variances. None if the density is zero, or a solve fails."""
    share, before = 1.0, np.inf
    for number in range(1, _MOST_ROUNDS + 1):
        if (reached := newton.find_effects(model, prior, effects, variances)) is None:
            return None
        mode, top, effects = reached, reached.top, reached.top.effects
        probed = krylov.rooted(mode.transport, top.precision, probes, capacity)
        exact, to_prior, found = determinant_slopes(model, prior, top.precision, probed.roots)
        following = np.asarray(_precision(model, prior, top.latent.predictor, found))
        old, new, precision = map(np.asarray, (variances, found, top.precision))
        change = new @ np.abs(following - precision) / (new @ precision + 1e-100)
        if not np.isfinite(change + probed.logarithms.mean()):
            return None
        if change < tolerance or number == _MOST_ROUNDS:
            break
        # Beside a steep wall in the likelihood, whole steps swing to and fro.
        share, before = share / 2 if change > 0.7 * before else share, change
        variances = jnp.asarray(old + share * (new - old))
    entropy = float(exact) - 0.5 * probed.logarithms.mean() + 0.5 * precision @ old
    # This is what the next round would add, to second order.
    remainder = -0.25 * (following - precision) @ (new - old)
    bound = float(prior.log_density) + float(top.height) + entropy + remainder
    settled = bool(probed.settled and mode.converged and change < tolerance)
    shortfall = float(_shortfall(model, prior, top, variances, found)) - remainder
    return Gaussian(mode, variances, bound, shortfall, to_prior, settled)


@eqx.filter_jit
def _shortfall(
    model: LatentModel, prior: Prior, top: newton.Expanded, assumed: ByRow, variances: ByRow
) -> Array:
    """How far the bound at the `assumed` variances lies below the log evidence.

    The Gaussian replaces each row's likelihood by a quadratic. Their ratio is integrated over the
    row's own predictor, which is exact if the predictors are independent.
    """
    apart = _NODES[:, None] * jnp.sqrt(variances)
    measured, weights = model.measurements.at(prior.own, prior.noise), _WEIGHTS / _WEIGHTS.sum()
    ratios = measured.tilt(top.latent.predictor + model.offset + apart)
    ratios += 0.5 * top.precision * apart**2 - top.slope * apart
    in_bound = newton.averaged_kernel(model, prior, top.latent.predictor, assumed)
    in_bound += 0.5 * top.precision * assumed
    return jnp.sum(logsumexp(ratios, axis=0, b=weights[:, None]) - in_bound)
