"""Means and totals over regions: which sites belong to each, and how much each site counts."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from bigspatial_jax.base import InputError
from bigspatial_jax.io import columns, geo, vectors
from bigspatial_jax.io.earth import systems
from bigspatial_jax.posterior import Problem
from bigspatial_jax.prediction import aggregates, areas, cells, grids, totals
from bigspatial_jax.prediction.predictor import Choice, Predictor
from bigspatial_jax.runtime import capacity

# As `weights`, unless a column has that name, it stands for each cell's or polygon's own area.
OWN_AREA = "area"


class Weighted(NamedTuple):
    """Points with their weights, the weights' unit, and a phrase that says what they are."""

    points: pd.DataFrame
    weights: Float[np.ndarray, " points"]
    unit: str
    meaning: str


def aggregated(
    predictor: Predictor,
    frame: pd.DataFrame,
    *,
    regions: pd.DataFrame | None,
    by: str | Sequence[str] | None,
    weights: str | float | None,
    total: bool,
    threshold: float | None,
    response: int,
    missing: Any,
    choice: Choice,
    draws: int | None,
    seed: int,
    n_frequencies: int | None,
) -> pd.DataFrame:
    """Summarise the mean or the total of each region. `Fit.aggregate` describes the arguments."""
    problem = predictor.problem
    names = totals.by_columns(frame if regions is None else regions, by)
    frame = problem.cells(frame, [*names, str(weights)]).reset_index(drop=True)
    frame, added = totals.for_each_time(problem, frame, names, total)
    crs = cells.system(problem, frame, regions)
    kept = grids.with_data(problem, frame, missing)
    weights = _understood(frame, weights)
    if "axes" in kept.attrs:
        for name in (*names, *([weights] if isinstance(weights, str) else ())):
            if columns.has_column(kept, name):
                kept = kept[columns.column(kept, name).notna()]
    weighted = _weighted(problem, frame, kept, weights=weights, total=total, crs=crs)
    names = [*names, *(name for name in added if name not in names)]
    if total:
        given = isinstance(weights, str) and columns.has_column(kept, weights)
        sizes = aggregates.weights_in(kept, str(weights) if given else None)
        names += totals.layers(problem, kept, names, sizes)
    points, shares, labels = _in_regions(problem, weighted.points, regions, names, crs)
    rows = predictor.rows(weighted.points.iloc[points], True, response)

    def maps(count: int, done: int = 0) -> Iterator[np.ndarray]:
        own = int(np.random.default_rng([seed, done]).integers(2**31)) if done else seed
        drawn = predictor.maps(rows, True, choice, count, own, n_frequencies, expected=True)
        return (some for _, some in drawn)

    index: Any = pd.MultiIndex.from_arrays(list(labels.values()), names=list(labels))
    if draws is not None:
        capacity.require_aggregates(regions=len(index.unique()), draws=draws)
    table = aggregates.over_regions(
        index if len(labels) > 1 else next(iter(labels.values())),
        weighted.weights[points] * shares,
        threshold,
        maps(draws) if draws else (),
        totals.Centres(problem.design, rows.positions) if total else None,
        more=None if draws else maps,
        parts=shares,
    )
    table = table if len(labels) == 1 else table.rename_axis(list(labels))
    name = problem.options.response_names[response]
    table.attrs["units"] = f"{name} × {weighted.unit}" if total and weighted.unit != "1" else name
    table.attrs["description"] = (
        f"Totals are in {table.attrs['units']}: the expected {name} times {weighted.meaning}."
        if total
        else f"Means are of the expected {name}, weighted by {weighted.meaning}."
    )
    return table


def _understood(frame: pd.DataFrame, weights: str | float | None) -> str | float | None:
    """Tell a column's name from `OWN_AREA`, and from a number that may be given as text."""
    if weights is None or (isinstance(weights, str) and columns.has_column(frame, weights)):
        return weights
    try:
        number = float(weights)
    except TypeError:
        number = math.nan
    except ValueError:
        if str(weights).strip().lower() == OWN_AREA:
            return OWN_AREA
        return str(columns.column(frame, str(weights)).name)
    if not 0 < number < math.inf:
        raise InputError(
            f"weights must be a column, a positive number or {OWN_AREA!r}, not {weights!r}."
        )
    return number


