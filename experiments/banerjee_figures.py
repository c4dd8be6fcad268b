"""Figures for the study of Banerjee et al. (2008)."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from bigspatial_jax.harness.study import Outcome, Published
from bigspatial_jax.plots.maps import panel_grid, point_maps

from .banerjee_data import NUGGET


def covariances(outcomes: Mapping[str, Outcome]) -> dict[str, Figure]:
    """The paper's Figures 1 (by smoothness) and 2 (by range)."""
    figures = {}
    for name, by_range in (("figure1", False), ("figure2", True)):
        shown = {
            c: each.arrays for c, each in outcomes.items() if c.startswith("range") == by_range
        }
        if not shown:
            continue
        figures[name], axes = panel_grid(len(shown), 4, (3.2, 2.9))
        for axis, (column, arrays) in zip(axes, shown.items(), strict=True):
            axis.plot(
                arrays["distance"], arrays["predictive"], ".", ms=2, label="predictive process"
            )
            axis.plot(arrays["distance"], arrays["parent"], "k", lw=1, label="parent")
            axis.set(
                title=column.replace("_", " "),
                xlabel="distance",
                ylabel="covariance",
                ylim=(-0.03, 1.03),
            )
        axes[0].legend()
    return figures


def nuggets(outcomes: Mapping[str, Outcome], published: Published) -> Figure:
    """Each model's interval for τ², beside the published one and the truth."""
    figure, (axis,) = panel_grid(1, 1, (7.5, 3.3))
    names = list(dict.fromkeys([*outcomes, *published]))
    ours = {column: each.entries for column, each in outcomes.items()}
    for label, source, shift in (("ours", ours, -0.1), ("published", published, 0.1)):
        value, lower, upper = np.array([rows["τ²"] for rows in source.values()]).T
        x = np.array([names.index(column) for column in source]) + shift
        axis.errorbar(x, value, [value - lower, upper - value], fmt="o", ms=4, label=label)
    axis.axhline(NUGGET, color="k", lw=1, ls="--", label="truth")
    axis.set_xticks(range(len(names)), names)
    axis.set(ylabel="nugget τ², median and 95% interval", ylim=(0, None))
    axis.legend()
    return figure


def surfaces(outcomes: Mapping[str, Outcome]) -> Figure:
    """The data less their trend, and each model's surface with its knots (Figures 3 and 4)."""
    panels = {"data less trend": tuple(next(iter(outcomes.values())).arrays["data"].T)}
    panels |= {column: tuple(each.arrays["surface"].T) for column, each in outcomes.items()}
    figure = point_maps(panels, columns=3)
    for axis, each in zip(figure.axes[1:], outcomes.values(), strict=False):
        axis.plot(*each.arrays["knots"].T, "k.", ms=2)
    return figure
