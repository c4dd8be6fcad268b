"""A model's covariance parameters as they are at each site."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bigspatial_jax.covariance.base import cross, localize_all, precomputed
from bigspatial_jax.posterior.covariance_model import AbstractCovarianceModel
from bigspatial_jax.posterior.draws import Draws, draw_count
from bigspatial_jax.posterior.parameters import Values
from bigspatial_jax.runtime.transforms import fenced, map_rows, to_host

_BATCH, _SETS = 100, 32


@eqx.filter_jit
def _at_sites(
    model: AbstractCovarianceModel, values: Values, sites: np.ndarray
) -> dict[str, Array]:
    def at(fields: dict, site: Array) -> dict[str, Array]:
        return {name: field(site) for name, field in fields.items()}

    return map_rows(at, model.fields(values), jnp.asarray(sites), 1)


@eqx.filter_jit
def _among(model: AbstractCovarianceModel, values: Values, sets: np.ndarray) -> tuple[Array, Array]:
    covariance, nugget = precomputed(model.build(values)), model.nugget(values)

    def among(sites: Array) -> tuple[Array, Array]:
        local = fenced(lambda sites: localize_all(covariance, sites), sites)
        return cross(covariance, local, local), jax.vmap(nugget)(sites)

    return jax.lax.map(among, sets)


def local_covariances(
    model: AbstractCovarianceModel, values: Values, sets: Float[np.ndarray, "sets size e"]
) -> list[np.ndarray]:
    """Among each set of sites, as the model reads them: the field's covariance, and the nuggets."""
    count = len(sets)
    sets = np.resize(sets, (count + -count % _SETS, *sets.shape[1:]))
    found = [_among(model, values, each) for each in np.split(sets, len(sets) // _SETS)]
    return [np.concatenate(each)[:count] for each in zip(*found, strict=True)]


def local_parameters(
    model: AbstractCovarianceModel,
    parameters: Sequence[Values],
    sites: Float[np.ndarray, "n e"],
    frames: Float[np.ndarray, "n 2 3"] | None,
) -> dict[str, Float[np.ndarray, "draws n"]]:
    """Each draw's local parameters. On the sphere, `frames` has east and north at each site.

    A kernel matrix, or its inverse the `metric`, is read as `range`, the geometric mean of its
    axes; `anisotropy`, the longest over the shortest; and on a surface `angle`, that of the
    longest in degrees.
    """
    found = [_readable(to_host(_at_sites(model, v, sites)), frames) for v in parameters]
    return {name: np.stack([each[name] for each in found]) for name in found[0]}


@eqx.filter_jit
def _for_draws(model: AbstractCovarianceModel, draws: Draws, sites: np.ndarray) -> dict[str, Array]:
    return jax.lax.map(lambda values: _at_sites(model, values, sites), draws)


def local_traces(
    model: AbstractCovarianceModel,
    draws: Draws,
    sites: Float[np.ndarray, "n e"],
    frames: Float[np.ndarray, "n 2 3"] | None,
) -> dict[str, Float[np.ndarray, "chain draw n"]]:
    """The same for every draw, at a few sites."""
    count, shape = draw_count(draws), next(iter(draws.values())).shape[:2]
    numbers = np.arange(count + -count % _BATCH).reshape(-1, _BATCH) % count
    frames, found = None if frames is None else np.tile(frames, (_BATCH, 1, 1)), []
    for places in (np.unravel_index(each, shape) for each in numbers):
        local = to_host(_for_draws(model, {name: v[places] for name, v in draws.items()}, sites))
        found.append(_readable({n: v.reshape(-1, *v.shape[2:]) for n, v in local.items()}, frames))
    joined = {name: np.concatenate([each[name] for each in found]) for name in found[0]}
    return {name: v[: count * len(sites)].reshape(*shape, -1) for name, v in joined.items()}


def _readable(local: dict[str, np.ndarray], frames: np.ndarray | None) -> dict[str, np.ndarray]:
    if "kernel" not in local and "metric" not in local:
        return local
    metric = np.linalg.inv(local.pop("kernel")) if "kernel" in local else local.pop("metric")
    if frames is not None:
        metric = frames @ metric @ frames.swapaxes(1, 2)
    squares, axes = np.linalg.eigh(metric)
    local["range"] = np.exp(-0.5 * np.log(squares).mean(axis=1))
    if squares.shape[1] > 1:
        local["anisotropy"] = np.sqrt(squares[:, -1] / squares[:, 0])
    if squares.shape[1] == 2:
        local["angle"] = np.degrees(np.arctan2(axes[:, 1, 0], axes[:, 0, 0])) % 180
    return local
