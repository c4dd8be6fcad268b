"""A target at any number of positions, by one compiled program."""

import math
from functools import singledispatch
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from bigspatial_jax.inference.target import Point, Target, evaluate
from bigspatial_jax.runtime.transforms import concatenate, map_wanted, to_host

BATCH = 32


@eqx.filter_jit
def evaluate_batch(
    target: Target, positions: np.ndarray, wanted: Bool[np.ndarray, " batch"], devices: int
) -> Point:
    """At the first of `BATCH` positions."""
    return map_wanted(evaluate, target, positions, wanted, devices)


@singledispatch
def evaluate_many(target: Any, positions: Float[np.ndarray, "n d"], devices: int) -> Point:
    """On the host. Give `devices` if the target itself uses just one."""
    count, batches = len(positions), []
    for numbers in np.arange(count + -count % BATCH).reshape(-1, BATCH):
        given = positions[numbers % count], numbers < count, math.gcd(devices, BATCH)
        batches.append(to_host(evaluate_batch(target, *given)))
    return concatenate(batches, axis=0).take(slice(count))


def generator(key: PRNGKeyArray, *numbers: int) -> np.random.Generator:
    """Random numbers on the host. JAX's own would take longer to compile than a small model."""
    return np.random.default_rng([*np.asarray(jax.random.key_data(key)).tolist(), *numbers])
