"""The figures by which a fit is judged."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from scipy import stats

from bigspatial_jax.inference.diagnostics import Trace
from bigspatial_jax.plots.maps import name_axes, panel_grid, plain_ticks


class Layer(NamedTuple):
    """Values at sites (n, d). With a `shape`, those are the cells of a grid."""

    sites: np.ndarray
    values: np.ndarray
    shape: tuple[int, int] | None = None


def data_and_prediction(
    name: str,
    labels: Sequence[str],
    data: Layer,
    mean: Layer,
    sd: Layer,
    lonlat: bool,
    with_data: bool = True,
) -> Figure:
    """Three maps, of which the first two share their colours; or, on a line, one plot.

    Unless they are `with_data`, there are just the last two maps.
    """
    if data.sites.shape[1] == 1:
        figure, (axis,) = panel_grid(1, 1, (9.0, 3.4))
        order = np.argsort(mean.sites[:, 0])
        x, middle, spread = mean.sites[order, 0], mean.values[order], 2 * sd.values[order]
        axis.fill_between(
            x, middle - spread, middle + spread, alpha=0.3, linewidth=0, label="± 2 sd"
        )
        axis.plot(data.sites[:, 0], data.values, "k.", markersize=3, label="data")
        axis.plot(x, middle, label="mean")
        name_axes(axis, "", [labels[0], name])
        axis.legend()
        return figure
    spans = np.ptp(data.sites[:, :2], axis=0)
    aspect = 1 / max(0.2, np.cos(np.radians(data.sites[:, 1].mean()))) if lonlat else 1.0
    tallness = aspect * spans[1] / max(spans[0], 1e-300)
    wide = 0.15 < tallness < 0.6
    size = (
        (7.5, 1.0 + 5.6 * tallness) if wide else (4.0, float(np.clip(0.9 + 2.7 * tallness, 3, 6)))
    )
    figure, axes = panel_grid(2 + with_data, 1 if wide else 3, size)
    low, high = np.quantile((data if with_data else mean).values, [0.005, 0.995])
    shared = LogNorm(low, high) if high > 20 * low > 0 else Normalize(low, high)
    titles = (f"{name}: data", "predicted mean", "uncertainty (sd)")
    shown = list(zip(titles, (data, mean, sd), strict=True))[-len(axes) :]
    for axis, (title, layer) in zip(axes, shown, strict=True):
        colours = {"cmap": "magma"} if layer is sd else {"norm": shared}
        x, y = layer.sites[:, :2].T
        drawn: Any
        if layer.shape is None:
            area = np.clip(20_000 / len(x), 0.5, 30)
            drawn = axis.scatter(x, y, c=layer.values, s=area, linewidths=0, **colours)
        else:
            grids = (each.reshape(layer.shape) for each in (x, y, layer.values))
            drawn = axis.pcolormesh(*grids, **colours)
        figure.colorbar(drawn, ax=axis, shrink=0.8)
        name_axes(axis, title, labels)
        plain_ticks(axis)
        if 0.15 < tallness < 6:
            axis.set_aspect(aspect)
    return figure


def variograms(
    curves: Mapping[str, tuple[np.ndarray, np.ndarray, np.ndarray]], unit: str
) -> Figure:
    """For each title: the lags, the data's semivariance, and the model's under some draws."""
    figure, axes = panel_grid(len(curves), 2, (5.5, 3.6))
    for axis, (title, (lags, seen, expected)) in zip(axes, curves.items(), strict=True):
        axis.fill_between(lags, expected.min(axis=0), expected.max(axis=0), alpha=0.25, linewidth=0)
        axis.plot(lags, expected.mean(axis=0), label="fitted")
        axis.plot(lags, seen, "ko", markersize=4, label="empirical")
        axis.set(xlabel=f"distance{unit}", ylabel="semivariance", xlim=0, ylim=0)
        name_axes(axis, title)
        axis.legend()
    return figure


def trace_plots(traces: Mapping[str, Trace], ordered: bool) -> Figure:
    """A line for each chain; or a histogram, if the draws are not `ordered` in chains."""
    figure, axes = panel_grid(len(traces), 3, (3.6, 1.9))
    for axis, (name, trace) in zip(axes, traces.items(), strict=True):
        if ordered:
            axis.plot(trace.T, linewidth=0.5, alpha=0.8)
        else:
            axis.hist(trace.ravel(), bins=25)
            axis.set_yticks([])
            axis.locator_params(axis="x", nbins=4)
        axis.set_title(name, parse_math=False, fontsize=10)
    return figure


def calibration(levels: np.ndarray, covered: np.ndarray, errors: np.ndarray) -> Figure:
    """The share of rows within intervals of each level, and their standardised errors."""
    figure, (left, right) = panel_grid(2, 2, (4.6, 3.5))
    low, high = (each / len(errors) for each in stats.binom.interval(0.95, len(errors), levels))
    left.fill_between(levels, low, high, color="0.85", label="expected by chance")
    left.plot(levels, covered, "o-", markersize=4, label="observed")
    left.set(xlabel="level of the interval", ylabel="share covered", xlim=(0, 1), ylim=(0, 1.02))
    left.legend()
    right.hist(np.clip(errors, -5, 5), 30, range=(-5, 5), density=True, label="held-out rows")
    x = np.linspace(-5, 5, 200)
    right.plot(x, stats.norm.pdf(x), "k", label="normal")
    right.set(xlabel="error, in predicted sds (cut at ±5)", yticks=[])
    right.legend()
    return figure


def quantile_plots(residuals: Mapping[str, np.ndarray]) -> Figure:
    """For each title: normal scores in order, against those that a normal sample would have."""
    figure, axes = panel_grid(len(residuals), 2, (4.6, 3.5))
    for axis, (title, scores) in zip(axes, residuals.items(), strict=True):
        expected = stats.norm.ppf((np.arange(len(scores)) + 0.5) / len(scores))
        axis.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
        axis.plot(expected, np.sort(scores), ".", markersize=3)
        name_axes(axis, title, ["normal score", "residual"])
    return figure
