"""Maps. Figures are made without pyplot, so that no screen is needed and no state is shared."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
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


def point_maps(
    panels: Mapping[str, tuple[np.ndarray, np.ndarray, np.ndarray]], columns: int
) -> Figure:
    """A map of coloured points (x, y, value) for each title. Its axes come first in the figure."""
    figure, axes = panel_grid(len(panels), columns)
    for axis, (title, (x, y, value)) in zip(axes, panels.items(), strict=True):
        area = np.clip(45_000 / len(x), 0.3, 40)
        figure.colorbar(axis.scatter(x, y, c=value, s=area, marker="s", linewidths=0), ax=axis)
        axis.set_title(title, parse_math=False)
    return figure
