"""Maps. Figures are made without pyplot, so that no screen is needed and no state is shared."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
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
