"""Polygons as sites: points that fill each, and the mean of the field over them."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import sparse

from bigspatial_jax.base import InputError, optional, warn_of_data
from bigspatial_jax.geometry.sites import distinct
from bigspatial_jax.geometry.sphere import longitude_near
from bigspatial_jax.io import columns, geo, vectors
from bigspatial_jax.io.earth import ground
from bigspatial_jax.posterior import Problem
from bigspatial_jax.prediction import cells, grids

# The points in one polygon: for each training row in its box, and their bounds.
_A_ROW = 8
_FEWEST = 200
_MOST = 20_000
# The most in all polygons together, and the fewest that this leaves to one.
_IN_ALL = 200_000
_LEAST_EVER = 16
# Whatever those caps, the points for each training place. With fewer points than places, a mean
# would be less certain than the data make it.
_A_PLACE = 2
# Of the points that are tried in the box of a thin polygon.
_MOST_TRIED = 2_000_000
# The rows and the places in a box are counted in a sample of so many.
_MOST_COUNTED = 50_000
# Of the maps from which a mean's uncertainty is found.
DRAWS = 400
# A site on a border is shared by so many points around it, at this share of the regions' extent.
_AROUND = 8
_NEAR = 1e-7


class Filling(NamedTuple):
    """A table of points with their polygons' other columns; each one's polygon, and its area."""

    points: pd.DataFrame
    owner: Int[np.ndarray, " points"]
    areas: Float[np.ndarray, " points"]

    def shares(self) -> Float[np.ndarray, " points"]:
        """Give the part of its polygon's area that each point stands for."""
        return self.areas / np.bincount(self.owner, self.areas)[self.owner]

    def means(self, values: Float[np.ndarray, "k points"]) -> Float[np.ndarray, "k polygons"]:
        """Over each polygon."""
        shares = self.shares()
        return values @ sparse.csr_array((shares, (np.arange(len(shares)), self.owner)))

    def drawn(self, maps: Iterable[tuple[slice, np.ndarray]], draws: int) -> np.ndarray:
        """The `means` of numbered maps."""
        found = np.empty((draws, self.owner[-1] + 1))
        for numbers, some in maps:
            found[numbers] = self.means(some)
        return found


def _plane(problem: Problem) -> Sequence[str]:
    if len(problem.design.coords) < 2:
        raise InputError("Polygons need a fit with two coordinates or more.")
    return cells.plane(problem)


def _sampled(problem: Problem, positions: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "m 2"]:
    """Give the east and north coordinates of some positions, or of a random sample of many."""
    some = np.random.default_rng(0).permutation(len(positions))[:_MOST_COUNTED]
    found = grids.coordinates(problem.design, positions[some])
    return found[:, [problem.design.coords.index(name) for name in _plane(problem)]]


def _in_plane(problem: Problem, frame: Any, crs: str | None) -> Any:
    """Give the frame's shapes in the fit's coordinates, spelling longitudes as its data do."""
    training = _sampled(problem, problem.data.rows.positions)
    longitudes = ground.longitudes(training, crs)
    shapes = vectors.shapes(frame, _plane(problem), crs, longitudes).reset_index(drop=True)
    shapes = shapes.make_valid().set_crs(None, allow_override=True)
    if crs is not None and geo.in_degrees(crs):
        middles = shapes.bounds[["minx", "maxx"]].mean(axis=1)
        turns = np.round((longitude_near(middles, training[:, 0].mean()) - middles) / 360)
        for turn in np.unique(turns[turns.abs() > 0]):
            shapes[turns == turn] = shapes[turns == turn].translate(xoff=360 * turn)
    return shapes


def _inside(shape: Any, count: float) -> Float[np.ndarray, "m 2"]:
    """About so many points of a lattice that is skewed, so that no row runs along an edge."""
    shapely, (west, south, east, north) = optional("shapely", "A polygon"), shape.bounds
    points = np.zeros((0, 2))
    if shape.area > 0:
        wanted = count * (east - west) * (north - south) / shape.area
        tried = int(min(wanted, max(count, _MOST_TRIED)))
        steps = np.arange(tried) + 0.5
        unit = np.c_[steps / tried, steps * (np.sqrt(5) - 1) / 2 % 1]
        points = [west, south] + unit * [east - west, north - south]
        points = points[shapely.contains_xy(shape, *points.T)]
    return points if len(points) else shapely.get_coordinates(shape.representative_point())


