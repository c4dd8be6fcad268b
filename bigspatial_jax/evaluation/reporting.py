"""The report on a fit: what it found, and how far to trust it."""

from collections.abc import Iterator
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bigspatial_jax.api.fit import Fit, on_its_device
from bigspatial_jax.base import Ability, InputError, noting
from bigspatial_jax.data.observations import Observations, Rows
from bigspatial_jax.evaluation import evidence
from bigspatial_jax.evaluation.quantiles import quantile_residuals
from bigspatial_jax.fitting import probes
from bigspatial_jax.io import atomic, columns, writing
from bigspatial_jax.io.tables import Table
from bigspatial_jax.plots import fits
from bigspatial_jax.plots.fits import Layer
from bigspatial_jax.plots.page import Page
from bigspatial_jax.plots.terms import effect_plots
from bigspatial_jax.posterior.result import free_traces
from bigspatial_jax.prediction import grids, limit_scores, scores
from bigspatial_jax.prediction.predictor import Choice, tabulated

PAGES = (".html", ".htm")
_MOST_POINTS, _CELLS, _MOST_TRACES = 20_000, 6000, 18
_FEW_DRAWS = Choice(8)


@on_its_device
def report(fitted: Fit, path: str | Path, *, test: Table | None = None) -> None:
    """Write one self-contained HTML page. Calibration is judged on `test`, if it is given."""
    path, options = Path(path), fitted.problem.options
    writing.require_place(path)
    writing.require_ending(path, PAGES)
    with noting() as of_test:
        held_out, found = _calibration(fitted, None if test is None else fitted.table(test))
    residuals, faults = quantile_residuals(fitted) if fitted.result.effects else ({}, [])
    page = Page(f"Spatial model of {options.response}")
    page.text(f"{fitted.describe()}. Written by bigspatial_jax {version('bigspatial-jax')}.")

    page.heading("Warnings")
    messages = [*fitted.map_warnings, *faults, *_miscalibration(fitted, found)]
    messages += [f"In the test: {each}" for each in dict.fromkeys(of_test)]
    if options.method == "map":
        messages.append(
            "This is one best guess at the parameters, so the uncertainty is too small."
        )
    page.warnings(messages)
    if not messages:
        page.text("None: the checks on the data, the fit and its intervals found nothing amiss.")

    _add_maps(page, fitted)
    page.heading("Parameters")
    page.text(
        "The range is the distance over which correlation fades, the variance is that of the "
        "smooth field, and the nugget is that of the noise. Lower to upper is a 95% interval."
        + (" Distances are in km." if options.lonlat else "")
        + (f" They describe the {options.transform} of the response." if options.transform else "")
    )
    page.table(fitted.summary())
    if not (local := probes.table(fitted.diagnostics)).empty:
        page.text(
            f"The chains were also compared at fixed sites. At {probes.SHARE:.0%} of those, each "
            f"local parameter has at most this R-hat, and at least this effective sample size."
        )
        page.table(local)
    _add_effects(page, fitted)
    _add_local(page, fitted)
    _add_variogram(page, fitted)
    _add_residuals(page, residuals)
    _add_traces(page, fitted)
    _add_calibration(page, found, held_out)
    atomic.deliver(path, page.html().encode())


def _shown(fitted: Fit, response: int) -> Observations:
    """As many rows as a map can show; with time, those of the time that has the most."""
    numbers, values = fitted.problem.seen(response)
    data = Observations(fitted.problem.data.rows.take(numbers), values)
    own = np.ones(len(numbers), dtype=bool)
    if fitted.problem.design.clock is not None:
        when = data.rows.sites[:, -1 - data.rows.marks]
        times, counts = np.unique(when, return_counts=True)
        own &= (when == times[counts.argmax()]) | (counts.max() < 10)
    rows = np.random.default_rng(0).permutation(np.flatnonzero(own))[:_MOST_POINTS]
    return data.take(rows)


