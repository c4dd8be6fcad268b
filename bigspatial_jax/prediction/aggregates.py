"""Means over regions, and the share of each above a threshold, from draws of the whole map."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse

from bigspatial_jax.base.errors import InputError, warn_of_data
from bigspatial_jax.inference.diagnostics import summarize
from bigspatial_jax.io import columns
from bigspatial_jax.prediction.totals import Centres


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
    maps: Iterable[Float[np.ndarray, "some rows"]],
) -> pd.DataFrame:
    """A row for each label in the column `by`. The `maps` are read after all is checked."""
    return over_regions(labels_in(frame, by), weights_in(frame, weights), threshold, maps)


def labels_in(frame: pd.DataFrame, by: str | None) -> Any:
    """Each row's region."""
    return np.full(len(frame), "all") if by is None else columns.labels(columns.column(frame, by))


def weights_in(frame: pd.DataFrame, name: str | None) -> Float[np.ndarray, " rows"]:
    """Those in a column, or ones."""
    if name is None:
        return np.ones(len(frame))
    weight = columns.numbers(series := columns.column(frame, name))
    columns.refuse_rows(series, weight < 0, "is a negative weight")
    return weight


def over_regions(
    labels: Any,
    weight: Float[np.ndarray, " rows"],
    threshold: float | None,
    maps: Iterable[Float[np.ndarray, "some rows"]],
    centres: Centres | None = None,
) -> pd.DataFrame:
    """`aggregate`, given each row's label and weight. With `centres`, of totals and not means."""
    require_threshold(threshold)
    codes, names = pd.factorize(labels)
    totals = np.bincount(codes, weight)
    # With no weight there is no mean, but there is a total.
    for name in names[totals == 0] if centres is None or not totals.any() else ():
        raise InputError(f"The weights of region {str(name)!r} are all zero.")
    shared = weight / np.where(totals > 0, totals, 1.0)[codes]
    averaging = sparse.csr_array((shared, (codes, np.arange(len(codes)))))
    means, shares, moments = [], [], []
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
    table.insert(0, "sites", np.bincount(codes))
    return table.rename_axis("region") if table.index.nlevels == 1 else table
