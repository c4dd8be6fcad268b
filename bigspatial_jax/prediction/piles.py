"""Cells that pile up at one value of a covariate beyond the training range, as clipping leaves."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool

from bigspatial_jax.base import InputError
from bigspatial_jax.io import columns
from bigspatial_jax.posterior.problem import Problem

# A pile lies beyond the training values by more than this share of their range.
_MARGIN = 0.02
# It holds at least so many cells, this share of all, and so many times as many as values near it.
_FEWEST_CELLS = 5
_LEAST_SHARE = 0.002
_TIMES_USUAL = 5
_NEAR_VALUES = 10


def marked(
    frame: pd.DataFrame, names: Sequence[str], codes: Sequence[float]
) -> Bool[np.ndarray, " n"]:
    """Find the rows that have one of the `codes` in any of these columns, in either precision."""
    with np.errstate(over="ignore"):
        spellings = np.r_[codes, np.array(codes, dtype=np.float32)]
    return np.isin(columns.matrix(frame, names, allow_missing=True), spellings).any(axis=1)


def require_none(problem: Problem, frame: pd.DataFrame) -> None:
    """Refuse sites of which many share one value of a covariate, beyond any that the fit saw."""
    design, training = problem.design, problem.training_values()
    for name in design.numeric_covariates:
        low, high = training[name].min(), training[name].max()
        values = columns.numbers(columns.column(frame, name), allow_missing=True)
        beyond = np.maximum(low - values, values - high) > _MARGIN * (high - low)
        if beyond.sum() < _FEWEST_CELLS:
            continue
        # A station that is listed at many times is one cell.
        places = pd.DataFrame(np.c_[columns.matrix(frame, design.coords), values])
        distinct = ~places.duplicated().to_numpy() & ~np.isnan(values)
        seen, first, counts = np.unique(values[distinct], return_index=True, return_counts=True)
        large = counts >= max(_FEWEST_CELLS, _LEAST_SHARE * counts.sum())
        piles = [
            seen[k]
            for k in np.flatnonzero(large & beyond[distinct][first]).tolist()
            if len(seen) > _NEAR_VALUES and counts[k] >= _TIMES_USUAL * _usual(seen, counts, k)
        ]
        if piles:
            listed = " and ".join(f"{v:.9g} in {np.sum(values == v):,}" for v in piles)
            raise InputError(
                f"{name!r} is exactly {listed} of the {len(frame):,} sites, while the fit saw "
                f"{low:g} to {high:g}. Such a pile is usually where a raster was clipped or has "
                f"no data. To leave those sites out, give --missing "
                f"{','.join(f'{v:.9g}' for v in piles)}; to predict there, give --missing none."
            )


def _usual(seen: np.ndarray, counts: np.ndarray, k: int) -> float:
    """Give the median count of the values that are nearest to the k-th."""
    return float(np.median(counts[np.argsort(np.abs(seen - seen[k]))[1 : 1 + _NEAR_VALUES]]))
