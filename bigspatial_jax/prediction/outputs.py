"""Predictions, scores and joint draws at a table's rows, for one response or for several."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from bigspatial_jax.base.errors import InputError, require_count, warn_of_data
from bigspatial_jax.inference.diagnostics import INTERVAL
from bigspatial_jax.io import vectors
from bigspatial_jax.io.columns import column, has_values, numbered, with_columns
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.prediction import aggregates, areas, grids, limit_scores, scores, totals
from bigspatial_jax.prediction.predictor import Choice, Predictor, tabulated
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
) -> pd.DataFrame:
    """See `Fit.predict`."""
    aggregates.require_threshold(threshold)
    wanted = prefixes(predictor.problem.options, response)
    if threshold is not None and len(wanted) > 1:
        raise InputError("A threshold is for one response; name it in response.")
    extra = _probabilities(quantiles)
    names = (*PREDICTED, *extra, *["exceedance"] * (threshold is not None))
    kept, levels = grids.with_data(predictor.problem, frame), (*INTERVAL, *extra.values())
    polygons = vectors.are_polygons(kept)
    tables = np.empty((len(wanted), len(names), len(kept)))
    for table, number in zip(tables, wanted, strict=True):
        if not polygons.all():
            new = predictor.rows(kept[~polygons] if polygons.any() else kept, latent, number)
            batches = _watched(predictor.distributions(new, latent, choice))
            table[:, ~polygons] = tabulated(batches, len(new.sites), levels, threshold)
        if polygons.any():
            given = kept[polygons], number, choice, levels, threshold
            table[:, polygons] = _over_areas(predictor, *given)
    added = [prefix + name for prefix in wanted.values() for name in names]
    return with_columns(frame, added, spread(np.concatenate(tables), frame, kept).T)


def spread(values: np.ndarray, frame: pd.DataFrame, kept: pd.DataFrame) -> np.ndarray:
    """From the `kept` rows, along the last axis, to all the frame's. The others have NaN."""
    if len(kept) == len(frame):
        return values
    whole = np.full((*values.shape[:-1], len(frame)), np.nan)
    whole[..., numbered(frame).index.isin(kept.index)] = values
    return whole


def _watched(batches: Iterable[tuple[Any, Any]]) -> Iterator[tuple[Any, Any]]:
    """The same batches; and then a warning, if a family says that their moments are `unsteady`."""
    count = 0
    for rows, each in batches:
        count += int(each.unsteady().sum()) if hasattr(each, "unsteady") else 0
        yield rows, each
    if count:
        warn_of_data(
            f"At {count:,} sites, mean and sd are ruled by the posterior's far tail, and change "
            f"with the seed. Use the median there (--quantiles 0.5), with lower and upper."
        )


def _over_areas(
    predictor: Predictor,
    frame: pd.DataFrame,
    response: int,
    choice: Choice,
    levels: Sequence[float],
    threshold: float | None,
) -> Float[np.ndarray, "figures polygons"]:
    """As `tabulated`, for each polygon's mean. Its expectation is exact, and the rest simulated."""
    filling = areas.fill(predictor.problem, frame, predictor.problem.crs)
    rows = predictor.rows(filling.points, True, response)
    batches = _watched(predictor.distributions(rows, True, choice))
    mean = filling.means(tabulated(batches, len(rows.sites))[:1])
    drawn = filling.drawn(predictor.maps(rows, True, choice, areas.DRAWS, 0, None), areas.DRAWS)
    above = [] if threshold is None else [np.mean(drawn > threshold, axis=0)]
    return np.vstack([mean, drawn.std(axis=0, ddof=1), np.quantile(drawn, levels, axis=0), *above])


def aggregated(
    predictor: Predictor,
    frame: pd.DataFrame,
    regions: pd.DataFrame | None,
    by: str | Sequence[str] | None,
    weights: str | None,
    threshold: float | None,
    response: str | None,
    drawing: tuple[Choice, int, int, int | None],
    total: bool = False,
) -> pd.DataFrame:
    """See `Fit.aggregate`. `drawing` is the last arguments of `Predictor.maps`."""
    problem, frame = predictor.problem, frame.reset_index(drop=True)
    number, *others = prefixes(problem.options, response)
    if others:
        raise InputError("A regional mean is of one response; name it in response.")
    names = totals.by_columns(frame if regions is None else regions, by)
    frame, repeated = totals.for_each_time(problem, frame, names, total)
    names = [*names, *(name for name in repeated if name not in names)]
    keys: list[str | None] = [*names] or [None]
    kept = grids.with_data(problem, frame)
    if regions is not None:
        first = next((name for name in names if name not in repeated), None)
        sites, own = areas.members(problem, kept, regions, first, problem.crs)
        kept, weight = kept.iloc[sites], aggregates.weights_in(kept.iloc[sites], weights)
        names = names if first else ["region", *names]
        labels = [own if n == (first or "region") else aggregates.labels_in(kept, n) for n in names]
    elif vectors.are_polygons(kept).any():
        if not vectors.are_polygons(kept).all():
            raise InputError("Some rows are polygons and some are not; give one kind.")
        filling = areas.fill(problem, kept, problem.crs)
        labels = [np.asarray(aggregates.labels_in(kept, n))[filling.owner] for n in keys]
        weight = filling.areas
        if weights is not None:
            own = aggregates.weights_in(kept, weights) / np.bincount(filling.owner, weight)
            weight = weight * own[filling.owner]
        elif total and problem.design.lonlat:
            raise InputError("A total over polygons in degrees needs their areas, as weights.")
        kept = filling.points
    else:
        if "axes" in kept.attrs:
            for name in filter(None, (*names, weights)):
                kept = kept[column(kept, name).notna()]
        labels = [aggregates.labels_in(kept, name) for name in keys]
        weight = aggregates.weights_in(kept, weights)
    rows = predictor.rows(kept, True, number)
    drawn = (some for _, some in predictor.maps(rows, True, *drawing, expected=total))
    index = labels[0] if len(labels) == 1 else pd.MultiIndex.from_arrays(labels, names=names)
    centres = totals.Centres(problem.design, rows.positions) if total else None
    table = aggregates.over_regions(index, weight, threshold, drawn, centres)
    return table if len(labels) == 1 else table.rename_axis(names)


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
) -> Float[np.ndarray, "draws sites *responses"]:
    """See `Fit.sample`."""
    problem, wanted = predictor.problem, prefixes(predictor.problem.options, response)
    require_count("draws", draws, 1)
    points = kept = grids.with_data(problem, frame)
    if filling := vectors.are_polygons(kept).any() and areas.fill(problem, kept, problem.crs):
        points, latent = filling.points, True
    rows = concatenate([predictor.rows(points, latent, k) for k in wanted], axis=0)
    found = np.empty((draws, len(wanted), len(kept)))
    for which, some in predictor.maps(rows, latent, choice, draws, seed, n_frequencies):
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
