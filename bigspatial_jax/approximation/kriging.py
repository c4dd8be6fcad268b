"""Prediction at new sites, in batches of bounded size.

Write y = Fθ + residual + noise, with F = [knot basis | covariates]. Let w be the weights that
predict a new site's residual from its conditioning set N, and h = f(s) − F_Nᵀ w. Then

    mean = wᵀ y_N + hᵀ E[θ],    variance = (conditional variance of the residual) + hᵀ Cov[θ] h,

under every approximation: they differ only in N.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bigspatial_jax.approximation.process import SplitProcess
from bigspatial_jax.approximation.weights import Weights
from bigspatial_jax.covariance.base import Local
from bigspatial_jax.geometry import blocks
from bigspatial_jax.geometry.conditioning import Groups
from bigspatial_jax.runtime import device_count, fenced, linalg, map_rows, map_wanted, size_class

_BATCH_SITES = 16_384
_FEWEST_USED, _FEWEST_TILES = 32_768, 256


class Conditioned(NamedTuple):
    """The training data under one value of the parameters; `values` is [covariates | y]."""

    process: SplitProcess
    noise: Float[Array, " n"]
    values: Float[Array, "n columns"]
    weights: Weights


@dataclass(frozen=True)
class Kriging:
    """New sites, cut into equal tiles that each share a conditioning set."""

    training: Float[Array, "n d"]
    sites: Float[np.ndarray, "new d"]
    groups: Groups
    residual: bool

    def batches(self) -> Iterator["Batch"]:
        """Batches of one shape that cover every new site once."""
        labels, size = self.groups.labels, self.groups.size
        counts = np.bincount(labels)
        # A tile costs a factorisation, worth about size / 4 sites, and then its padded sites.
        width = min(
            2 ** np.arange(2, 12), key=lambda w: np.sum(-(-counts // w)) * (w + max(size, 64) / 4)
        )
        members = blocks.tiles(labels, int(width))
        devices = device_count() if len(members) > 1 else 1
        each = min(max(size_class(len(members)), _FEWEST_TILES), max(1, _BATCH_SITES // int(width)))
        each = -(-each // devices) * devices if len(members) > 1 else 1
        n_batches = -(-len(members) // each)
        members = np.pad(
            members, ((0, n_batches * each - len(members)), (0, 0)), constant_values=-1
        )
        for part in members.reshape(n_batches, each, width):
            present, which = np.unique(labels[part[:, 0]], return_inverse=True)
            yield Batch(self, part, self.groups.sets(present)[which], devices)


@dataclass(frozen=True)
class Batch:
    """Tiles of new sites (`members`) and of the training sites that condition them; −1 pads."""

    kriging: Kriging
    members: Int[np.ndarray, "tiles width"]
    sets: Int[np.ndarray, "tiles size"]
    devices: int

    @property
    def rows(self) -> Int[np.ndarray, " rows"]:
        """The new sites that this batch's results belong to."""
        return self.members[self.members >= 0]

    @cached_property
    def _used(self) -> tuple[Float[np.ndarray, "used d"], Int[np.ndarray, "tiles size"]]:
        """The training sites in any set, padded to one of few lengths, and the sets among them."""
        training = np.asarray(self.kriging.training)
        used, places = np.unique(self.sets, return_inverse=True)
        size = min(size_class(len(training) + 1), max(_FEWEST_USED, size_class(len(used))))
        return training[np.resize(used, size)], places.reshape(self.sets.shape)

    def moments(
        self, state: Conditioned, covariates: Float[np.ndarray, "new p"]
    ) -> tuple[Float[np.ndarray, "rows ..."], Float[np.ndarray, " rows"]]:
        """The mean and variance of the noise-free signal, given all new sites' covariates.

        If the state holds draws of a latent field, there is a mean given each of them.
        """
        return self._run(_moments, state, covariates)

    def corrected(
        self,
        state: Conditioned,
        covariates: Float[np.ndarray, "new p"],
        weights: Float[np.ndarray, "k draws"],
        targets: Float[np.ndarray, "n draws"],
    ) -> Float[np.ndarray, "rows draws"]:
        """wᵀ target_N + hᵀθ, for each column of `targets` and of the weights θ."""
        values = jnp.concatenate([state.values[:, : covariates.shape[1]], targets], axis=1)
        state = state._replace(values=values, weights=Weights(jnp.asarray(weights), jnp.zeros(0)))
        return self._run(_corrected, state, covariates)

    def _run(self, finish: Callable, state: Conditioned, covariates: np.ndarray) -> Any:
        kriging, (used, places) = self.kriging, self._used
        tiles = (kriging.sites[self.members], covariates[self.members], self.sets, places)
        given = used, state, tiles, self.members[:, 0] >= 0
        results = _map_tiles(finish, kriging.residual, self.devices, *given)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[self.members >= 0], results)


