"""Folds for cross-validation, and the comparison of models over them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.geometry.blocks import block_numbers, compact_blocks
from bigspatial_jax.prediction.scores import averaged, is_measured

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

    The first model whose CRPS is within one paired standard error of the best is recommended. If
    some rows were only limits, the log score decides, since it alone has them all.
    """
    table = pd.DataFrame.from_dict(
        {n: averaged(rows) for n, rows in scored.items()}, orient="index"
    )
    measured = is_measured(next(iter(scored.values())))
    crps = (rows["crps"].to_numpy()[measured] for rows in scored.values())
    table.insert(3, "crps_se", [standard_error(each, blocks[measured]) for each in crps])
    judge = "crps" if measured.all() else "log_score"
    best = scored[str(table[judge].idxmin())][judge].to_numpy()
    table["excess"] = table[judge] - table[judge].min()
    table["excess_se"] = [
        standard_error(rows[judge].to_numpy() - best, blocks) for rows in scored.values()
    ]
    table["recommended"] = table.index == (table["excess"] <= table["excess_se"]).idxmax()
    return table.rename_axis("model")
