"""Means over regions, and the share of each above a threshold, from draws of the whole map."""

import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse

from bigspatial_jax.base.errors import InputError, warn_of_data
from bigspatial_jax.inference.diagnostics import summarize
from bigspatial_jax.io import columns
from bigspatial_jax.prediction.totals import Centres

# Maps are drawn until the Monte Carlo error of an sd is this share of it, and until that of a
# positive mean is this share of the mean.
SD_ERROR = 0.04
MEAN_ERROR = 0.01
# Among very many regions some always seem to need more, so this share of them must meet the goals.
_SATISFIED = 0.95
_FIRST_DRAWS = 400
_FEWEST_DRAWS = 200
_MOST_DRAWS = 6400
# These bound the time, as sites × draws, and the memory, as regions × draws.
_MOST_SIMULATED = 200_000_000
_MOST_KEPT = 20_000_000

Maps = Iterable[Float[np.ndarray, "some rows"]]


def require_threshold(threshold: object) -> None:
    """Refuse all but None and a finite number."""
    if threshold is not None and not (
        isinstance(threshold, numbers.Real) and np.isfinite(float(threshold))
    ):
        raise InputError(f"threshold must be a finite number, not {threshold!r}.")


def aggregate(
    frame: pd.DataFrame,
    by: str | None,
    weights: str | None,
    threshold: float | None,
    maps: Maps,
) -> pd.DataFrame:
    """A row for each label in the column `by`. The `maps` are read after all is checked."""
    return over_regions(labels_in(frame, by), weights_in(frame, weights), threshold, maps)


def labels_in(frame: pd.DataFrame, by: str | None) -> Any:
    """Each row's region."""
    if by is None:
        return np.full(len(frame), "all")
    series = columns.column(frame, by)
    # As a whole column, dates at midnight are spelt without a time of day.
    return columns.labels(
        series.astype(str).mask(series.isna()) if series.dtype.kind == "M" else series
    )


def weights_in(frame: pd.DataFrame, name: str | None) -> Float[np.ndarray, " rows"]:
    """Those in a column, or ones."""
    if name is None:
        return np.ones(len(frame))
    weight = columns.numbers(series := columns.column(frame, name))
    columns.refuse_rows(series, weight < 0, "is a negative weight")
    return weight


def monte_carlo_errors(drawn: Float[np.ndarray, "regions draws"]) -> Float[np.ndarray, "2 regions"]:
    """Give the standard errors of the mean and of the sd of each row's independent draws."""
    sd = drawn.std(axis=1, keepdims=True)
    squares = ((drawn - drawn.mean(axis=1, keepdims=True)) / np.where(sd > 0, sd, 1.0)) ** 2
    return sd.T * [np.ones(len(drawn)), squares.std(axis=1) / 2] / np.sqrt(drawn.shape[1])


def _shortfall(drawn: Float[np.ndarray, "regions draws"]) -> Float[np.ndarray, " regions"]:
    """Give each region's Monte Carlo error as a multiple of the goal."""
    mean = np.where(np.all(drawn > 0, axis=1), drawn.mean(axis=1), np.inf)
    goals = np.array([MEAN_ERROR * mean, SD_ERROR * drawn.std(axis=1)])
    return np.max(monte_carlo_errors(drawn) / np.where(goals > 0, goals, np.inf), axis=0)


def _until_precise(
    more: Callable[[int, int], Maps], means: list[np.ndarray], sites: int, regions: int
) -> Maps:
    """Draw batches of maps until the regional `means`, which the caller adds to, are precise."""
    affordable = min(_MOST_DRAWS, _MOST_SIMULATED // sites, _MOST_KEPT // regions)
    most = max(affordable // _FEWEST_DRAWS, 1) * _FEWEST_DRAWS
    done, wanted = 0, min(_FIRST_DRAWS, most)
    while done < wanted:
        yield from more(wanted - done, done)
        done = wanted
        shortfall = np.quantile(_shortfall(np.hstack(means)), _SATISFIED, method="higher")
        if shortfall > 1:
            # One wild draw overstates the need, so the number grows at most fourfold.
            needed = done * min(shortfall**2, 4)
            wanted = min(math.ceil(needed / _FIRST_DRAWS) * _FIRST_DRAWS, most)


def over_regions(
    labels: Any,
    weight: Float[np.ndarray, " rows"],
    threshold: float | None,
    maps: Maps,
    centres: Centres | None = None,
    *,
    more: Callable[[int, int], Maps] | None = None,
    parts: Float[np.ndarray, " rows"] | None = None,
) -> pd.DataFrame:
    """Summarise each label's weighted mean over the `maps`, or its total if `centres` are given.

    In place of `maps`, `more(count, done)` may draw them in batches, until the Monte Carlo error
    is small. `parts` says what part of a site each row is, where regions share sites.
    """
    require_threshold(threshold)
    codes, names = pd.factorize(labels)
    totals = np.bincount(codes, weight)
    # With no weight there is no mean, but there is a total.
    for name in names[totals == 0] if centres is None or not totals.any() else ():
        raise InputError(f"The weights of region {str(name)!r} are all zero.")
    shared = weight / np.where(totals > 0, totals, 1.0)[codes]
    averaging = sparse.csr_array((shared, (codes, np.arange(len(codes)))))
    means: list[np.ndarray] = []
    shares, moments = [], []
    if more is not None:
        maps = _until_precise(more, means, sites=len(codes), regions=len(names))
    for some in maps:
        means.append(averaging @ some.T)
        if threshold is not None:
            shares.append(averaging @ (threshold < some.T))
        if centres is not None:
            moments.append([averaging @ (some * axis).T for axis in centres.positions.T])

    def summary(drawn: np.ndarray) -> pd.DataFrame:
        return summarize({str(k): each for k, each in enumerate(drawn)}).set_axis(names)

    found = np.hstack(means) * (1.0 if centres is None else totals[:, None])
    table = summary(found)
    if centres is not None and (wild := table["mean"] > table["upper"]).any():
        warn_of_data(
            f"A few draws rule the mean and the sd of {wild.sum():,} total(s), so use the "
            f"interval. Look for cells far from the data, or with covariates beyond theirs."
        )
    elif more is not None and (rough := np.sum(_shortfall(found) > 2)):
        warn_of_data(
            f"After {found.shape[1]:,} maps, the mean or the sd of {rough:,} region(s) still "
            f"changes with the seed: see mcse_mean and mcse_sd. Use the interval, or more --draws."
        )
    if threshold is not None:
        table["exceedance"] = np.mean(found > threshold, axis=1)
        table[["share", "share_lower", "share_upper"]] = summary(np.hstack(shares)).drop(
            columns="sd"
        )
    if centres is not None:
        for name, drawn in centres.located(
            np.concatenate(moments, axis=2), np.hstack(means)
        ).items():
            table[[name, f"{name}_lower", f"{name}_upper"]] = summary(drawn).drop(columns="sd")
    table["cv"] = table["sd"] / table["mean"].where(np.all(found > 0, axis=1))
    table["mcse_mean"], table["mcse_sd"] = monte_carlo_errors(found)
    table["draws"] = found.shape[1]
    sites = np.bincount(codes, parts)
    table.insert(0, "sites", sites if np.any(sites % 1) else sites.astype(int))
    return table.rename_axis("region") if table.index.nlevels == 1 else table
