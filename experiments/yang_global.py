"""After Yang and Bradley, section 5: the collapsed sampler and its rivals on satellite data."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bigspatial_jax.api.runs import fit
from bigspatial_jax.base.errors import InputError
from bigspatial_jax.data.design import with_response
from bigspatial_jax.harness.study import Cell, Estimate, Outcome, Study
from bigspatial_jax.models.spectral.covariance import SpectralModel
from bigspatial_jax.models.spectral.scheme import collapsed_sampler
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.plots.maps import panel_grid
from bigspatial_jax.posterior.covariance_model import level_numbers

from . import common
from .fixed_rank import fixed_rank_kriging

# A column of this name takes only its basis from the config.
_FRK = "FRK"
_PUBLISHED = {
    name: {"RMSPE": Estimate(rmspe), "seconds": Estimate(seconds)}
    for name, rmspe, seconds in (
        ("collapsed_92", 16.55, 13925),
        ("collapsed_364", 9.86, 111685),
        ("collapsed_591", 7.52, 273024),
        ("vecchia", 5, 200),
    )
} | {_FRK: {"RMSPE": Estimate(76.41)}, "NNGP": {"RMSPE": Estimate(27)}}


def _bases(cell: Cell, frames: tuple[pd.DataFrame, ...]) -> tuple[list[np.ndarray], np.ndarray]:
    """The basis functions at each frame's sites, and each function's level of resolution."""
    problem = common.pose(cell, frames[0])
    model = problem.covariance
    assert isinstance(model, SpectralModel)
    found = [np.asarray(model.basis.matrix(problem.design.positions(each))) for each in frames]
    return found, np.asarray(level_numbers(model.levels))


def _with_basis_as_trend(cell: Cell) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, Any]]:
    """For the collapsed sampler, the paper's X(s) = (1, the basis functions at s)."""
    frames, keywords = common.load(cell.config.data, cell.data_seed), common.keywords(cell)
    if keywords.get("sampler") != "collapsed":
        return *frames, keywords
    bases, levels = _bases(cell, frames)
    names = [f"basis_{k + 1}" for k in range(len(levels))]
    train, test = (
        frame.join(pd.DataFrame(basis, frame.index, names))
        for frame, basis in zip(frames, bases, strict=True)
    )
    return train, test, keywords | {"covariates": [*keywords["covariates"], *names]}


def _check(cell: Cell) -> None:
    if not cell.config.data.lonlat:
        raise InputError("yang_global is for data on the globe; set data.lonlat.")
    if cell.column == _FRK and cell.config.covariance.model != "spectral":
        raise InputError("The column FRK takes its basis from covariance.model=spectral.")
    Options(**common.keywords(cell))


def _fixed_rank(cell: Cell) -> Outcome:
    frames, name = common.load(cell.config.data, cell.data_seed), cell.config.data.response
    (train, z), (test, held_out) = (with_response(frame, name) for frame in frames)
    start = time.perf_counter()
    (basis, new), levels = _bases(cell, (train, test))
    errors = new @ (found := fixed_rank_kriging(basis, z, levels)).weights + found.mean - held_out
    entries = {"RMSPE": np.sqrt(np.mean(errors**2)), "seconds": time.perf_counter() - start}
    return Outcome({n: (float(v),) for n, v in (entries | {"sites": len(train)}).items()})


def _measure(cell: Cell) -> Outcome:
    """A line of Tables 2 and 3. The seconds are those of the whole fit."""
    if cell.column == _FRK:
        return _fixed_rank(cell)
    train, test, keywords = _with_basis_as_trend(cell)
    start = time.perf_counter()
    fitted = fit(train, progress=False, **keywords)
    seconds, scores = time.perf_counter() - start, fitted.score(test)
    entries = {"RMSPE": scores["rmse"], "CRPS": scores["crps"], "coverage": scores["coverage"]}
    entries |= {"seconds": seconds, "sites": len(train)}
    arrays = common.mapped(fitted, test)
    if keywords.get("sampler") == "collapsed":
        model = fitted.problem.covariance
        assert isinstance(model, SpectralModel)
        sampler = collapsed_sampler(fitted.problem.options)
        entries["iterations"] = sampler.warmup + fitted.diagnostics["draws"]
        entries["frequencies"] = sampler.n_frequencies
        eta = np.asarray(model.lengths(fitted.result.values))
        arrays["eta"] = np.atleast_2d(np.cov(np.concatenate(eta)[:, 0].T))
    return Outcome(
        {name: (float(value),) for name, value in entries.items()},
        arrays,
        fitted.result.warnings,
        {"model": fitted.describe()},
    )


def _figures(outcomes: Mapping[str, Outcome]) -> dict[str, Figure]:
    """The maps of Figures 8 to 10, and the posterior covariance of η of Figure 11."""
    mapped = {column: each for column, each in outcomes.items() if each.arrays}
    figures = common.prediction_maps(mapped) if mapped else {}
    if shown := {c: each.arrays["eta"] for c, each in mapped.items() if "eta" in each.arrays}:
        figures["figure11"], axes = panel_grid(len(shown), 3)
        for axis, (column, matrix) in zip(axes, shown.items(), strict=True):
            image = axis.imshow(matrix, cmap="RdBu_r", vmin=-matrix.max(), vmax=matrix.max())
            axis.figure.colorbar(image, ax=axis)
            axis.set_title(f"{column}: covariance of η")
    return figures


STUDY = Study(
    "After Yang and Bradley, Tables 2 and 3, which are for TOMS ozone. Unless a TOMS file is "
    "given, ours are for AIRS CO₂, and the errors are not comparable",
    _measure,
    _check,
    _figures,
    lambda: _PUBLISHED,
    models_as_rows=True,
)
