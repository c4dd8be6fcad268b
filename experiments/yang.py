"""Spectral simulation and dimension expansion: the studies of Yang and Bradley."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bigspatial_jax.api.fit import Fit
from bigspatial_jax.api.runs import fit
from bigspatial_jax.harness.study import Cell, Estimate, Outcome, Study
from bigspatial_jax.models.spectral.covariance import SpectralModel
from bigspatial_jax.plots.maps import panel_grid, point_maps

from . import common
from . import yang_data as data

_GROUPS = ("all", "observed", "held out")
_SNRS, _MISSING = (2, 3, 5, 10), (0.05, 0.1, 0.2)
# The paper does not say what share of Table 1's sites are missing.
_TABLE_1 = (1, 5, 0.05)
# Columns of these names are told each replicate's true noise variance, or have the paper's prior.
_KNOWN_NOISE, _HALF_T = "collapsed_known_noise", "collapsed_half_t"
_ESD = {"RMSPE, all": Estimate(1.94), "σ²ε": Estimate(5.79, 2.68, 9.96)}
_PUBLISHED_1 = {
    **dict.fromkeys(("collapsed", _HALF_T), _ESD),
    _KNOWN_NOISE: {"RMSPE, all": _ESD["RMSPE, all"]},
    "vecchia": {"RMSPE, all": Estimate(3.05)},
    "NNGP": {"RMSPE, all": Estimate(3.24)},
}


def _fit_line(cell: Cell, *setting: Any) -> tuple[Fit, pd.DataFrame, list[float]]:
    """The fit, its predictions of the signal, and their RMSPE in each of `_GROUPS`."""
    frame = data.simulate_case(*setting, cell.data_seed)  # type: ignore[call-arg]
    seen, keywords = frame[frame["seen"]], common.keywords(cell)
    if cell.column == _KNOWN_NOISE:
        keywords["fix"] = {"nugget": float(frame["noise"].iloc[0])} | keywords["fix"]
    if cell.column == _HALF_T:
        keywords["priors"] = {"nugget": data.half_t_variance(seen["z"].std())} | keywords["priors"]
    fitted = fit(seen, progress=False, **keywords)
    found = fitted.predict(frame, latent=True, parameter_draws=16)
    squares = (found["mean"] - found["truth"]) ** 2
    parts = (squares, squares[found["seen"]], squares[~found["seen"]])
    return fitted, found, [float(np.sqrt(part.mean())) for part in parts]


def _check_line(cell: Cell) -> None:
    common.pose(cell, data.simulate_case(*_TABLE_1, cell.data_seed))


def _table_1(cell: Cell) -> Outcome:
    fitted, found, errors = _fit_line(cell, *_TABLE_1)
    entries: dict[str, Any] = {f"RMSPE, {g}": e for g, e in zip(_GROUPS, errors, strict=True)}
    entries["σ²ε"] = fitted.summary().loc["nugget", ["mean", "lower", "upper"]].to_numpy()
    entries["true σ²ε"] = found["noise"].iloc[0]
    return common.outcome(
        fitted, entries, {n: found[n].to_numpy() for n in ("truth", "mean", "seen")}
    )


def _against_truth(outcomes: Mapping[str, Outcome]) -> dict[str, Figure]:
    figure, axes = panel_grid(len(outcomes), 3)
    for axis, (column, each) in zip(axes, outcomes.items(), strict=True):
        truth, mean, seen = (each.arrays[name] for name in ("truth", "mean", "seen"))
        axis.plot(truth[seen], mean[seen], ".", markersize=2, label="observed")
        axis.plot(truth[~seen], mean[~seen], ".", label="held out")
        axis.set(title=column, xlabel="signal", ylabel="prediction")
    axes[0].legend()
    return {"predictions": figure}


def _cases(cell: Cell) -> Outcome:
    """One method in Figures 2 to 6. The quick profile takes one noise level and missing rate."""
    levels = ((5,), (0.1,)) if cell.config.profile == "quick" else (_SNRS, _MISSING)
    settings = list(itertools.product(data.CASES, *levels))
    runs = [_fit_line(cell, *setting) for setting in settings]
    errors, cases = np.array([run[2] for run in runs]), np.array(settings)[:, 0]
    entries: dict[str, tuple[float, ...]] = {
        f"case {case}, {group}": (float(value),)
        for case in data.CASES
        for group, value in zip(_GROUPS, errors[cases == case].mean(axis=0), strict=True)
    }
    for (case, snr, missing), values in zip(settings, errors, strict=True):
        for group, value in zip(_GROUPS, values, strict=True):
            entries[f"case {case}, SNR {snr}, {missing:.0%} missing, {group}"] = (float(value),)
    warned = [run[0].result.warnings[0] for run in runs if run[0].result.warnings]
    warnings = [f"in {len(warned)} of {len(runs)} fits; the first: {text}" for text in warned[:1]]
    return Outcome(entries, {"settings": np.array(settings), "errors": errors}, tuple(warnings))


def _by_noise(outcomes: Mapping[str, Outcome]) -> dict[str, Figure]:
    figure, axes = panel_grid(3 * len(data.CASES), len(data.CASES), (2.8, 2.2))
    for axis, (g, case) in zip(axes, itertools.product(range(3), data.CASES), strict=True):
        for k, (column, each) in enumerate(outcomes.items()):
            mine = each.arrays["settings"][:, 0] == case
            snr, errors = each.arrays["settings"][mine, 1], each.arrays["errors"][mine, g]
            axis.semilogx(snr * 1.05 ** (k - 1), errors, ".", label=column)
        axis.set(title=f"case {case}, {_GROUPS[g]}", xlabel="SNR")
        axis.set_xticks(_SNRS, list(map(str, _SNRS)))
        axis.minorticks_off()
    axes[0].legend(fontsize="small")
    return {"figure1": _examples(), "figures2to6": figure}


def _examples() -> Figure:
    figure, axes = panel_grid(len(data.CASES), 1, (8.0, 1.5))
    for axis, case in zip(axes, data.CASES, strict=True):
        frame = data.simulate_case(case, *_TABLE_1[1:], seed=0)
        axis.plot(frame["s"], frame["z"], linewidth=0.4)
        axis.set_ylabel(f"case {case}")
    return figure


def _expansion(cell: Cell) -> Outcome:
    """Held-out scores on data with a known expansion, and the dimension that was learned."""
    fitted, test = common.fit_cell(cell)
    entries: dict[str, Any] = dict(fitted.score(test))
    arrays = {}
    if isinstance(fitted.problem.covariance, SpectralModel):
        summary = fitted.summary().loc["nonstationarity", ["mean", "lower", "upper"]]
        entries["nonstationarity"] = summary.to_numpy()
    if "nonstationarity" in entries and cell.config.data.source == "yang_hills":
        local, truth = fitted.local_parameters(test), data.hills()
        x, y = sites = local[["x", "y"]].to_numpy().T
        extra = np.asarray(truth.basis.matrix(sites.T))
        arrays = {
            "x": x,
            "y": y,
            "learned": local["dimension_1"].to_numpy(),
            "true": extra @ np.asarray(truth.weights[0]),
        }
    return common.outcome(fitted, entries, arrays)


def _dimensions(outcomes: Mapping[str, Outcome]) -> dict[str, Figure]:
    panels = {}
    for column, each in outcomes.items():
        for title, name in (("the true extra dimension", "true"), (column, "learned")):
            if each.arrays:
                panels[title] = each.arrays["x"], each.arrays["y"], each.arrays[name]
    return {"dimensions": point_maps(panels, 3)} if panels else {}


STUDIES = {
    "yang_table1": Study(
        "Yang and Bradley, Table 1: case 1 at a signal-to-noise ratio of 5. "
        f"The row {_KNOWN_NOISE} uses knowledge of the truth",
        _table_1,
        _check_line,
        _against_truth,
        lambda: _PUBLISHED_1,
        models_as_rows=True,
    ),
    "yang_cases": Study(
        "Yang and Bradley, Figures 2 to 6: RMSPE against the signal", _cases, _check_line, _by_noise
    ),
    "yang_expansion": Study(
        "After Yang and Bradley: data with a known expansion",
        _expansion,
        common.check_fit,
        _dimensions,
        models_as_rows=True,
        contrasts={f"spectral − {c}": (("spectral",), (c,)) for c in ("stationary", "collapsed")},
    ),
}
