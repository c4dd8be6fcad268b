"""Polygons as sites: points that fill each, and the mean of the field over them."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse

from bigspatial_jax.base import InputError, optional, warn_of_data
from bigspatial_jax.io import columns, geo, vectors
from bigspatial_jax.posterior import Problem
from bigspatial_jax.prediction import grids

# The points in one polygon, for each training site in its box; and in all polygons together.
_A_SITE, _FEWEST, _MOST, _IN_ALL = 8, 200, 20_000, 200_000
_LEAST_EVER, _MOST_TRIED = 16, 2_000_000
# Of the maps from which a mean's uncertainty is found.
DRAWS = 400


class Filling(NamedTuple):
    """A table of points with their polygons' other columns; each one's polygon, and its area."""

    points: pd.DataFrame
    owner: Int[np.ndarray, " points"]
    areas: Float[np.ndarray, " points"]

    def means(self, values: Float[np.ndarray, "k points"]) -> Float[np.ndarray, "k polygons"]:
        """Over each polygon."""
        shares = self.areas / np.bincount(self.owner, self.areas)[self.owner]
        return values @ sparse.csr_array((shares, (np.arange(len(shares)), self.owner)))

    def drawn(self, maps: Iterable[tuple[slice, np.ndarray]], draws: int) -> np.ndarray:
        """The `means` of numbered maps."""
        found = np.empty((draws, self.owner[-1] + 1))
        for numbers, some in maps:
            found[numbers] = self.means(some)
        return found


def _plane(problem: Problem) -> Sequence[str]:
    """The names of the coordinates that run east and north."""
    names = problem.design.coords[:2]
    if len(names) < 2:
        raise InputError("Polygons need a fit with two coordinates or more.")
    return names if problem.design.lonlat else geo.east_first(names)


def _in_plane(problem: Problem, frame: Any, crs: str | None) -> Any:
    shapes = vectors.shapes(frame, _plane(problem), crs).reset_index(drop=True)
    return shapes.make_valid().set_crs(None, allow_override=True)


def _inside(shape: Any, count: float) -> Float[np.ndarray, "m 2"]:
    """About so many points of a lattice that is skewed, so that no row runs along an edge."""
    shapely, (west, south, east, north) = optional("shapely", "A polygon"), shape.bounds
    points = np.zeros((0, 2))
    if shape.area > 0:
        tried = int(min(count * (east - west) * (north - south) / shape.area, _MOST_TRIED))
        steps = np.arange(tried) + 0.5
        unit = np.c_[steps / tried, steps * (np.sqrt(5) - 1) / 2 % 1]
        points = [west, south] + unit * [east - west, north - south]
        points = points[shapely.contains_xy(shape, *points.T)]
    return points if len(points) else shapely.get_coordinates(shape.representative_point())


def fill(problem: Problem, frame: pd.DataFrame, crs: str | None) -> Filling:
    """For a table that has the fit's coordinates. A row that is no polygon is its own one point."""
    names, shapes = _plane(problem), _in_plane(problem, frame, crs)
    polygons = vectors.are_polygons(frame)
    if crs is None and not vectors.lies_within(frame[polygons], names, shapes[polygons]):
        raise InputError(
            f"The polygons do not lie at the table's {' and '.join(names)}, and the fit has no "
            f"coordinate system to bring them to. Reproject them, or fit with --crs."
        )
    training = grids.coordinates(problem.design, problem.data.rows.positions[::-1][:50_000])
    training = training[:, [problem.design.coords.index(name) for name in names]]
    every = len(problem.data.response) / len(training)
    boxes = shapes.bounds.to_numpy().reshape(-1, 2, 2)
    seen = np.array(
        [np.all((low <= training) & (training <= high), 1).sum() for low, high in boxes]
    )
    counts = np.clip(_A_SITE * every * seen, _FEWEST, _MOST) * polygons
    counts = np.maximum(counts * min(1, _IN_ALL / counts.sum()), _LEAST_EVER)
    own = columns.matrix(frame, names)
    found = [_inside(shapes[k], counts[k]) if each else own[[k]] for k, each in enumerate(polygons)]
    sizes, points = np.array([*map(len, found)]), np.concatenate(found)
    owner = np.repeat(np.arange(len(frame)), sizes)
    areas = np.where(polygons & (shapes.area > 0), shapes.area / sizes, 1.0)[owner]
    if problem.design.lonlat or (crs and geo.in_degrees(crs)):
        areas *= np.cos(np.radians(points[:, 1]))
    table = pd.DataFrame(columns.numbered(frame)).drop(columns=frame.active_geometry_name)
    table = table.iloc[owner].rename_axis(columns.ROW_NUMBERS)
    for name, values in zip(names, points.T, strict=True):
        table[columns.column(table, name).name] = values
    return Filling(table, owner, areas)


def labels(frame: pd.DataFrame, by: str | None) -> np.ndarray:
    """Of polygons as regions: those in a column, or else their numbers."""
    if by is None:
        return np.arange(1, len(frame) + 1).astype(str)
    return columns.labels(columns.column(columns.numbered(frame), by)).to_numpy()


def members(
    problem: Problem, sites: pd.DataFrame, regions: Any, by: str | None, crs: str | None
) -> tuple[Int[np.ndarray, " pairs"], np.ndarray]:
    """Each site that lies in one of the polygons of `regions`, with that one's label."""
    if not len(regions) or not vectors.are_polygons(regions).all():
        raise InputError("Every row of the regions must be a polygon.")
    shapely, shapes = optional("shapely", "A polygon"), _in_plane(problem, regions, crs)
    points, names = columns.matrix(sites, _plane(problem)), labels(regions, by)
    turns = (0, -360, 360) if problem.design.lonlat else (0,)
    pairs = [
        shapes.sindex.query(shapely.points(np.add(points, [turn, 0])), "intersects")
        for turn in turns
    ]
    site, polygon = np.hstack(pairs)
    found = pd.DataFrame({"polygon": polygon, "site": site, "label": names[polygon]})
    found = found.sort_values(["polygon", "site"]).drop_duplicates(["site", "label"])
    if found.empty:
        raise InputError("No site lies in any of the regions. Check their coordinate system.")
    if empty := sorted({*names} - {*found["label"]}):
        warn_of_data(f"{len(empty):,} regions hold no site and are left out, such as {empty[0]!r}.")
    return found["site"].to_numpy(), found["label"].to_numpy()
