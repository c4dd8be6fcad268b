"""What most cells do: get training and test rows, fit the configured model, and score it."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bigspatial_jax.api.fit import Fit
from bigspatial_jax.api.runs import fit
from bigspatial_jax.base.errors import InputError, require_count, warn_of_data
from bigspatial_jax.data.design import with_response
from bigspatial_jax.harness.schema import DataGroup
from bigspatial_jax.harness.study import Cell, Outcome
from bigspatial_jax.harness.table import CHECKS
from bigspatial_jax.inference.diagnostics import INTERVAL
from bigspatial_jax.io import columns
from bigspatial_jax.io.datasets import dataset_path, flipped_split
from bigspatial_jax.io.tables import read_table
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.options.config import fit_options
from bigspatial_jax.plots.maps import point_maps
from bigspatial_jax.posterior.problem import Problem

from . import banerjee_data, konomi_data, yang_data

# Simulations by name: each makes a frame of n rows from a seed.
SOURCES: dict[str, Callable[[int, int], pd.DataFrame]] = {
    "banerjee_stationary": banerjee_data.simulate_stationary,
    "banerjee_regions": banerjee_data.simulate_regions,
    "konomi_regions": konomi_data.simulate_regions,
    "konomi_stationary": konomi_data.simulate_stationary,
    "yang_hills": yang_data.simulate_hills,
    "yang_plain": yang_data.simulate_plain,
}


def load(data: DataGroup, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The training rows and the test rows."""
    for name in ("sites", "held_out"):
        if getattr(data, name) is not None:
            require_count(f"data.{name}", getattr(data, name), 1)
    if sum(given is not None for given in (data.source, data.dataset, data.file)) != 1:
        raise InputError("Set exactly one of data.file, data.dataset and data.source.")
    if data.flip and (data.split is None or data.held_out_box is not None):
        raise InputError("data.flip mirrors the column that data.split names; set that alone.")
    if data.source is not None:
        if data.source not in SOURCES or data.sites is None or data.held_out is None:
            raise InputError(
                f"A simulation needs data.sites, data.held_out and a data.source "
                f"among {', '.join(SOURCES)}."
            )
        frame = SOURCES[data.source](data.sites + data.held_out, seed)
        return frame[: data.sites], frame[data.sites :]

    frame = read_table(Path(data.file) if data.file else dataset_path(f"{data.dataset}.csv.gz"))
    rng = np.random.default_rng(seed)

    def at_most(rows: pd.DataFrame, count: int | None) -> pd.DataFrame:
        return rows.iloc[np.sort(rng.permutation(len(rows))[:count])]

    if data.held_out_box is not None:
        inside = _in_box(frame, data.coords, data.held_out_box)
        return at_most(frame[~inside], data.sites), at_most(frame[inside], data.held_out)
    if data.split is None:
        test = at_most(frame, data.held_out or max(1, len(frame) // 10))
        return at_most(frame.drop(test.index), data.sites), test
    split = columns.column(frame, data.split).str.strip()
    if data.flip:
        split = flipped_split(frame, data.split, data.coords, data.flip)
    if not {"train", "test"} <= set(split):
        raise InputError(f"The column {data.split!r} must mark rows as 'train' and as 'test'.")
    return at_most(frame[split == "train"], data.sites), at_most(
        frame[split == "test"], data.held_out
    )


def _in_box(frame: pd.DataFrame, coords: list[str], box: list[float]) -> np.ndarray:
    if len(box) != 2 * len(coords):
        raise InputError("data.held_out_box needs a least and a greatest value of each coordinate.")
    sites = columns.matrix(frame, coords)
    inside = ((box[::2] <= sites) & (sites <= box[1::2])).all(axis=1)
    if inside.all() or not inside.any():
        raise InputError(f"data.held_out_box holds {inside.sum():,} of the {len(frame):,} rows.")
    return inside


def keywords(cell: Cell) -> dict[str, Any]:
    """The keywords of the cell's `fit`. A config that is silent on the smoothness means ½."""
    roles = ("coords", "response", "covariates", "lonlat", "noise_sd")
    options = fit_options(cell.config)
    if "smoothness" not in {*options["fix"], *options["priors"], *options.get("vary", ())}:
        options.setdefault("smoothness", 0.5)
    return {role: getattr(cell.config.data, role) for role in roles} | options


def pose(cell: Cell, train: pd.DataFrame) -> Problem:
    """The cell's model for these rows, checked but not fitted."""
    return Problem.pose(train, Options(**keywords(cell)))


def fit_rows(cell: Cell, train: pd.DataFrame) -> Fit:
    """The cell's model, fitted to these rows."""
    return fit(train, progress=False, **keywords(cell))


def median_and_interval(draws: np.ndarray) -> np.ndarray:
    """An entry as the papers give it."""
    return np.quantile(draws, [0.5, *INTERVAL])


def check_fit(cell: Cell) -> None:
    """Raise what `fit_cell` would raise for these data and settings, before hours are spent."""
    train, test = load(cell.config.data, cell.data_seed)
    problem = pose(cell, train)
    new = problem.design.rows(with_response(test, problem.options.response)[0])
    seen = {site.tobytes() for site in problem.data.rows.sites}
    if np.mean([site.tobytes() in seen for site in new.sites]) > 0.1:
        warn_of_data(
            "Many test rows are at training sites, so the scores flatter predictions elsewhere."
        )


def fit_cell(cell: Cell) -> tuple[Fit, pd.DataFrame]:
    """The fit to the training rows, and the test rows."""
    train, test = load(cell.config.data, cell.data_seed)
    return fit_rows(cell, train), test


def outcome(fitted: Fit, entries: Mapping[str, Any], arrays: dict[str, np.ndarray]) -> Outcome:
    """Numbers or (value, lower, upper) for the table, followed by the worst R-hat and ESS."""
    summary = fitted.summary()
    checks = dict(zip(CHECKS, (summary["rhat"].max(), summary["ess_bulk"].min()), strict=True))
    rows = {**entries, **{name: value for name, value in checks.items() if not np.isnan(value)}}
    details = {"model": fitted.describe(), "diagnostics": fitted.diagnostics}
    table = {
        name: tuple(np.atleast_1d(entry).astype(float).tolist()) for name, entry in rows.items()
    }
    return Outcome(table, arrays, fitted.result.warnings, details)


def mapped(fitted: Fit, test: pd.DataFrame) -> dict[str, np.ndarray]:
    """Some test sites' first two coordinates and predicted mean and sd, for `prediction_maps`."""
    shown = with_response(test, fitted.problem.options.response)[0].iloc[:: 1 + len(test) // 50_000]
    coords = columns.matrix(shown, fitted.problem.options.coords[:2]).T
    mean, sd = fitted.predict(shown, latent=True, parameter_draws=1).iloc[:, -4:-2].to_numpy().T
    return {"x": coords[0], "y": coords[1] if len(coords) > 1 else mean, "mean": mean, "sd": sd}


def prediction_maps(outcomes: Mapping[str, Outcome]) -> dict[str, Figure]:
    """The mean and sd of the field at each column's test sites."""
    panels = {
        f"{column}: {name}": (each.arrays["x"], each.arrays["y"], each.arrays[name])
        for column, each in outcomes.items()
        for name in ("mean", "sd")
    }
    return {"predictions": point_maps(panels, columns=2)}
