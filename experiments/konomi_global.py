"""After Konomi, Sang and Mallick (2014), section 6: bands and trees on global satellite data."""

import time
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bigspatial_jax.api.fit import Fit
from bigspatial_jax.base.errors import InputError
from bigspatial_jax.data.design import with_response
from bigspatial_jax.harness.study import Cell, Outcome, Study
from bigspatial_jax.io import columns
from bigspatial_jax.models.base import view
from bigspatial_jax.plots.maps import panel_grid
from bigspatial_jax.prediction.grids import lonlat_grid

from . import common

_PARAMETER_DRAWS, _BAND = 4, 10.0


def _check(cell: Cell) -> None:
    if not cell.config.data.lonlat or cell.config.data.covariates:
        raise InputError(
            "konomi_global maps the globe, so it needs lonlat data, and no covariates."
        )
    common.check_fit(cell)


def _on_grid(fitted: Fit) -> dict[str, np.ndarray]:
    """The field from the MAP tree, on the 1° × 1.25° grid within the data's latitudes."""
    from bigspatial_jax.models.treed.regions import treed

    chart = treed(fitted.problem, "The grid").chart
    grid = lonlat_grid(south=float(chart.low[1]), north=float(chart.high[1]))
    lon, lat = np.unique(grid["lon"]), np.unique(grid["lat"])
    sites = grid.set_axis(list(fitted.problem.options.coords), axis=1)
    found = fitted.predict(sites, latent=True, map_tree=True)
    fields = {
        f"grid {name}": found[name].to_numpy().reshape(len(lat), -1) for name in ("mean", "sd")
    }
    return fields | {"grid lon": lon, "grid lat": lat}


def measure(cell: Cell) -> Outcome:
    """The scores at the held-out sites, and the acceptance rate of each move."""
    start = time.perf_counter()
    fitted, test = common.fit_cell(cell)
    minutes, options = (time.perf_counter() - start) / 60, fitted.problem.options
    test, observed = with_response(test, options.response)
    latitudes = columns.numbers(columns.column(test, options.coords[1]))
    scores = fitted.score(test, parameter_draws=_PARAMETER_DRAWS)
    entries = {"MSPE": scores["rmse"] ** 2, "CRPS": scores["crps"]}
    entries |= {"IS": scores["interval_score"], "coverage": scores["coverage"]}

    errors = fitted.predict(test, latent=True, parameter_draws=1).iloc[:, -4] - observed
    by_band = pd.Series(errors**2).groupby((latitudes // _BAND + 0.5) * _BAND).mean()
    arrays = {"latitude": by_band.index.to_numpy(), "mspe": by_band.to_numpy()}
    if options.model == "treed":
        arrays |= view(fitted.problem, fitted.result, "tree_arrays")
        entries["regions"] = arrays["counts"].mean()
    if options.random_tree:
        arrays |= _on_grid(fitted)
    from bigspatial_jax.models.treed.moves.tree_moves import MOVES

    rates = {name: fitted.diagnostics.get(f"{name}_acceptance_rate") for name in MOVES}
    rates["parameters"] = fitted.diagnostics.get("acceptance_rate")
    entries |= {name: rate for name, rate in rates.items() if rate is not None}
    found = common.outcome(fitted, entries, arrays)
    found.details["minutes to fit"] = round(minutes, 1)
    return found


def figures(outcomes: Mapping[str, Outcome]) -> dict[str, Figure]:
    """The errors by latitude (Figure 6), the partitions (5, 7 and 8), and the map (10)."""
    from bigspatial_jax.models.treed.figure import tree_figure

    errors, (axis,) = panel_grid(1, 1, (6.5, 3.6))
    found = {"mspe_by_latitude": errors}
    for column, each in outcomes.items():
        axis.plot(each.arrays["latitude"], each.arrays["mspe"], marker=".", label=column)
        if "best" in each.arrays and len(each.arrays["best"]) > 1:
            found[f"trees_{column}"] = tree_figure(each.arrays)
        if "grid mean" in each.arrays:
            found[f"map_{column}"] = _map(each.arrays)
    axis.set(xlabel="latitude", ylabel="MSPE")
    axis.legend()
    return found


def _map(arrays: Mapping[str, np.ndarray]) -> Figure:
    figure, axes = panel_grid(2, 1, (9.0, 3.6))
    for axis, name, colours in zip(axes, ("mean", "sd"), ("viridis", "magma"), strict=True):
        cells = (arrays[f"grid {part}"] for part in ("lon", "lat", name))
        figure.colorbar(axis.pcolormesh(*cells, cmap=colours), ax=axis)
        axis.set(title=f"{name} of the field", xlabel="longitude", ylabel="latitude")
    return figure


STUDY = Study(
    "After Konomi et al. (2014), section 6. Unless a TOMS file is given, AIRS CO₂ stands in for it",
    measure,
    _check,
    figures,
)
