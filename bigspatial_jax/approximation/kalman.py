"""The Kalman filter in information form, with its smoother and backward sampler.

Each entry of the state follows a_t = φ a_{t−1} + √(1 − φ²) ξ_t, and so is standard normal. The
data of step t are y = F [a_t, z] + noise, with constant coefficients z ~ N(0, I). They enter only
by the Gram matrix of the whitened [F | y].
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from bigspatial_jax.approximation.gram import Gram
from bigspatial_jax.approximation.weights import Weights, integrate_weights
from bigspatial_jax.runtime import linalg


class Filtered(NamedTuple):
    """Given all later states, factors_tᵀ a_t + links_t [a_{t+1}, z, −1] is standard normal.

    `last` is the posterior of z and of the state that follows the last step.
    """

    log_likelihood: Float[Array, ""]
    factors: Float[Array, "steps s s"]
    links: Float[Array, "steps s columns"]
    last: Weights


def kalman_filter(
    grams: Float[Array, "steps columns columns"],
    log_determinant: Float[Array, ""],
    persistence: Float[Array, " s"],
    n: int,
) -> Filtered:
    """Integrate out one state after another. The noise of the n rows has this log-determinant."""
    s, innovation = len(persistence), 1 - persistence**2
    prior = jnp.diag(1.0 * (jnp.arange(grams.shape[1]) < s))

    def step(matrix: Array, gram: Array) -> tuple[Array, Any]:
        matrix += gram
        factor = linalg.cholesky(matrix[:s, :s] + jnp.diag(persistence**2 / innovation))
        cross = jnp.concatenate([jnp.diag(-persistence / innovation), matrix[:s, s:]], axis=1)
        link = linalg.solve_lower(factor, cross, False)
        ahead = jax.scipy.linalg.block_diag(jnp.diag(1 / innovation), matrix[s:, s:])
        return ahead - link.T @ link, (factor, link)

    matrix, saved = jax.lax.scan(step, prior, grams)
    factors, links = saved
    log_determinant += jax.vmap(linalg.log_determinant)(factors).sum()
    log_determinant += len(grams) * jnp.log(innovation).sum()
    # `integrate_weights` adds a standard normal prior, which the state has already.
    log_likelihood, last = integrate_weights(Gram(matrix - prior, log_determinant), n)
    return Filtered(log_likelihood, factors, links, last)


def _earlier(factor: Array, link: Array, later: Array, right: Array | float) -> Array:
    """[a_t, z], for columns of [a_{t+1}, z] and of the standard normal part plus link's last."""
    state = linalg.solve_lower(factor, right - link[:, :-1] @ later, True)
    return jnp.concatenate([state, later[len(factor) :]])


def smooth(filtered: Filtered) -> tuple[Float[Array, "steps k"], Float[Array, "steps k k"]]:
    """The posterior mean and covariance of [a_t, z] at each step."""
    identity = jnp.eye(len(filtered.last.mean))

    def step(later: tuple[Array, Array], item: tuple[Array, Array]) -> tuple[tuple, tuple]:
        factor, link = item
        mean = _earlier(factor, link, later[0][:, None], link[:, -1:])[:, 0]
        gain = _earlier(factor, link, identity, 0.0)
        fresh = _earlier(factor, link, 0 * identity[:, : len(factor)], jnp.eye(len(factor)))
        moments = mean, gain @ later[1] @ gain.T + fresh @ fresh.T
        return moments, moments

    whitener = linalg.inverse_lower(filtered.last.precision_factor)
    start = filtered.last.mean, whitener.T @ whitener
    return jax.lax.scan(step, start, (filtered.factors, filtered.links), reverse=True)[1]


def sample_backward(
    key: PRNGKeyArray, filtered: Filtered, draws: int
) -> Float[Array, "steps k draws"]:
    """Joint posterior draws of [a_t, z] at all steps."""
    first, rest = jax.random.split(key)
    mean, factor = filtered.last
    normal = jax.random.normal(first, (len(mean), draws))
    start = mean[:, None] + linalg.solve_lower(factor, normal, True)

    def step(later: Array, item: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        factor, link, normal = item
        state = _earlier(factor, link, later, link[:, -1:] + normal)
        return state, state

    normals = jax.random.normal(rest, (*filtered.factors.shape[:2], draws))
    return jax.lax.scan(step, start, (filtered.factors, filtered.links, normals), reverse=True)[1]
