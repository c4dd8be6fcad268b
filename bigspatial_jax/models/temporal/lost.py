"""Joint draws of the part of a dynamic field that its knots lose.

The filter takes that part for independent noise, which is harmless at one site. Over a region it
does not average away as noise does, so it is drawn with its own correlation in space and time.
But wherever a step has data, the knots' weights take up its long waves. Each draw is therefore
conditioned on the sums of its values at the stations by which the weights are estimated, and then
scaled back to the variance that `predict` gives it.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray
from scipy.linalg import block_diag

from bigspatial_jax.approximation.process import Residual, SplitProcess
from bigspatial_jax.approximation.simulation import ResidualSimulator
from bigspatial_jax.covariance.base import AbstractCovariance
from bigspatial_jax.covariance.spacetime import Separable
from bigspatial_jax.geometry import blocks
from bigspatial_jax.models.temporal.steps import Autoregressive, Unchanging
from bigspatial_jax.runtime import linalg

# At most so many of a step's rows stand for all of them.
_MOST_STATIONS = 256
_WIDEST_TILE = 512
# The least noise at a station, as a share of the variance lost there. It bounds the scaling.
_LEAST_NOISE = 0.05
_JITTER = 1e-10


class _Stations(NamedTuple):
    """For each step, some of its rows of data; the padding is not `real`."""

    rows: Int[np.ndarray, "steps width"]
    real: Bool[np.ndarray, "steps width"]
    # The share of the step's rows that these are.
    share: Float[np.ndarray, " steps"]


class LostPart:
    """Draws at `new` sites, given the `training` rows' sites. Both end in their step."""

    def __init__(
        self,
        new: Float[np.ndarray, "new e"],
        training: Float[np.ndarray, "rows e"],
        metric: Float[np.ndarray, "k read"],
    ) -> None:
        steps, step_of, counts = np.unique(new[:, -1], return_inverse=True, return_counts=True)
        self._stations = _stations(training[:, -1], steps)
        self._tiles = blocks.tiles(step_of, min(_WIDEST_TILE, int(np.median(counts))))
        self._step_of_tile = step_of[self._tiles[:, 0]]
        self._new, self._training = new, training
        sites = np.r_[new, training[self._stations.rows[self._stations.real]]]
        self._simulator = ResidualSimulator(sites, _space_time_metric(metric, sites))

    def draw(
        self,
        key: PRNGKeyArray,
        processes: list[SplitProcess],
        persistence: ArrayLike,
        noise: Float[np.ndarray, " rows"],
        draws: int,
    ) -> Float[np.ndarray, "new draws"]:
        """For the changing process and any lasting one, and this `noise` at the training rows."""
        (rows, real, share), count = self._stations, len(self._new)
        field_key, noise_key = jax.random.split(key)
        lost = _lost_process(processes, jnp.asarray(persistence), self._new[:0])
        drawn = self._simulator.draw(field_key, lost, draws)
        at_stations = np.zeros((*rows.shape, draws))
        at_stations[real] = drawn[count:]
        seen = _Seen(self._training[rows], real, noise[rows] * share[:, None], at_stations)
        tiles = self._step_of_tile, self._new[self._tiles], drawn[self._tiles]
        found, kept = np.empty((count, draws)), self._tiles >= 0
        unseen = _unseen(noise_key, lost, processes[0], seen, tiles)
        found[self._tiles[kept]] = np.asarray(unseen)[kept]
        return found


def _stations(training_steps: Float[np.ndarray, " rows"], steps: np.ndarray) -> _Stations:
    """A random sample of the rows at each of these steps."""
    order = np.random.default_rng(0).permutation(len(training_steps))
    order = order[np.argsort(training_steps[order], kind="stable")]
    first = np.searchsorted(training_steps[order], steps, side="left")
    last = np.searchsorted(training_steps[order], steps, side="right")
    places = first[:, None] + np.arange(np.clip((last - first).max(), 1, _MOST_STATIONS))
    real = places < last[:, None]
    share = real.sum(axis=1) / np.maximum(last - first, 1)
    return _Stations(order[np.where(real, places, 0)], real, share)


def _space_time_metric(metric: np.ndarray, sites: Float[np.ndarray, "n e"]) -> np.ndarray:
    """A metric in space, with a step as long as the spacing of the sites of one step."""
    extent = np.linalg.norm(np.ptp(sites[:, :-1] @ metric.T, axis=0)) or 1.0
    sites_a_step = len(sites) / len(np.unique(sites[:, -1]))
    return block_diag(metric, extent / sites_a_step ** (1 / min(2, len(metric))))


@eqx.filter_jit
def _lost_process(
    processes: list[SplitProcess], persistence: Array, no_knots: np.ndarray
) -> SplitProcess:
    changing, *lasting = map(Residual, processes)
    covariance: AbstractCovariance = Separable(changing, Autoregressive(persistence))
    for each in lasting:
        covariance += Separable(each, Unchanging())
    return SplitProcess(covariance, no_knots)


class _Seen(NamedTuple):
    """The stations of each step, their noise, and the draws there."""

    sites: Float[np.ndarray, "steps width e"]
    real: Bool[np.ndarray, "steps width"]
    noise: Float[np.ndarray, "steps width"]
    drawn: Float[np.ndarray, "steps width draws"]


@eqx.filter_jit
def _unseen(
    key: PRNGKeyArray,
    lost: SplitProcess,
    changing: SplitProcess,
    seen: _Seen,
    tiles: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> Float[Array, "tiles width draws"]:
    """Each tile's draws, less what its step's weighted sums say of them, at their old variance."""

    def at(tile: tuple[Array, Array, Array]) -> Array:
        step, sites, drawn = tile
        own = jax.tree.map(lambda leaf: leaf[step], seen)
        stations, new = lost.at(own.sites), lost.at(sites)
        among = lost.residual(stations, stations)
        noise = jnp.maximum(own.noise, _LEAST_NOISE * jnp.diagonal(among))
        sums = changing.at(own.sites[:, :-1])[1] * (own.real / (jnp.diag(among) + noise))[:, None]
        gram = sums.T @ (among + jnp.diag(noise)) @ sums
        # There may be fewer stations than knots, or none.
        gram += (_JITTER * jnp.trace(gram) + 1e-100) * jnp.eye(len(gram))
        whitener = linalg.solve_lower(linalg.cholesky(gram), sums.T, False)
        normal = jax.random.normal(jax.random.fold_in(key, step), own.drawn.shape)
        observed = whitener @ (own.drawn + jnp.sqrt(noise)[:, None] * normal)
        gain, variance = lost.residual(new, stations) @ whitener.T, lost.variance(new[0])
        left = 1 - jnp.sum(gain**2, axis=1) / (variance + 1e-300)
        return (drawn - gain @ observed) / jnp.sqrt(left)[:, None]

    return jax.lax.map(at, tiles)
