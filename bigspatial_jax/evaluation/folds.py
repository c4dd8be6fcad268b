"""Folds for cross-validation, and the comparison of models over them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.geometry.blocks import block_numbers, compact_blocks
from bigspatial_jax.prediction.scores import averaged

Labels = Int[np.ndarray, " n"]


def assign_folds(
    positions: Float[np.ndarray, "n d"], folds: int, blocks: int, blocked: bool, seed: int
) -> tuple[Labels, Labels]:
    """Each row's fold, and its block: a box with an equal share of the places.

    Whole blocks go to a fold, or else single places. The rows at one place stay together.
    """
    places, place_of = np.unique(positions, axis=0, return_inverse=True)
    members = compact_blocks(places, max(1, -(-len(places) // blocks)))
    if len(members) < folds:
        raise InputError(f"{folds} folds need as many blocks and places; there are {len(members)}.")
    block_of = block_numbers(members)
    units = block_of if blocked else np.arange(len(places))
    fold_of = (np.random.default_rng(seed).permutation(units.max() + 1) % folds)[units]
    return fold_of[place_of.ravel()], block_of[place_of.ravel()]


def standard_error(values: Float[np.ndarray, " n"], blocks: Labels) -> float:
    """Of their mean, with blocks as the independent units, since nearby errors are alike."""
    sums = pd.Series(values - values.mean()).groupby(blocks).sum().to_numpy()
    return float(np.sqrt(np.sum(sums**2) * len(sums) / (len(sums) - 1)) / len(values))


def compare(scored: Mapping[str, pd.DataFrame], blocks: Labels) -> pd.DataFrame:
    """A row for each model, from its scores at the same rows.

    The first model whose CRPS is within one paired standard error of the best is recommended.
    """
    table = pd.DataFrame.from_dict(
        {n: averaged(rows) for n, rows in scored.items()}, orient="index"
    )
    crps = {name: rows["crps"].to_numpy() for name, rows in scored.items()}
    best = crps[str(table["crps"].idxmin())]
    table.insert(3, "crps_se", [standard_error(each, blocks) for each in crps.values()])
    table["excess"] = table["crps"] - table["crps"].min()
    table["excess_se"] = [standard_error(each - best, blocks) for each in crps.values()]
    table["recommended"] = table.index == (table["excess"] <= table["excess_se"]).idxmax()
    return table.rename_axis("model")
