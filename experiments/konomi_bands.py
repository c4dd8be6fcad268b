"""After Konomi, Sang and Mallick (2014), Figure 4: a fit of its own in each band of latitude."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.harness.study import Cell, Outcome, Study
from bigspatial_jax.io import columns
from bigspatial_jax.plots.maps import panel_grid

from . import common

# The paper cuts 70° S to 70° N into 50 bands, and draws the middle 30.
_EDGES = {"quick": np.linspace(-42, 42, 3), "standard": np.linspace(-70, 70, 51)[10:41]}
_EDGES["paper"] = np.linspace(-70, 70, 51)
_LEAST_ROWS = 50


def _bands(cell: Cell) -> Iterator[tuple[float, pd.DataFrame, pd.DataFrame]]:
    """The middle, training rows and test rows of each band that has enough."""
    data, edges = cell.config.data, _EDGES[cell.config.profile]
    frames = common.load(data, cell.data_seed)
    numbers = [np.digitize(columns.matrix(each, data.coords)[:, 1], edges) for each in frames]
    for band in range(1, len(edges)):
        train, test = (each[at == band] for each, at in zip(frames, numbers, strict=True))
        if len(train) >= _LEAST_ROWS and len(test):
            yield edges[band - 1 : band + 1].mean(), train, test


def _check(cell: Cell) -> None:
    if not cell.config.data.lonlat or (first := next(_bands(cell), None)) is None:
        raise InputError(f"konomi_bands needs lonlat data, with {_LEAST_ROWS} rows in some band.")
    common.pose(cell, first[1])


def _measure(cell: Cell) -> Outcome:
    found, warned = [], []
    for latitude, train, test in _bands(cell):
        fitted = common.fit_rows(cell, train)
        found.append((latitude, fitted.score(test, parameter_draws=4)["rmse"] ** 2, len(test)))
        warned += [f"at latitude {latitude:g}: {text}" for text in fitted.result.warnings[:1]]
    latitudes, errors, counts = np.array(found).T
    entries = {"MSPE": np.average(errors, weights=counts), "bands": len(found)}
    return Outcome(
        {name: (float(value),) for name, value in entries.items()},
        {"latitude": latitudes, "mspe": errors},
        tuple(warned),
    )


def _figure(outcomes: Mapping[str, Outcome]) -> dict[str, Figure]:
    figure, (axis,) = panel_grid(1, 1, (6.5, 3.6))
    for column, each in outcomes.items():
        axis.plot(each.arrays["latitude"], each.arrays["mspe"], marker=".", label=column)
    axis.set(xlabel="latitude", ylabel="MSPE")
    axis.legend()
    return {"figure4": figure}


STUDY = Study(
    "After Konomi et al. (2014), Figure 4. Unless a TOMS file is given, AIRS CO₂ stands in for it",
    _measure,
    _check,
    _figure,
    models_as_rows=True,
)