def _point_counts(
    problem: Problem, boxes: Float[np.ndarray, "rows 2 2"], polygons: Bool[np.ndarray, " rows"]
) -> Float[np.ndarray, " rows"]:
    """Say how many points each polygon is due, by the training data in its bounding box."""

    def in_boxes(positions: np.ndarray) -> np.ndarray:
        some = _sampled(problem, positions)
        seen = [np.all((low <= some) & (some <= high), axis=1).sum() for low, high in boxes]
        return np.array(seen) * polygons * len(positions) / len(some)

    def capped(counts: np.ndarray, total: float) -> np.ndarray:
        return counts * total / max(counts.sum(), total)

    positions = problem.data.rows.positions
    usual = np.clip(_A_ROW * in_boxes(positions), _FEWEST, _MOST) * polygons
    # Polygons that overlap would otherwise multiply the work without bound.
    needed = _A_PLACE * capped(in_boxes(distinct(positions)[0]), len(positions))
    return np.maximum(capped(usual, _IN_ALL), np.maximum(needed, _LEAST_EVER))


def fill(problem: Problem, frame: pd.DataFrame) -> Filling:
    """For a table that has the fit's coordinates. A row that is no polygon is its own one point."""
    names, crs = _plane(problem), cells.system(problem, frame)
    shapes, polygons = _in_plane(problem, frame, crs), vectors.are_polygons(frame)
    if crs is None and not vectors.lies_within(frame[polygons], names, shapes[polygons]):
        raise InputError(
            f"The polygons do not lie at the table's {' and '.join(names)}, and the fit has no "
            f"coordinate system to bring them to. Reproject them, or fit with --crs."
        )
    counts = _point_counts(problem, shapes.bounds.to_numpy().reshape(-1, 2, 2), polygons)
    own = columns.matrix(frame, names)
    found = [_inside(shapes[k], counts[k]) if each else own[[k]] for k, each in enumerate(polygons)]
    sizes, points = np.array([*map(len, found)]), np.concatenate(found)
    owner = np.repeat(np.arange(len(frame)), sizes)
    areas = np.where(polygons & (shapes.area > 0), shapes.area / sizes, 1.0)[owner]
    areas *= ground.area_scale(points, crs)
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
) -> tuple[Int[np.ndarray, " pairs"], np.ndarray, Float[np.ndarray, " pairs"]]:
    """List each site that lies in a region, the region's label, and its share of the site.

    Regions that meet at a site divide it between them. Regions that overlap each have all of it.
    """
    if not len(regions) or not vectors.are_polygons(regions).all():
        raise InputError("Every row of the regions must be a polygon.")
    shapely, shapes = optional("shapely", "A polygon"), _in_plane(problem, regions, crs)
    points, names = columns.matrix(sites, _plane(problem)), labels(regions, by)
    turns = (0, -360, 360) if crs is not None and geo.in_degrees(crs) else (0,)

    def located(points: np.ndarray) -> pd.DataFrame:
        spelt = (shapely.points(np.add(points, [turn, 0])) for turn in turns)
        point, polygon = np.hstack([shapes.sindex.query(each, "intersects") for each in spelt])
        pairs = pd.DataFrame({"polygon": polygon, "point": point, "label": names[polygon]})
        return pairs.sort_values(["polygon", "point"]).drop_duplicates(["point", "label"])

    found = located(points).set_index(["point", "label"]).assign(share=1.0)
    if found.empty:
        raise InputError("No site lies in any of the regions. Check their coordinate system.")
    point_of = found.index.get_level_values("point")
    if len(contested := np.unique(point_of[point_of.duplicated()])):
        angles = 2 * np.pi * (np.arange(_AROUND) + 0.5) / _AROUND
        radius = _NEAR * np.ptp(shapes.total_bounds.reshape(2, 2), axis=0).max()
        around = points[contested, None] + radius * np.c_[np.cos(angles), np.sin(angles)]
        near = located(around.reshape(-1, 2)).rename(columns={"point": "nearby"})
        near["point"] = contested[near["nearby"] // _AROUND]
        within = near.groupby(["point", "label"]).size().reindex(found.index, fill_value=0)
        covered = near[near.set_index(["point", "label"]).index.isin(found.index)]
        in_any = covered.groupby("point")["nearby"].nunique().reindex(point_of).to_numpy()
        found["share"] = (within / in_any).fillna(1.0)
    found = found[found["share"] > 0].reset_index()
    if empty := sorted({*names} - {*found["label"]}):
        warn_of_data(f"{len(empty):,} regions hold no site and are left out, such as {empty[0]!r}.")
    return found["point"].to_numpy(), found["label"].to_numpy(), found["share"].to_numpy()
