"""Treed partitions: the simulations of Konomi, Sang and Mallick (2014), section 5."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bigspatial_jax.api.fit import Fit
from bigspatial_jax.harness.study import Cell, Outcome, Study
from bigspatial_jax.models.base import view
from bigspatial_jax.plots.maps import panel_grid, point_maps
from bigspatial_jax.posterior.result import reported

from . import common
from . import konomi_data as data
from . import konomi_published as published

_TRUTH = dict(
    zip(
        published.PARAMETERS,
        [
            *data.REGIONS[:, 0],
            *data.REGIONS[:, 1:].ravel(),
            *[data.VARIANCE] * 2,
            *[data.NUGGET] * 2,
        ],
        strict=True,
    )
)


def _mspe(fitted: Fit, test: pd.DataFrame, **how: Any) -> float:
    draws = None if how.get("map_tree") else 16
    return fitted.score(test, parameter_draws=draws, **how)["rmse"] ** 2


def _errors(fitted: Fit, test: pd.DataFrame) -> dict[str, float]:
    return {"MSPE": _mspe(fitted, test), published.APART: _mspe(fitted, test, separate_leaves=True)}


def _parameters(fitted: Fit) -> dict[str, float]:
    """Posterior means and sds in the paper's terms, for two fixed regions."""
    draws = reported(fitted.problem, fitted.result.values)
    if "range_1" not in draws or draws["range_1"].shape[2:] != (2,):
        return {}
    squares = np.stack([draws["range_1"], draws["range_2"]], axis=-1) ** 2
    parts = (np.radians(draws["angle"]), squares, draws["variance"], draws["nugget"])
    flat = np.hstack([part.reshape(draws["n_regions"].size, -1) for part in parts])
    entries: dict[str, float] = {}
    for name, values in zip(published.PARAMETERS, flat.T, strict=True):
        entries |= {name: values.mean()} | (
            {f"sd of {name}": values.std()} if len(flat) > 1 else {}
        )
    return entries


def _fixed(cell: Cell) -> Outcome:
    """A column of Table 1."""
    fitted, test = common.fit_cell(cell)
    x, y = fitted.problem.data.rows.positions.T[:2]
    arrays = {"x": x, "y": y, "z": fitted.problem.data.response}
    return common.outcome(fitted, _parameters(fitted) | _errors(fitted, test), arrays)


def _field(outcomes: Mapping[str, Outcome]) -> dict[str, Figure]:
    x, y, z = (next(iter(outcomes.values())).arrays[name] for name in "xyz")
    return {"figure1": point_maps({"the simulated data": (x, y, z)}, 1)}


def _predicting(cell: Cell) -> Outcome:
    """The entries of Table 2 that one fit gives."""
    fitted, test = common.fit_cell(cell)
    entries = _errors(fitted, test)
    if fitted.problem.options.random_tree:
        entries[published.BEST] = _mspe(fitted, test, map_tree=True)
    return common.outcome(fitted, entries, view(fitted.problem, fitted.result, "tree_arrays"))


def _trees(outcomes: Mapping[str, Outcome]) -> dict[str, Figure]:
    from bigspatial_jax.models.treed.figure import tree_figure

    return {f"trees_{column}": tree_figure(each.arrays) for column, each in outcomes.items()}


def _counting(cell: Cell) -> Outcome:
    """A panel of Figures 2 and 3, and where the trees of two regions split."""
    fitted, _ = common.fit_cell(cell)
    values = fitted.result.values
    counts = reported(fitted.problem, values)["n_regions"]
    entries: dict[str, Any] = {f"P({k})": np.mean(counts == k) for k in (1, 2, 3)}
    entries["P(more)"] = np.mean(counts > 3)
    entries["mode is 2"] = np.bincount(counts.ravel()).argmax() == 2
    if "tree_cut" in values and cell.config.data.source == "konomi_regions":
        cuts = values["tree_cut"][(counts == 2) & (values["tree_axis"][..., 1] == 1)][:, 1]
        if len(cuts):
            entries["split"] = common.median_and_interval(cuts)
            entries["error, %"] = 100 * abs(np.median(cuts) - data.SPLIT) / data.SIDE
    return common.outcome(fitted, entries, {"counts": counts})


def _histograms(outcomes: Mapping[str, Outcome]) -> dict[str, Figure]:
    from bigspatial_jax.models.treed.figure import count_bars

    figure, axes = panel_grid(len(outcomes), 4, (3.2, 2.4))
    for axis, (column, each) in zip(axes, outcomes.items(), strict=True):
        count_bars(axis, each.arrays["counts"], column)
        axis.set(ylim=(0, 1), xlabel="regions")
    return {"figures2and3": figure}


STUDIES = {
    "konomi_table1": Study(
        "Konomi et al. (2014), Table 1: two known regions",
        _fixed,
        common.check_fit,
        _field,
        lambda: published.TABLE_1,
        _TRUTH,
        contrasts={
            "separate − joint": (("separate_fsa",), ("joint_fsa",)),
            "FSA − full": (("joint_fsa",), ("full",)),
            "PP − FSA": (("separate_pp",), ("separate_fsa",)),
            "isotropic − anisotropic": (("isotropic",), ("separate_fsa",)),
        },
    ),
    "konomi_table2": Study(
        "Konomi et al. (2014), Table 2: prediction with an unknown partition",
        _predicting,
        common.check_fit,
        _trees,
        lambda: published.TABLE_2,
        models_as_rows=True,
        contrasts={
            f"{name} − correct": ((name,), ("full_correct",))
            for name in ("btgp", "fsa_wrong", "fsa_tree", "default")
        },
    ),
    "konomi_regions": Study(
        "Konomi et al. (2014), Figures 2 and 3: the number of regions",
        _counting,
        common.check_fit,
        _histograms,
        lambda: published.REGIONS,
        models_as_rows=True,
    ),
}
