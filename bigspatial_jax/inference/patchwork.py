"""A mixture of Student t's, for a posterior that bends too much for one `Proposal`.

On a few hundred sites the nugget, the range and the smoothness can stand in for one another, and
the posterior has arms. Each component is a patch on one of them.
"""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy.special import logsumexp, softmax

from bigspatial_jax.inference.proposal import log_student
from bigspatial_jax.runtime.transforms import AnyArray

PATCHES, _DEGREES = 12, 6
_EM_STEPS = 25
# The share of the mass that the patches' twins have, and how much longer they are.
_TWINS, _REACH = 0.3, 3.0
# In draws: the pull of every patch towards this share of the whole posterior's covariance.
_PULL, _SHARE = 3.0, 0.5


class Patchwork(eqx.Module):
    """Patch k has `log_shares[k]` of the mass, and is centres[k] + scales[k] · t."""

    log_shares: Float[AnyArray, " patches"]
    centres: Float[AnyArray, "patches dimension"]
    scales: Float[AnyArray, "patches dimension dimension"]
    whiteners: Float[AnyArray, "patches dimension dimension"]
    # The Cholesky factor of the whole posterior's covariance.
    scale: Float[AnyArray, "dimension dimension"]
    # How many were tried before it. An array, so that the next needs no compiling.
    earlier: Int[AnyArray, ""]

    @classmethod
    def fitted(
        cls, x: Float[np.ndarray, "n dimension"], weights: Float[np.ndarray, " n"], earlier: int = 0
    ) -> Self:
        """By EM, to weighted draws. A patch that few draws inform stays wide."""
        weights, d = weights / weights.sum(), x.shape[1]
        size, whole = 1 / np.sum(weights**2), np.cov(x.T, aweights=weights, ddof=0).reshape(d, d)
        # The draws of a chain that stuck may not span the space.
        whole += np.diag(1e-6 * np.diag(whole) + 1e-12)
        scale = np.linalg.cholesky(whole)
        members = np.eye(PATCHES)[_seeded(np.linalg.solve(scale, x.T).T, weights)]
        trust = np.ones_like(members)
        for _ in range(_EM_STEPS):
            mass = members * weights[:, None] + 1e-300
            centres = (mass * trust).T @ x / np.sum(mass * trust, axis=0)[:, None]
            apart, counts = x - centres[:, None], size * mass.sum(axis=0)
            scatter = size * (apart.mT * (mass * trust).T[:, None]) @ apart
            scales = np.linalg.cholesky(
                (scatter + _PULL * _SHARE * whole) / (counts + _PULL)[:, None, None]
            )
            shares = 0.9 * counts / size + 0.1 / PATCHES
            found = cls(
                np.log(shares), centres, scales, np.linalg.inv(scales), scale, np.asarray(earlier)
            )
            logs, squared = found._parts(x)
            members, trust = softmax(logs, axis=1), (_DEGREES + d) / (_DEGREES + squared)
        return found._with_reach()

    def _with_reach(self) -> Self:
        """With a twin for each patch, stretched along its longest axis, to feel along the arms."""
        longest = np.linalg.svd(np.linalg.solve(self.scale, self.scales))[2][:, :1]
        stretched = self.scales + (_REACH - 1) * self.scales @ longest.mT @ longest
        scales = np.r_[self.scales, np.linalg.cholesky(stretched @ stretched.mT)]
        # The ends of the arms have the least mass, and the most need.
        shares = np.r_[(1 - _TWINS) * np.exp(self.log_shares), np.full(PATCHES, _TWINS / PATCHES)]
        centres, whiteners = np.r_[self.centres, self.centres], np.linalg.inv(scales)
        return type(self)(np.log(shares), centres, scales, whiteners, self.scale, self.earlier)

    def sample(self, key: PRNGKeyArray) -> Float[Array, " dimension"]:
        """One draw."""
        patch_key, normal_key = jax.random.split(key)
        patch = jax.random.categorical(patch_key, jnp.asarray(self.log_shares))
        normal = jax.random.normal(normal_key, (len(self.scale) + _DEGREES,))
        t = normal[_DEGREES:] / jnp.sqrt(jnp.mean(normal[:_DEGREES] ** 2))
        return jnp.asarray(self.centres)[patch] + jnp.asarray(self.scales)[patch] @ t

    def any_scale(self, key: PRNGKeyArray) -> Float[Array, "dimension dimension"]:
        """For a random walk. The choice ignores where the chain is, so the walk is symmetric."""
        return 0.7 * jax.random.choice(key, jnp.asarray(self.scales))

    def draws(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "count dimension"]:
        """Many, on the host."""
        patches = rng.choice(len(self.centres), count, p=softmax(self.log_shares))
        t = rng.standard_normal((count, len(self.scale), 1))
        t /= np.sqrt(rng.chisquare(_DEGREES, (count, 1, 1)) / _DEGREES)
        return np.asarray(self.centres[patches] + (self.scales[patches] @ t)[..., 0])

    def walk_scales(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """So many of `any_scale`, on the host."""
        return 0.7 * rng.choice(np.asarray(self.scales), count)

    def _parts(self, x: Any) -> tuple[Any, Any]:
        """Each patch's term of the density, as a logarithm, and its squared distance."""
        xp, d = x.__array_namespace__(), x.shape[-1]
        apart = xp.reshape(x, (-1, d)) - self.centres[:, None]
        squared = xp.sum((apart @ self.whiteners.mT) ** 2, axis=-1).T
        squared = xp.reshape(squared, (*x.shape[:-1], -1))
        heights = self.log_shares + xp.sum(xp.log(xp.linalg.diagonal(self.whiteners)), axis=-1)
        return heights + log_student(squared, d, _DEGREES), squared

    def log_density(self, x: Any) -> Any:
        """At NumPy or JAX positions (..., dimension), with its constant."""
        total = logsumexp if isinstance(x, np.ndarray) else jax.nn.logsumexp
        return total(self._parts(x)[0], axis=-1)

    normalized_log_density = log_density


def _seeded(white: Float[np.ndarray, "n dimension"], weights: np.ndarray) -> np.ndarray:
    """Each draw's nearest among seeds that favour heavy, far draws, as in k-means++."""
    rng, chance = np.random.default_rng(0), weights
    squares = np.empty((0, len(white)))
    for _ in range(PATCHES):
        seed = white[rng.choice(len(white), p=chance / chance.sum())]
        squares = np.r_[squares, [np.sum((white - seed) ** 2, axis=1)]]
        chance = weights * (squares.min(axis=0) + 1e-12)
    return squares.argmin(axis=0)