def _grid(fitted: Fit) -> tuple[pd.DataFrame | None, dict[str, Any]]:
    """Cells over the data, if a grid can be mapped; and the covariates that are held there."""
    design, held = fitted.problem.design, grids.typical(fitted.problem)
    spans = np.ptp(grids.coordinates(design, fitted.problem.data.rows.positions), axis=0)
    lacking = design.regions or {*grids.other_columns(design)} - held.keys()
    if lacking or len(spans) > 2 or spans.min() <= spans.max() / 200 or (held and len(spans) < 2):
        return None, {}
    resolution = np.sqrt(spans.prod() / _CELLS) if len(spans) > 1 else spans[0] / 500
    return fitted.grid(resolution, at=held), held


def _layers(fitted: Fit, rows: Rows, sites: np.ndarray, gridded: bool) -> Iterator[Layer]:
    """The mean and the sd."""
    choice = Choice(None) if fitted.result.effects else _FEW_DRAWS
    found = tabulated(fitted.predictor.distributions(rows, True, choice), len(sites))
    shape = (-1, len(np.unique(sites[:, 0]))) if gridded else None
    return (Layer(sites, each, shape) for each in found)


def _add_maps(page: Page, fitted: Fit) -> None:
    design, options, (grid, held) = fitted.problem.design, fitted.problem.options, _grid(fitted)
    at_sites = grid is None or bool(held)
    page.heading("Maps")
    page.text(
        "The mean and uncertainty are those of the field without its noise"
        + ", as a mean or a probability" * options.counts
        + ", at the data's own sites, where all that the model needs is known" * at_sites
        + "."
        + (" Only the time with the most rows is shown, if any has ten." if design.clock else "")
    )
    for number, name in enumerate(options.response_names):
        data = _shown(fitted, number)
        seen = Layer(grids.coordinates(design, data.rows.positions), data.response)
        draw = partial(fits.data_and_prediction, name, design.coords, seen)
        what = f"the predicted mean and its uncertainty for {name}"
        if at_sites:
            if design.samples:
                # Sample 0 is the field without its noise.
                data.rows.sites[:, -1] = 0
            mean, sd = _layers(fitted, data.rows, seen.sites, False)
            page.figure(draw(mean, sd, design.lonlat), f"Maps of the data, {what}")
        if grid is not None:
            if held:
                shown = {k: v if isinstance(v, str) else format(v, ".6g") for k, v in held.items()}
                values_held = ", ".join(f"{column} were {value}" for column, value in shown.items())
                page.text(f"Between the sites, this is {name} if everywhere {values_held}.")
            sites = grid[list(design.coords)].to_numpy()
            mean, sd = _layers(fitted, fitted.predictor.rows(grid, True, number), sites, True)
            page.figure(draw(mean, sd, design.lonlat, not held), f"Gridded maps of {what}")


def _add_effects(page: Page, fitted: Fit) -> None:
    if any(term.spread for term in fitted.problem.design.terms):
        page.heading("Groups and splines")
        page.text(
            "What each adds to the predictor, with a 95% interval. A curve has a mean of zero over "
            "the fitted rows, and is held level beyond them."
        )
        page.figure(effect_plots(fitted.effects()), "The effects of the groups and the splines")


def _add_residuals(page: Page, residuals: dict[str, np.ndarray]) -> None:
    if residuals:
        page.heading("Quantile residuals")
        page.text(
            "Each fitted row's place in its family's distribution, given one draw of the field, as "
            "a normal score. Ties are broken at random. If the family suits, they follow the line."
        )
        page.figure(fits.quantile_plots(residuals), "Randomised quantile residuals")


def _add_local(page: Page, fitted: Fit) -> None:
    page.heading("Local parameters")
    problem = fitted.problem
    varies = problem.options.lacking(Ability.STATIONARY, Ability.FIXED_KNOTS)
    try:
        surfaces = problem.design.varying_coefficients
        figure = fitted.local_maps() if varies or surfaces else None
    except InputError:
        figure = None
    if figure is None and varies:
        page.text("This model reports no parameter that differs between the sites.")
    elif figure is None:
        page.text("In this model the parameters are the same everywhere.")
    else:
        page.figure(figure, "Maps of the parameters that change over space")
    for model in problem.options.models():
        for caption, own in model.figures(problem, fitted.result).items():
            page.figure(own, caption)


