"""The areas on the ground of the cells of a grid, which is given as a table of their centres."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import ndimage

from bigspatial_jax.geometry.sphere import central_longitude, longitude_near
from bigspatial_jax.io import columns, geo, vectors
from bigspatial_jax.io.earth import ground
from bigspatial_jax.posterior import Problem

# Coordinates that differ by less than this share of their range are one line of the grid.
_ROUNDING = 1e-6
# In a grid, at least this share of the cells have a neighbour along each axis.
_LEAST_JOINED = 0.9
# Sites that take up this share of the crossings of their lines are a part of a grid.
_LEAST_FILLED = 0.1
# A gap between lines is a whole number of cells if it is within this share of a cell of that.
_EVEN = 0.05
# On an uneven axis, a gap that is so many times those near it is where cells are left out.
_HOLE = 1.5


class Areas(NamedTuple):
    """The area of each row's cell. Without a `unit`, only their ratios are known."""

    values: Float[np.ndarray, " rows"]
    unit: str | None


def plane(problem: Problem) -> list[str]:
    """Give the names of the coordinates that run east and north, or of the only one."""
    names = problem.design.coords[:2]
    return list(names if problem.design.lonlat else geo.east_first(names))


def system(problem: Problem, *tables: Any) -> str | None:
    """Give the fit's coordinate system. If it has none, its names or these tables may tell.

    Nothing could reproject such a table, so the fit's coordinates must be in its system.
    """
    if problem.crs is not None:
        return problem.crs
    names = plane(problem)
    stated = [geo.WGS84] if [*map(geo.axis_of, names)] == ["lon", "lat"] else []
    for table in (table for table in tables if table is not None):
        stated.append(table.attrs.get("crs"))
        stated += [table.crs.to_wkt()] if vectors.has_geometry(table) and table.crs else []
    found = next((each for each in stated if isinstance(each, str)), None)
    # GeoJSON is said to be in degrees even where it is not.
    north = problem.data.rows.positions[:, problem.design.coords.index(names[-1])]
    return None if found and geo.in_degrees(found) and np.abs(north).max() > 90 else found


def unit(problem: Problem, crs: str | None) -> str:
    """Name the unit of areas in the fit's plane."""
    return ground.area_unit(crs) or "map units" + "²" * (len(plane(problem)) - 1)


def cell_areas(problem: Problem, frame: pd.DataFrame, crs: str | None) -> Areas | None:
    """Find the area of each row's cell, or None if the sites are scattered.

    A cell reaches halfway to its neighbours. With a third coordinate, its size is a volume.
    """
    names = plane(problem)
    points, crs = columns.matrix(frame, names), crs if len(names) == 2 else None
    if crs is not None and geo.in_degrees(crs):
        if problem.design.lonlat or np.abs(points[:, 1]).max() <= 90:
            points[:, 0] = _without_jump(points[:, 0])
        else:
            crs = None
    found = _rectilinear(points, crs, unit=unit(problem, crs))
    if found is None or found.unit is None:
        found = _curvilinear(frame, points, crs) or found
    for name in problem.design.coords[2:] if found is not None else ():
        lines, line_of = _lines(columns.numbers(columns.column(frame, name)))
        if found is not None and len(lines) > 1:
            thickness = np.ptp(_edges(lines, whole=True), axis=0)[line_of]
            found = Areas(found.values * thickness, found.unit and f"{found.unit} × unit of {name}")
    return found


def _without_jump(lon: np.ndarray) -> np.ndarray:
    if np.ptp(lon) >= 360 and np.diff(np.unique(lon)).max() < 180:
        return lon
    return longitude_near(lon, central_longitude(np.unique(lon)))


def _lines(values: np.ndarray) -> tuple[Float[np.ndarray, " lines"], Int[np.ndarray, " rows"]]:
    """Find the distinct values but for rounding, and the number of each row's."""
    seen, places = np.unique(values, return_inverse=True)
    new = np.r_[True, np.diff(seen) > _ROUNDING * np.ptp(seen)]
    return seen[new], (np.cumsum(new) - 1)[places]


