"""Matrix-free fields: σ √(2/K) Σ cos(ω_k · x(s) + κ_k) (Yang and Bradley, Theorem 2)."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from bigspatial_jax.base.errors import InputError, require_count
from bigspatial_jax.covariance.base import AbstractCovariance, Site, precomputed
from bigspatial_jax.geometry.sites import as_sites
from bigspatial_jax.runtime import capacity
from bigspatial_jax.runtime.devices import device_count, on_cpu, warn_of_float32
from bigspatial_jax.runtime.transforms import AnyArray, fenced, floats_to_arrays, map_batch
from bigspatial_jax.spectral.cosine import cos_turns
from bigspatial_jax.spectral.frequencies import Component, NoSpectrumError, components

# Sites whose sums stay in the cache, and the waves that are added to them at a time.
_TILE, _GROUP = 4096, 8
# Unless a tile is a multiple of this, XLA's loop over it is four times slower.
_LANES = 32
# When fine detail matters: the frequencies that are drawn for each one that is kept.
CANDIDATES = 16


class Waves(NamedTuple):
    """One component's waves. Frequencies and phases are in turns, and amplitudes pad with zeros."""

    frequencies: Float[Array, "groups group k"]
    phases: Float[Array, "groups group"]
    amplitudes: Float[Array, "groups group"]


def has_spectrum(covariance: AbstractCovariance, site: Float[AnyArray, " d"]) -> bool:
    """Whether `simulate` can draw it."""

    def trace(covariance: AbstractCovariance, site: Site) -> None:
        ready = precomputed(covariance)
        components(ready, ready.localize(site))

    try:
        eqx.filter_eval_shape(trace, covariance, site)
    except NoSpectrumError:
        return False
    return True


def draw_waves(
    key: PRNGKeyArray, covariance: AbstractCovariance, site: Site, count: int, fine: bool = False
) -> list[Waves]:
    """`count` waves for each component. The `site` only gives the dimension."""
    parts = components(covariance, covariance.localize(site))
    keys = jax.random.split(key, len(parts))
    return [_waves(own, part, count, fine) for own, part in zip(keys, parts, strict=True)]


def _waves(key: PRNGKeyArray, part: Component, count: int, fine: bool) -> Waves:
    frequency_key, phase_key, pick_key = jax.random.split(key, 3)
    total = count * CANDIDATES if fine else count
    frequencies, shares = part.frequencies(frequency_key, total), np.full(count, 1 / count)
    if fine:
        # One from each stratum of the candidates by length, with the stratum's share of the
        # variance. The covariance is the same, but far more of the waves are short ones.
        steps = np.arange(count + 1)
        edges = steps + np.round((total - count) * (steps / count) ** 3).astype(int)
        order = jnp.argsort(-jnp.sum(frequencies**2, axis=1))
        picks = jax.random.randint(pick_key, (count,), edges[:-1], edges[1:])
        frequencies, shares = frequencies[order[picks]], np.diff(edges) / total

    def grouped(array: Array) -> Array:
        padding = [(0, -count % _GROUP)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding).reshape(-1, _GROUP, *array.shape[1:])

    phases = jax.random.uniform(phase_key, (count,))
    amplitudes = jnp.sqrt(2 * part.variance * shares)
    return Waves(*map(grouped, (frequencies / (2 * np.pi), phases, amplitudes)))


def _summed(waves: Waves, position: Float[Array, "k sites"]) -> Float[Array, " sites"]:
    # Written out over a group, because XLA vectorises a reduction over waves badly.
    def add(total: Array, group: Waves) -> tuple[Array, None]:
        for j in range(_GROUP):
            turns = group.phases[j]
            for axis, along in enumerate(position):
                turns += group.frequencies[j, axis] * along
            total += group.amplitudes[j] * cos_turns(turns)
        return total, None

    return jax.lax.scan(add, jnp.zeros(position.shape[1]), waves)[0]


def evaluate(
    covariance: AbstractCovariance, waves: list[Waves], sites: Float[Array, "n d"], devices: int
) -> Float[Array, "draws n"]:
    """The fields at some sites, for `waves` with a leading axis of draws."""
    n = len(sites)
    tiles = -(-n // _TILE)
    devices = min(devices, tiles)
    tiles += -tiles % devices

    def tile(shared: tuple[AbstractCovariance, list[Waves]], sites: Array) -> Array:
        covariance, waves = shared

        def positions(site: Site) -> list[Array]:
            return [part.position for part in components(covariance, covariance.localize(site))]

        places = fenced(jax.vmap(positions, out_axes=1), sites)

        def field(waves: list[Waves]) -> Array:
            return jnp.sum(jnp.stack(list(map(_summed, waves, places))), axis=0)

        return jax.lax.map(field, waves, batch_size=None if on_cpu() else 16)

    padded = jnp.pad(sites, ((0, -n % (tiles * _LANES)), (0, 0))).reshape(tiles, -1, sites.shape[1])
    fields = map_batch(tile, (covariance, waves), padded, devices)
    return fields.swapaxes(0, 1).reshape(fields.shape[1], -1)[:, :n]


@eqx.filter_jit
def draw_fields(
    keys: PRNGKeyArray,
    covariance: AbstractCovariance,
    sites: Float[Array, "n d"],
    count: int,
    devices: int,
    fine: bool = False,
) -> Float[Array, "draws n"]:
    """A field for each key. With `fine`, most of the `count` waves are spent on short scales."""
    ready = precomputed(covariance)
    waves = jax.vmap(lambda key: draw_waves(key, ready, sites[0], count, fine))(keys)
    return evaluate(ready, waves, sites, devices)


def simulate(
    key: PRNGKeyArray,
    covariance: AbstractCovariance,
    coords: ArrayLike,
    n_frequencies: int = 1000,
    *,
    draws: int | None = None,
) -> Float[Array, "*draws n"]:
    """A zero-mean field at sites (n, d), or (n,) on the line; or several, of shape (draws, n).

    Its covariance is exact, and it tends to a Gaussian field as `n_frequencies` grows. A key is one
    field everywhere, so other sites can be added later. It works under jit and vmap.
    """
    require_count("n_frequencies", n_frequencies, 1)
    if draws is not None:
        require_count("draws", draws, 1)
    if not eqx.is_array(key):
        raise InputError(f"key must be a JAX random key, such as jax.random.key(0), not {key!r}.")
    warn_of_float32("cannot resolve distances under a thousandth of the range", 2)
    sites = _checked(coords)
    capacity.require_simulation(sites=len(sites), draws=draws or 1, n_frequencies=n_frequencies)
    keys = key[None] if draws is None else jax.random.split(key, draws)
    fields = draw_fields(keys, floats_to_arrays(covariance), sites, n_frequencies, device_count())
    return fields[0] if draws is None else fields


def _checked(coords: ArrayLike) -> Float[Array, "n d"]:
    if not isinstance(coords, jax.core.Tracer):
        return jnp.asarray(as_sites(coords))
    return jnp.asarray(coords, dtype=float).reshape(len(coords), -1)
