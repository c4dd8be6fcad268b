"""Choosing a few draws to stand for many."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.spatial.distance import cdist

_POOL = 2000


def evenly_spaced(total: int, most: int) -> Int[np.ndarray, " count"]:
    """The middles of at most so many equal stretches of the numbers below `total`."""
    count = min(most, total)
    return (2 * np.arange(count) + 1) * total // (2 * count)


def representatives(
    draws: Float[np.ndarray, "n dimension"], count: int
) -> Int[np.ndarray, " count"]:
    """Draws whose ranks are close in energy distance to those of all, picked greedily.

    Averages over them vary far less from run to run than averages over evenly spaced draws.
    """
    pool = evenly_spaced(len(draws), max(_POOL, count))
    if count >= (size := len(pool)):
        return pool
    ranks = pd.DataFrame(draws[pool]).rank().to_numpy()
    distance = cdist(ranks, ranks)
    to_all, to_chosen = distance.mean(axis=1), np.zeros(size)
    chosen: list[int] = []
    for k in range(1, count + 1):
        cost = to_all - to_chosen / k
        cost[chosen] = np.inf
        chosen.append(int(cost.argmin()))
        to_chosen += distance[chosen[-1]]
    return pool[chosen]
