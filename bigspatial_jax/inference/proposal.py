"""Heavy-tailed relatives of the Laplace approximation to propose from, and how they are fitted."""

import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.linalg import block_diag
from scipy.optimize import least_squares

from bigspatial_jax.inference.laplace import Laplace
from bigspatial_jax.runtime.transforms import AnyArray

_DEGREES = 4
_WIDE_SCALE = 1.3
# Of an `Autoregression`; and the share of its sums that outlasts a refit.
_AUTO_DEGREES, _REMEMBERED = 6, 0.6


class Proposal(eqx.Module):
    """x = centre + scale · u, where z = sinh(tail · asinh(u) − skew) in each coordinate.

    z is standard normal, or with probability `wide` a broader Student t, which keeps the
    importance weights bounded. A nugget near zero and the variance-range ridge are both skewed.
    """

    centre: Float[AnyArray, " dimension"]
    scale: Float[AnyArray, "dimension dimension"]
    whitener: Float[AnyArray, "dimension dimension"]
    skew: Float[AnyArray, " dimension"]
    tail: Float[AnyArray, " dimension"]
    wide: float = eqx.field(static=True, default=0.15)

    @classmethod
    def around(cls, laplace: Laplace) -> Self:
        """The Laplace approximation with heavier tails."""
        zeros = np.zeros(len(laplace.scale))
        return cls(
            laplace.mode.position, laplace.scale, np.linalg.inv(laplace.scale), zeros, zeros + 1
        )

    def sample(self, key: PRNGKeyArray) -> Float[Array, " dimension"]:
        """One draw."""
        normal_key, choice_key = jax.random.split(key)
        normal = jax.random.normal(normal_key, (len(self.centre) + _DEGREES,))
        inflation = _WIDE_SCALE / jnp.sqrt(jnp.mean(normal[:_DEGREES] ** 2))
        z = normal[_DEGREES:] * jnp.where(
            jax.random.uniform(choice_key) < self.wide, inflation, 1.0
        )
        return unwarped(z, self.skew, self.tail) @ self.scale.T + self.centre

    def draws(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "count dimension"]:
        """Many, on the host."""
        inflation = _WIDE_SCALE / np.sqrt(rng.chisquare(_DEGREES, count) / _DEGREES)
        z = rng.standard_normal((count, len(self.centre)))
        z *= np.where(rng.random(count) < self.wide, inflation, 1.0)[:, None]
        return unwarped(z, self.skew, self.tail) @ self.scale.T + self.centre

    def walk_scales(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """For so many random walks."""
        return np.asarray(self.scale)

    def log_density(self, x: Any) -> Any:
        """The log-density at NumPy or JAX positions (..., dimension), without log |whitener|."""
        xp = x.__array_namespace__()
        dimension = x.shape[-1]
        squared, log_slope = _standardize(x, self.centre, self.whitener, self.skew, self.tail)
        normal = -0.5 * (squared + dimension * math.log(2 * math.pi))
        student = log_student(squared, dimension, _DEGREES, _WIDE_SCALE)
        return log_slope + xp.logaddexp(
            math.log1p(-self.wide) + normal, math.log(self.wide) + student
        )

    def normalized_log_density(
        self, x: Float[np.ndarray, "n dimension"]
    ) -> Float[np.ndarray, " n"]:
        """The log-density on the host, with its constant."""
        return self.log_density(x) + np.linalg.slogdet(self.whitener)[1]

    def refitted(
        self,
        x: Float[np.ndarray, "n dimension"],
        log_target: Float[np.ndarray, " n"],
        log_source: Float[np.ndarray, " n"],
    ) -> Self:
        """Minimise the Hellinger distance to a target that is known at draws from a source.

        Matching the target's values, not the moments of weighted draws, has no Monte Carlo error
        when the target is in the family, so a few hundred evaluations are enough.
        """
        n, d = x.shape
        u = (x - self.centre) @ self.whitener.T
        log_source = log_source - np.linalg.slogdet(self.whitener)[1]
        log_weights = log_target - log_source
        roots = np.exp(0.5 * (log_weights - np.logaddexp.reduce(log_weights) + np.log(n)))

        def unpack(change: np.ndarray) -> tuple[np.ndarray, ...]:
            shift, skew, log_tail = change[1 : 1 + 3 * d].reshape(3, d)
            matrix = np.eye(d) + change[1 + 3 * d :].reshape(d, d)
            return shift, matrix, self.skew + skew, self.tail * np.exp(log_tail)

        def residuals(change: np.ndarray) -> np.ndarray:
            parts = unpack(change)
            squared, log_slope = _standardize(u, *parts)
            log_fit = (
                log_slope + np.linalg.slogdet(parts[1])[1] - 0.5 * (squared + d * np.log(2 * np.pi))
            )
            misfit = np.exp(np.minimum(0.5 * (log_fit + change[0] - log_source), 20.0)) - roots
            # A light pull towards the present shape settles what the draws leave open.
            return np.concatenate([misfit, 0.5 * change[1:]])

        with np.errstate(over="ignore", invalid="ignore"):
            best = least_squares(residuals, np.zeros(1 + d * (d + 3)), max_nfev=30, ftol=1e-3).x
        shift, matrix, skew, tail = unpack(best)
        whitener = matrix @ self.whitener
        return type(self)(
            self.centre + self.scale @ shift, np.linalg.inv(whitener), whitener, skew, tail
        )


class Autoregression(eqx.Module):
    """Crank-Nicolson steps that leave a Student t as it is, and the sums that it is fitted to.

    Where a stride is short beside the t they are a random walk, and where it is as long they are
    independent draws. `sums` is Σ v vᵀ for v = (1, point − centre).
    """

    centre: Float[AnyArray, "*chains d"]
    scale: Float[AnyArray, "*chains d d"]
    sums: Float[AnyArray, "*chains more more"]

    @classmethod
    def about(cls, centre: np.ndarray, scale: np.ndarray, worth: float) -> Self:
        """A Gaussian that counts for so many points."""
        return cls(centre, scale, worth * block_diag(1.0, scale @ scale.T))

    def _reaches(self, stride: Array) -> tuple[Array, Array, Array]:
        axes, reaches, turn = jnp.linalg.svd(jnp.linalg.solve(self.scale, stride))
        return axes, jnp.minimum(reaches, 1.0), turn

    def capped(self, stride: Array) -> Array:
        """No longer than an independent draw takes."""
        axes, reaches, turn = self._reaches(stride)
        return self.scale @ (axes * reaches) @ turn

    def step(
        self, key: PRNGKeyArray, point: Array, stride: Array, normal: Array
    ) -> tuple[Array, Array]:
        """A new point, about stride · normal away; and the log ratio of the reverse step to it."""
        d, (axes, reaches, turn) = len(point), self._reaches(stride)
        old = axes.T @ jnp.linalg.solve(self.scale, point - self.centre)
        # The t's own scale is drawn given the point.
        squares = jnp.sum(jax.random.normal(key, (d + _AUTO_DEGREES,)) ** 2)
        noise = jnp.sqrt((_AUTO_DEGREES + old @ old) / squares) * (turn @ normal)
        new = jnp.sqrt(1 - reaches**2) * old + reaches * noise
        before, after = (log_student(each @ each, d, _AUTO_DEGREES) for each in (old, new))
        return self.centre + self.scale @ axes @ new, before - after

    def told(self, point: Array, weight: Array) -> Self:
        """With a point in its sums."""
        apart = jnp.append(1.0, point - self.centre)
        return type(self)(self.centre, self.scale, self.sums + weight * jnp.outer(apart, apart))

    def pooled(self, strides: Float[np.ndarray, "chains d d"]) -> Self:
        """On the host: each chain's is fitted to the points of all. The strides keep it regular."""
        (chains, d), totals = self.centre.shape, np.asarray(self.sums)
        weights, firsts = totals[:, 0, 0], totals[:, 1:, 0]
        centre = (weights @ self.centre + firsts.sum(axis=0)) / weights.sum()
        shifts = np.tile(np.eye(d + 1), (chains, 1, 1))
        shifts[:, 1:, 0] = self.centre - centre
        sums = np.mean(shifts @ totals @ shifts.mT, axis=0)
        scale = np.linalg.cholesky((sums[1:, 1:] + np.mean(strides @ strides.mT, 0)) / sums[0, 0])
        return type(self)(*(np.stack([v] * chains) for v in (centre, scale, _REMEMBERED * sums)))


def log_student(squared: Any, dimension: int, degrees: int, scale: float = 1.0) -> Any:
    """The log-density of a spherical Student t, at NumPy or JAX squared distances."""
    xp = jnp if isinstance(squared, jax.Array) else np
    half, spread = (degrees + dimension) / 2, degrees * scale**2
    constant = math.lgamma(half) - math.lgamma(degrees / 2)
    constant -= 0.5 * dimension * math.log(math.pi * spread)
    return constant - half * xp.log1p(squared / spread)


def warped(u: Any, skew: Any, tail: Any) -> tuple[Any, Any]:
    """z = sinh(tail · asinh(u) − skew) and log dz/du, in NumPy or JAX."""
    xp = u.__array_namespace__()
    inner = tail * xp.asinh(u) - skew
    return xp.sinh(inner), xp.log(tail * xp.cosh(inner)) - 0.5 * xp.log1p(u * u)


def unwarped(z: Any, skew: Any, tail: Any) -> Any:
    """The u of that z."""
    xp = z.__array_namespace__()
    return xp.sinh((xp.asinh(z) + skew) / tail)


def _standardize(x: Any, centre: Any, whitener: Any, skew: Any, tail: Any) -> tuple[Any, Any]:
    """‖z‖² and Σ log dz/du."""
    z, log_slope = warped((x - centre) @ whitener.T, skew, tail)
    return (z**2).sum(axis=-1), log_slope.sum(axis=-1)
