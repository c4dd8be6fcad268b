"""Figures of the terms of the mean, and of a series of totals."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bigspatial_jax.io.columns import same_name
from bigspatial_jax.plots.maps import name_axes, panel_grid

_MOST_NAMED = 30


def effect_plots(effects: pd.DataFrame) -> Figure:
    """From `Fit.effects`: each curve with its band, and each group's effects in order of size."""
    # One column may have both a curve and a group.
    keys = [*effects.filter(["response", "term"]), effects["level"].isna()]
    panels = effects.groupby(keys, sort=False)
    figure, axes = panel_grid(len(panels), 2, (5.2, 3.4))
    for axis, ((*names, curve), own) in zip(axes, panels, strict=True):
        if curve:
            x = own["value"].to_numpy()
            if "date" in own and own["date"].notna().all():
                # The dates are rounded to whole days or months, and the values are even.
                ends = pd.to_datetime(own["date"].iloc[[0, -1]])
                x = pd.date_range(*ends, periods=len(own)).to_numpy()
                axis.tick_params("x", labelrotation=30)
            axis.fill_between(x, own["lower"], own["upper"], alpha=0.3, linewidth=0)
            axis.plot(x, own["mean"])
        else:
            ordered, places = own.sort_values("mean"), np.arange(len(own))
            axis.vlines(places, ordered["lower"], ordered["upper"], alpha=0.4)
            axis.plot(places, ordered["mean"], ".")
            if len(own) <= _MOST_NAMED:
                axis.set_xticks(places, ordered["level"], rotation=90, parse_math=False)
        axis.axhline(0, color="0.6", linewidth=0.8)
        name_axes(axis, ": ".join(map(str, names)), [str(names[-1]), "effect"])
    return figure


def _places(labels: pd.Index) -> np.ndarray | None:
    """Labels as numbers or as dates, if all are."""
    numbers = np.asarray(pd.to_numeric(labels, errors="coerce"), dtype=float)
    if not np.isnan(numbers).any():
        return numbers
    dates = pd.to_datetime(labels, format="ISO8601", utc=True, errors="coerce")
    return None if dates.hasnans else dates.tz_localize(None).to_numpy()


def series_plot(table: pd.DataFrame, label: str, time: str | None = None) -> Figure:
    """From `Fit.aggregate`: along any `time`, or else the last label; the others make panels."""
    if table.index.nlevels > 1 and time:
        table = table.reorder_levels(
            sorted(map(str, table.index.names), key=lambda name: same_name(name, time))
        )
    others = list(range(table.index.nlevels - 1))
    panels = (
        list(table.groupby(level=others if len(others) > 1 else 0, sort=False))
        if others
        else [("", table)]
    )
    figure, axes = panel_grid(len(panels), 2, (6.0, 3.6))
    for axis, (title, own) in zip(axes, panels, strict=True):
        labels = own.index.get_level_values(-1).astype(str)
        if (places := _places(labels)) is None:
            places, step = np.arange(len(own), dtype=float), 1 + len(own) // _MOST_NAMED
            axis.set_xticks(places[::step], labels[::step], rotation=90, parse_math=False)
        elif places.dtype.kind == "M":
            axis.tick_params("x", labelrotation=30)
        order = np.argsort(places)
        axis.vlines(places, own["lower"], own["upper"])
        axis.plot(places[order], own["mean"].to_numpy()[order], "o-", linewidth=0.6)
        axis.set_ylim(bottom=0 if own["lower"].min() > 0 else None)
        name_axes(axis, str(title), [str(own.index.names[-1]), label])
    return figure
