"""Maps. Figures are made without pyplot, so that no screen is needed and no state is shared."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

Grid = Float[np.ndarray, "rows columns"]


def grid_maps(
    fields: Mapping[str, Grid],
    spreads: Mapping[str, Grid],
    extent: tuple[float, float, float, float],
) -> Figure:
    """Gridded maps side by side: `fields` on one colour scale, then `spreads` on another."""
    count = len(fields) + len(spreads)
    figure = Figure(figsize=(3.4 * count + 1, 3.5), layout="constrained")
    axes = figure.subplots(1, count, sharex=True, sharey=True, squeeze=False)[0]
    for group, part, colours in (
        (fields, axes[: len(fields)], "viridis"),
        (spreads, axes[len(fields) :], "magma"),
    ):
        if not group:
            continue
        stack = np.array(list(group.values()))
        limits = {"vmin": np.nanmin(stack), "vmax": np.nanmax(stack)}
        for axis, (title, grid) in zip(part, group.items(), strict=True):
            image = axis.imshow(grid, origin="lower", extent=extent, cmap=colours, **limits)
            axis.set_title(title)
        figure.colorbar(image, ax=part, shrink=0.85)
    return figure


def panel_grid(
    count: int, columns: int, size: tuple[float, float] = (4.0, 3.3)
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels, in rows of at most `columns`."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def name_axes(axis: Axes, title: str, names: Sequence[str] = ()) -> None:
    """A title, and any names for x and y. They are the user's text, so a $ begins no formula."""
    axis.set_title(title, parse_math=False)
    for each, name in zip((axis.xaxis, axis.yaxis), names, strict=False):
        each.set_label_text(name, parse_math=False)


def plain_ticks(axis: Axes) -> None:
    """A few coordinates written in full, as on a map."""
    axis.locator_params(nbins=4)
    axis.ticklabel_format(scilimits=(-4, 9), useOffset=False)


def point_maps(
    panels: Mapping[str, tuple[np.ndarray, np.ndarray, np.ndarray]], columns: int
) -> Figure:
    """A map of coloured points (x, y, value) for each title. Its axes come first in the figure."""
    figure, axes = panel_grid(len(panels), columns)
    for axis, (title, (x, y, value)) in zip(axes, panels.items(), strict=True):
        _scatter(axis, x, y, c=value)
        name_axes(axis, title)
    return figure


def _scatter(axis: Axes, x: np.ndarray, y: np.ndarray, **colours: Any) -> None:
    area = np.clip(45_000 / len(x), 0.3, 40)
    points = axis.scatter(x, y, s=area, marker="s", linewidths=0, **colours)
    axis.figure.colorbar(points, ax=axis)


def _spans_decades(values: np.ndarray) -> bool:
    return bool(values.max() > 10 * values.min() > 0)


def parameter_maps(
    x: np.ndarray, y: np.ndarray, fields: Mapping[str, np.ndarray], labels: Sequence[str]
) -> Figure:
    """A map of each field. One called "angle" has colours that repeat after 180°."""
    figure, axes = panel_grid(len(fields), 2 if len(fields) == 4 else 3, (5.0, 3.6))
    for axis, (name, value) in zip(axes, fields.items(), strict=True):
        if name == "angle":
            _scatter(axis, x, y, c=value % 180, cmap="twilight", norm=Normalize(0, 180))
        else:
            _scatter(axis, x, y, c=value, norm=LogNorm() if _spans_decades(value) else None)
        name_axes(axis, name, labels)
        plain_ticks(axis)
    return figure


def profiles(x: np.ndarray, curves: Mapping[str, np.ndarray], label: str) -> Figure:
    """Each curve along a line: a row of values, and perhaps rows of lower and upper limits."""
    figure, axes = panel_grid(len(curves), 2, (5.0, 2.8))
    for axis, (name, rows) in zip(axes, curves.items(), strict=True):
        profile(axis, name, x, rows, label)
    return figure


def profile(axis: Axes, title: str, x: np.ndarray, rows: np.ndarray, label: str) -> None:
    """One panel of `profiles`."""
    order = np.argsort(x)
    axis.plot(x[order], rows[0, order])
    if len(rows) == 3:
        axis.fill_between(x[order], rows[1, order], rows[2, order], alpha=0.25, linewidth=0)
        axis.set_yscale("log" if _spans_decades(rows) else "linear")
    name_axes(axis, title, [label])
