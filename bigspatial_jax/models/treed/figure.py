"""The figure of a treed fit."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bigspatial_jax.plots.maps import name_axes, panel_grid, profile


def tree_figure(arrays: Mapping[str, np.ndarray]) -> Figure:
    """The best tree, the chance of a border, the number of regions, some draws, and profiles."""
    samples = [name for name in arrays if name.startswith("sample ")]
    profiles = [name for name in arrays if name.startswith("profile ")]
    figure, axes = panel_grid(1 + 2 * bool(samples) + len(samples) + len(profiles), 3, (4.6, 3.2))
    panels, names, best = iter(axes), list(map(str, arrays["names"])), arrays["best"]

    _outline(next(panels), "MAP partition" if samples else "fixed partition", best, names)
    if samples:
        axis = next(panels)
        extent = tuple(np.c_[best[:, 0].min(axis=0), best[:, 1].max(axis=0)].ravel())
        image = axis.imshow(
            arrays["chance"], origin="lower", extent=extent, aspect="auto", cmap="Reds", vmin=0
        )
        figure.colorbar(image, ax=axis)
        _label(axis, "chance of a boundary", names)
        count_bars(next(panels), arrays["counts"], "number of regions, a colour for each chain")
    for name in samples:
        _outline(next(panels), name, arrays[name], names)
    for name in profiles:
        title = name.removeprefix("profile ")
        profile(next(panels), title, arrays["bands"], arrays[name], names[-1])
    return figure


def count_bars(axis: Axes, counts: Int[np.ndarray, "chain draw"], title: str) -> None:
    """The posterior of the number of regions, with the chains stacked."""
    edges = np.arange(max(1, counts.min() - 1), counts.max() + 3) - 0.5
    weights = np.full(counts.shape, 1 / counts.size)
    axis.hist(list(counts), list(edges), weights=list(weights), stacked=True, rwidth=0.85)
    axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    axis.set_title(title)


def _outline(
    axis: Axes, title: str, leaves: Float[np.ndarray, "leaves 2 2"], names: list[str]
) -> None:
    for (left, bottom), (right, top) in leaves:
        axis.fill([left, right, right, left], [bottom, bottom, top, top], fc="0.94", ec="k", lw=0.8)
    axis.margins(0)
    _label(axis, title, names)


def _label(axis: Axes, title: str, names: list[str]) -> None:
    name_axes(axis, title, names)
    if len(names) == 1:
        axis.set_yticks([])