def _weighted(
    problem: Problem,
    frame: pd.DataFrame,
    kept: pd.DataFrame,
    *,
    weights: str | float | None,
    total: bool,
    crs: str | None,
) -> Weighted:
    """Weigh the `kept` rows of the frame. Polygons become the points that fill them."""
    given = None
    if isinstance(weights, float):
        each = f"{weights:g}"
        given = Weighted(kept, np.full(len(kept), weights), each, f"{each} for each row")
    elif weights is not None and columns.has_column(kept, weights):
        meaning = f"the column {weights!r}"
        given = Weighted(kept, aggregates.weights_in(kept, weights), weights, meaning)
    on_ground = " on the ground" * (crs is not None)
    if (polygons := vectors.are_polygons(kept)).any():
        if not polygons.all():
            raise InputError("Some rows are polygons and some are not; give one kind.")
        filling = areas.fill(problem, kept)
        if given is None:
            return Weighted(
                filling.points, filling.areas, cells.unit(problem, crs), f"area{on_ground}"
            )
        shared = given.weights[filling.owner] * filling.shares()
        return given._replace(points=filling.points, weights=shared)
    if given is not None:
        return given
    # Cells without data still show where the others end. Degrees stay on their own datum, since a
    # shift would bend the rows and leave the areas as they are.
    if crs is not None and not geo.in_degrees(crs):
        frame = systems.shifted(frame, problem.design.coords, crs)
    found = cells.cell_areas(problem, frame, crs)
    if total and weights is None:
        raise InputError(_ask_for_weights(problem, frame, found))
    if weights is not None and (found is None or found.unit is None):
        raise InputError(
            "The sites are not the cells of one grid in rows and columns, so their areas are "
            "unknown. Give --weights a column of areas, or one number for all."
        )
    if found is None:
        return Weighted(kept, np.ones(len(kept)), "1", "1 for each row")
    own = found.values[kept.index]
    return Weighted(kept, own, found.unit or "1", f"each cell's area{on_ground}")


def _ask_for_weights(problem: Problem, frame: pd.DataFrame, found: cells.Areas | None) -> str:
    choices = ["--weights COLUMN for a column of areas", "--weights NUMBER for one area for all"]
    if found is not None and found.unit is not None and not columns.has_column(frame, OWN_AREA):
        sizes = dict.fromkeys(f"{each(found.values):.4g}" for each in (np.min, np.max))
        own = f"{' to '.join(sizes)} {found.unit}"
        choices.insert(0, f"--weights {OWN_AREA} for the grid's own cells ({own})")
    if (size := problem.design.size) and columns.has_column(frame, size):
        choices.insert(0, f"--weights {size} for the expected count over the sites' own {size}")
    return (
        f"A total needs the area that each site stands for, in the unit that the response is "
        f"measured per. Give {'; or '.join(choices)}. To add the sites up as they are, give "
        f"--weights 1."
    )


def _in_regions(
    problem: Problem, points: pd.DataFrame, regions: Any, names: Sequence[str], crs: str | None
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """List the points in each region: their places, the part of each that is in it, and labels."""
    if regions is None:
        labels = {name: np.asarray(aggregates.labels_in(points, name)) for name in names}
        everything = {"region": aggregates.labels_in(points, None)}
        return np.arange(len(points)), np.ones(len(points)), labels or everything
    theirs = (
        name
        for name in names
        if columns.has_column(regions, name) or not columns.has_column(points, name)
    )
    first = next(theirs, None)
    places, own, shares = areas.members(problem, points, regions, first, crs)
    inside = points.iloc[places]
    labels = {n: own if n == first else np.asarray(aggregates.labels_in(inside, n)) for n in names}
    return places, shares, labels if first else {"region": own} | labels