@eqx.filter_jit
def _map_tiles(
    finish: Callable,
    residual: bool,
    devices: int,
    used: np.ndarray,
    state: Conditioned,
    tiles: Any,
    wanted: np.ndarray,
) -> Any:
    def one(shared: tuple[Local, Conditioned], tile: Any) -> Any:
        return finish(shared[1].weights, *_krige_tile(residual, *shared, *tile))

    # A training site is in many sets, and localizing it may cost as much as hundreds of pairs.
    training = map_rows(
        lambda each, site: each.localize(site), state.process.covariance, used, devices
    )
    return map_wanted(one, (training, state), tiles, wanted, devices)


def _krige_tile(
    residual: bool,
    training: Local,
    state: Conditioned,
    sites: Float[Array, "width d"],
    covariates: Float[Array, "width p"],
    members: Int[Array, " size"],
    places: Int[Array, " size"],
) -> tuple[Float[Array, "width targets"], Float[Array, "width k"], Float[Array, " width"]]:
    """wᵀ y_N, h, and the conditional variance of the residual."""
    process = state.process
    local, basis = process.at(sites)
    features = jnp.concatenate([basis, covariates], axis=1)
    k = features.shape[1]
    variance = residual * (process.variance(local) - jnp.sum(basis**2, axis=1))
    kriged = jnp.zeros((len(sites), process.n_knots + state.values.shape[1]))
    if len(members):
        real = members >= 0
        near = fenced(lambda places: jax.tree.map(lambda leaf: leaf[places], training), places)
        known = near, process.basis(near)
        factor = process.factorize(known, state.noise[members], real)
        right = [process.residual(known, (local, basis)), known[1], state.values[members]]
        columns = jnp.where(real[:, None], jnp.concatenate(right, axis=1), 0.0)
        if kriged.shape[1] > 2 * len(sites):
            # With many targets, it costs less to solve for the weights themselves.
            gain = linalg.solve_lower(factor, columns[:, : len(sites)], False)
            kriged = linalg.solve_lower(factor, gain, True).T @ columns[:, len(sites) :]
        else:
            solved = linalg.solve_lower(factor, columns, False)
            gain = solved[:, : len(sites)]
            kriged = gain.T @ solved[:, len(sites) :]
        variance -= jnp.sum(gain**2, axis=0)
    return kriged[:, k:], features - kriged[:, :k], jnp.maximum(variance, 0.0)


def _moments(
    weights: Weights, kriged: Array, features: Array, variance: Array
) -> tuple[Array, Array]:
    if weights.mean.ndim == 2:
        return kriged + features @ weights.mean, variance
    if features.shape[1]:
        spread = linalg.solve_lower(weights.precision_factor, features.T, False)
        variance += jnp.sum(spread**2, axis=0)
    return kriged[:, 0] + features @ weights.mean, variance


def _corrected(weights: Weights, kriged: Array, features: Array, variance: Array) -> Array:
    return kriged + features @ weights.mean
