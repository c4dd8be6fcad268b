"""Posterior draws by name, and single ones among them."""

import numpy as np
from numpy.typing import ArrayLike

from bigspatial_jax.posterior.parameters import Values

# Each parameter's draws, with leading axes (chain, draw).
Draws = dict[str, np.ndarray]


def draw_count(draws: Draws) -> int:
    """Of all the chains together."""
    return int(np.prod(next(iter(draws.values())).shape[:2]))


def picked(draws: Draws, numbers: ArrayLike) -> list[Values]:
    """Single draws, which are numbered chain after chain."""
    shape = next(iter(draws.values())).shape[:2]
    places = zip(*np.unravel_index(np.asarray(numbers, dtype=int), shape), strict=True)
    return [{name: each[chain, k, ...] for name, each in draws.items()} for chain, k in places]


def as_draws(values: Values) -> Draws:
    """One chain of one draw."""
    return {name: np.asarray(value)[None, None] for name, value in values.items()}
