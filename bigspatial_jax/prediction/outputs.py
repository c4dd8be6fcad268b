"""Predictions, scores and joint draws at a table's rows, for one response or for several."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from bigspatial_jax.base.errors import InputError, require_count
from bigspatial_jax.families.options import FamilyOptions
from bigspatial_jax.inference.diagnostics import INTERVAL
from bigspatial_jax.io import vectors
from bigspatial_jax.io.columns import has_values, numbered, with_columns
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.prediction import aggregates, areas, grids, limit_scores, scores
from bigspatial_jax.prediction.predictor import Choice, Predictor, tabulated
from bigspatial_jax.runtime import capacity
from bigspatial_jax.runtime.transforms import concatenate

PREDICTED = ("mean", "sd", "lower", "upper")


def prefixes(options: Options, response: str | None) -> dict[int, str]:
    """The number of each response that is wanted, and the prefix of its results' names."""
    names = options.response_names
    if response is None:
        return {k: f"{name}_" if len(names) > 1 else "" for k, name in enumerate(names)}
    if response not in names:
        raise InputError(f"The fit has no response {response!r}, only {', '.join(names)}.")
    return {names.index(response): ""}


def predicted(
    predictor: Predictor,
    frame: pd.DataFrame,
    response: str | None,
    latent: bool,
    choice: Choice,
    threshold: float | None,
    quantiles: Sequence[float],
    missing: Any = None,
) -> pd.DataFrame:
    """See `Fit.predict`."""
    capacity.require_predictions(sites=len(frame))
    aggregates.require_threshold(threshold)
    wanted = prefixes(predictor.problem.options, response)
    if threshold is not None and len(wanted) > 1:
        raise InputError("A threshold is for one response; name it in response.")
    transformed = predictor.problem.options.of(FamilyOptions).transform is not None
    extra = ({"median": 0.5} if transformed else {}) | _probabilities(quantiles)
    names = (*PREDICTED, *extra, *["exceedance"] * (threshold is not None))
    kept, levels = grids.with_data(predictor.problem, frame, missing), (*INTERVAL, *extra.values())
    polygons = vectors.are_polygons(kept)
    tables = np.empty((len(wanted), len(names), len(kept)))
    for table, number in zip(tables, wanted, strict=True):
        if not polygons.all():
            new = predictor.rows(kept[~polygons] if polygons.any() else kept, latent, number)
            batches = predictor.distributions(new, latent, choice)
            table[:, ~polygons] = tabulated(
                batches, len(new.sites), levels, threshold, blank_noise=True
            )
        if polygons.any():
            table[:, polygons] = _over_areas(
                predictor,
                kept[polygons],
                response=number,
                latent=latent,
                choice=choice,
                levels=levels,
                threshold=threshold,
            )
    added = [prefix + name for prefix in wanted.values() for name in names]
    return with_columns(frame, added, spread(np.concatenate(tables), frame, kept).T)


def spread(values: np.ndarray, frame: pd.DataFrame, kept: pd.DataFrame) -> np.ndarray:
    """From the `kept` rows, along the last axis, to all the frame's. The others have NaN."""
    if len(kept) == len(frame):
        return values
    whole = np.full((*values.shape[:-1], len(frame)), np.nan)
    whole[..., numbered(frame).index.isin(kept.index)] = values
    return whole


def _over_areas(
    predictor: Predictor,
    frame: pd.DataFrame,
    *,
    response: int,
    latent: bool,
    choice: Choice,
    levels: Sequence[float],
    threshold: float | None,
) -> Float[np.ndarray, "figures polygons"]:
    """As `tabulated`, for each polygon's mean. Its expectation is exact, and the rest simulated.

    The mean is of the expected response, which includes any nugget, unless it is `latent`.
    """
    filling, design = areas.fill(predictor.problem, frame), predictor.problem.design
    rows = measured = predictor.rows(filling.points, True, response)
    if not latent:
        # The mean of a measurement is the same with any known error, and is for a unit size.
        plain = {design.noise_column(response): 0.0, design.size: 1.0}
        points = filling.points.assign(**{name: value for name, value in plain.items() if name})
        measured = predictor.rows(points, False, response)
    batches = predictor.distributions(measured, latent, choice)
    moments = tabulated(batches, len(rows.sites), blank_noise=True)
    maps = predictor.maps(rows, True, choice, areas.DRAWS, 0, None, expected=not latent)
    drawn = filling.drawn(maps, areas.DRAWS)
    above = [] if threshold is None else [np.mean(drawn > threshold, axis=0)]
    mean, mean_sd = filling.means(moments)
    sd = np.where(np.isnan(mean_sd), np.nan, drawn.std(axis=0, ddof=1))
    return np.vstack([mean, sd, np.quantile(drawn, levels, axis=0), *above])


def scored(
    predictor: Predictor, test: pd.DataFrame, response: str | None, choice: Choice
) -> dict[str, float]:
    """See `Fit.score`."""
    options = predictor.problem.options
    vectors.warn_of_polygons(test)
    found: dict[str, float] = {}
    for number, prefix in prefixes(options, response).items():
        if not prefix or has_values(test, options.response_names[number]):
            given = test, number, choice
            rows = limit_scores.by_row(predictor, *given, predictor.held_out(*given))
            own = scores.averaged(rows)
            found |= {prefix + key: value for key, value in own.items()}
    if not found:
        raise InputError(f"No row has a value of any of {options.response}.")
    return found


def sampled(
    predictor: Predictor,
    frame: pd.DataFrame,
    response: str | None,
    latent: bool,
    choice: Choice,
    draws: int,
    seed: int,
    n_frequencies: int | None,
    missing: Any = None,
) -> Float[np.ndarray, "draws sites *responses"]:
    """See `Fit.sample`."""
    problem, wanted = predictor.problem, prefixes(predictor.problem.options, response)
    require_count("draws", draws, 1)
    capacity.require_predictions(sites=len(frame) * len(wanted), draws=draws)
    points = kept = grids.with_data(problem, frame, missing)
    expected = False
    if filling := vectors.are_polygons(kept).any() and areas.fill(problem, kept):
        points, latent, expected = filling.points, True, not latent
    rows = concatenate([predictor.rows(points, latent, k) for k in wanted], axis=0)
    found = np.empty((draws, len(wanted), len(kept)))
    for which, some in predictor.maps(rows, latent, choice, draws, seed, n_frequencies, expected):
        some = some.reshape(-1, len(points))
        found[which] = (filling.means(some) if filling else some).reshape(-1, *found.shape[1:])
    found = spread(found, frame, kept)
    return found[:, 0] if len(wanted) == 1 else found.swapaxes(1, 2)


def _probabilities(quantiles: Sequence[float] | float) -> dict[str, float]:
    """Each under the name of its column."""
    try:
        found = np.atleast_1d(np.asarray(quantiles, dtype=float))
    except (TypeError, ValueError):
        found = np.array([np.nan])
    if found.ndim > 1 or not np.all((found > 0) & (found < 1)):
        raise InputError(f"quantiles must be numbers between 0 and 1, not {quantiles!r}.")
    return {f"q{each:.10g}": float(each) for each in found}