def _add_variogram(page: Page, fitted: Fit) -> None:
    page.heading("Variogram")
    options = fitted.problem.options
    if name := options.lacking(Ability.GAUSSIAN, Ability.POSTERIOR):
        page.text(f"There is none for {name}.")
        return
    found = {name: evidence.variogram(fitted, k) for k, name in enumerate(options.response_names)}
    if not (curves := {name: each for name, each in found.items() if each is not None}):
        page.text("There are too few pairs of rows for one.")
        return
    page.text(
        "Half the squared difference between two rows, once the trend is taken out. The points "
        "should follow the line at short distances, which decide the map. At long distances "
        "they may stray far from it by chance. The band is the spread of the line itself."
    )
    page.figure(fits.variograms(curves, ", km" * options.lonlat), "Fitted and empirical variogram")


def _add_traces(page: Page, fitted: Fit) -> None:
    page.heading("Traces")
    method = fitted.diagnostics["method"]
    traces = free_traces(fitted.problem, fitted.result.values, fitted.result.coefficients)
    traces = dict([item for item in traces.items() if np.ptp(item[1])][:_MOST_TRACES])
    if not traces:
        page.text("This fit has no draws.")
        return
    page.text(
        "Each colour is a chain. They should overlap and look like noise, without drift."
        if method == "mcmc"
        else "This method has no chains, so these are histograms of its draws."
    )
    page.figure(fits.trace_plots(traces, method == "mcmc"), "Draws of the parameters")


def _calibration(
    fitted: Fit, test: pd.DataFrame | None
) -> tuple[pd.DataFrame | None, evidence.Calibration | None]:
    """The scores on any test rows, and how well the intervals cover."""
    if test is None:
        possible = not fitted.problem.options.lacking(Ability.GAUSSIAN, Ability.POSTERIOR)
        return None, evidence.calibration(evidence.left_out(fitted)) if possible else None
    every = fitted.problem.options.response_names
    names = {k: name for k, name in enumerate(every) if columns.has_values(test, name)}
    names = names or {0: every[0]}
    table, batches = {}, []
    for k, name in names.items():
        held = list(fitted.predictor.held_out(test, k, Choice(None)))
        rows = limit_scores.by_row(fitted.predictor, test, k, Choice(None), held)
        table[name] = scores.averaged(rows)
        batches += [batch[1:] for batch in held]
    return pd.DataFrame(table).T, evidence.calibration(batches)


def _miscalibration(fitted: Fit, found: evidence.Calibration | None) -> list[str]:
    if found is None:
        return []
    share, (low, high) = found.covered[-1], stats.binom.interval(0.99, len(found.errors), 0.95)
    start = f"The 95% intervals hold {share:.0%} of the held-out rows, so they are too"
    if share < min(0.92, low / len(found.errors)):
        advice = "" if fitted.problem.options.counts else " Try a transform, or model varying."
        return [f"{start} narrow.{advice}"]
    wide = share > max(0.98, high / len(found.errors)) and fitted.problem.family is None
    return [f"{start} wide. Look for outliers, which inflate the variance."] * bool(wide)


def _add_calibration(
    page: Page, found: evidence.Calibration | None, held_out: pd.DataFrame | None
) -> None:
    page.heading("Calibration")
    if found is None:
        page.text("For this model it needs rows that were not fitted: give them as the test.")
        return
    count, share = len(found.errors), found.covered[-1]
    if held_out is None:
        page.text(
            f"{count:,} rows were left out at random and predicted from the rest. The parameters "
            f"were not fitted again, and wide gaps are not tried, so this is a mild test."
        )
    else:
        page.text(f"These are the scores on the {count:,} values of the test.")
        page.table(held_out)
    page.text(f"The 95% intervals hold {share:.1%} of them.")
    page.figure(fits.calibration(evidence.LEVELS, *found), "Coverage and standardised errors")