def _edges(lines: np.ndarray, whole: bool) -> Float[np.ndarray, "2 lines"]:
    """Find where the cells along an axis begin and end. Unless it is `whole`, some may lack."""
    gaps = np.diff(lines)
    if not whole:
        cells = gaps / gaps[gaps < (1 + 2 * _EVEN) * gaps.min()].mean()
        steps = np.round(cells)
        # Three equal gaps in a row are wider cells, and not holes.
        coarser = (steps[2:] > 1) & (steps[2:] == steps[1:-1]) & (steps[2:] == steps[:-2])
        if np.abs(cells - steps).max() <= _EVEN and not coarser.any():
            gaps = np.full(len(gaps), gaps.sum() / steps.sum())
        usual = ndimage.median_filter(gaps, size=5, mode="constant", cval=gaps.min())
        gaps = np.where(gaps > _HOLE * usual, usual, gaps)
    return np.array([lines - np.r_[gaps[0], gaps] / 2, lines + np.r_[gaps, gaps[-1]] / 2])


def _rectilinear(points: np.ndarray, crs: str | None, unit: str) -> Areas | None:
    """Find the areas of cells that lie in rows and columns along the coordinates."""
    lines, line_of = zip(*map(_lines, points.T), strict=True)
    counts = np.array([*map(len, lines)])
    if counts.min() < 2:
        return None
    # With a spare line at the end of each axis, no cell's neighbour is in the next row.
    taken = np.unique(np.ravel_multi_index(line_of, counts + 1))
    joined = min(
        np.mean(np.isin(taken + stride, taken) | np.isin(taken - stride, taken))
        for stride in (1, *(counts[1:] + 1))
    )
    edges = [_edges(each, whole=False) for each in lines]
    if len(lines) == 1 and not np.allclose(np.ptp(edges[0], axis=0), np.diff(lines[0]).min()):
        return None
    if joined < _LEAST_JOINED:
        sparse = len(taken) < max(_LEAST_FILLED * counts.prod(), 2 * counts.max())
        return None if sparse else Areas(ground.area_scale(points, crs), None)
    bend = np.ones(len(points))
    if crs is not None and geo.in_degrees(crs):
        # A global grid may list a meridian twice, and its cells end at the poles.
        if np.ptp(lines[0]) >= 360 * (1 - _ROUNDING):
            edges[0] = np.clip(edges[0], lines[0][0], lines[0][-1])
        edges[1] = np.clip(edges[1], -90, 90)
        bend = np.sinc(np.ptp(edges[1], axis=0) / 360)[line_of[1]]
    own = np.stack([each[:, at] for each, at in zip(edges, line_of, strict=True)], axis=-1)
    scale = ground.area_scale(own.mean(axis=0), crs)
    return Areas(np.ptp(own, axis=0).prod(axis=1) * scale * bend, unit)


def _curvilinear(frame: pd.DataFrame, points: np.ndarray, crs: str | None) -> Areas | None:
    """Find the areas of an array's cells from the longitude and latitude that each one lists."""
    if crs is None or not geo.in_degrees(crs):
        return None
    place = pd.factorize(points[:, 0] + 1j * points[:, 1])[0]
    axes = (columns.column(frame, name) for name in frame.attrs.get("axes", ()) if name in frame)
    # The axes of the plane are those that a cell's place settles.
    indices = [pd.factorize(axis)[0] for axis in axes if axis.groupby(place).nunique().max() == 1]
    indices = [each for each in indices if each.max() > 0]
    if len(indices) != 2:
        return None
    surface = np.full((indices[0].max() + 1, indices[1].max() + 1, 3), np.nan)
    surface[*indices] = ground.on_ellipsoid(*points.T)
    areas = np.linalg.norm(np.cross(*np.gradient(surface, axis=(0, 1))), axis=-1)[*indices]
    return Areas(areas, ground.area_unit(crs)) if np.isfinite(areas).all() else None
