"""Random knots and a varying covariance: the studies of Katzfuss (2013), section 4."""

from collections.abc import Mapping
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bigspatial_jax.api.fit import Fit
from bigspatial_jax.base.errors import InputError
from bigspatial_jax.families.gaussian import transformed
from bigspatial_jax.harness.study import Cell, Outcome, Study
from bigspatial_jax.io import columns
from bigspatial_jax.plots.maps import panel_grid
from bigspatial_jax.prediction.maps import KNOT_INTENSITY
from bigspatial_jax.prediction.scores import interval_score

from . import common
from . import katzfuss_data as data
from .katzfuss_published import COLUMNS, SCORES, TABLES

# A column of this name is not fitted: it is kriged with the covariance that made the data.
_TRUE_MODEL = "true_model"
_SHOWN = ("s", "truth", "z", "mean", "lower", "upper")
_NPC, _SPC = tuple(COLUMNS[:6:2]), tuple(COLUMNS[1:6:2])
_CONTRASTS = {
    "random − fixed": (tuple(COLUMNS[:2]), tuple(COLUMNS[2:6])),
    "NPC − SPC": (_NPC, _SPC),
    "blocks − taper": (("fixed14_npc_blocks",), ("fixed14_npc",)),
    "neighbors − taper": (("fixed14_npc_neighbors",), ("fixed14_npc",)),
}


def _knots(fitted: Fit) -> dict[str, float]:
    count = np.mean(fitted.result.values.get("n_knots", len(fitted.plan.knots)))
    return {"knots": float(count)} if count else {}


def _scores(study: int, found: pd.DataFrame) -> dict[str, tuple[float, ...]]:
    lower, upper, truth = found[["lower", "upper", "truth"]].to_numpy().T
    groups = [found["group"].isin(names) for names in (data.GROUPS, *zip(data.GROUPS))]
    losses = ((found["mean"] - truth) ** 2, interval_score(lower, upper, truth))
    # The paper's first table appears to be in hundredths.
    unit = 100 if study == 1 else 1
    means = [(unit * float(loss[group].mean()),) for loss in losses for group in groups]
    return dict(zip(SCORES, means, strict=True))


def _check_simulation(study: int, cell: Cell) -> None:
    if cell.column != _TRUE_MODEL:
        frame = data.simulate(study, cell.data_seed)
        common.pose(cell, frame[frame["group"] == "OBS"])
    elif study == 1:
        raise InputError("Study 1 is of a fixed function, so it has no true model.")


def _fit_simulation(study: int, cell: Cell) -> Outcome:
    """One column of Tables 2 to 4: the scores against the noise-free process."""
    frame = data.simulate(study, cell.data_seed)
    if cell.column == _TRUE_MODEL:
        return Outcome(_scores(study, data.krige_with_the_truth(study, frame)))
    seen = frame["group"] == "OBS"
    start = perf_counter()
    fitted = common.fit_rows(cell, frame[seen])
    seconds = {"seconds": perf_counter() - start}
    found = fitted.predict(frame.assign(z=frame["z"].where(seen)), latent=True)
    arrays = {name: found[name].to_numpy() for name in _SHOWN}
    if fitted.problem.knot_prior is not None and not cell.replicate:
        arrays[KNOT_INTENSITY] = fitted.local_parameters(frame)[KNOT_INTENSITY].to_numpy()
    return common.outcome(fitted, {**_scores(study, found), **_knots(fitted), **seconds}, arrays)


def _curves(outcomes: Mapping[str, Outcome]) -> dict[str, Figure]:
    """Figure 1 for each column: the truth, the data, the posterior, and where the knots go."""
    drawn = {column: each.arrays for column, each in outcomes.items() if each.arrays}
    if not drawn:
        return {}
    figure, axes = panel_grid(len(drawn), 2, (6.0, 2.4))
    for axis, (column, arrays) in zip(axes, drawn.items(), strict=True):
        s, truth, z, mean, lower, upper = (arrays[name] for name in _SHOWN)
        axis.fill_between(s, lower, upper, alpha=0.3, linewidth=0)
        axis.plot(s, mean, label="posterior")
        axis.plot(s, truth, "k", linewidth=0.7, label="truth")
        axis.plot(s, z, "k.", markersize=1.5)
        axis.set_title(column)
        if KNOT_INTENSITY in arrays:
            below = axis.twinx()
            below.fill_between(s, arrays[KNOT_INTENSITY], color="C1", alpha=0.6, linewidth=0)
            below.set_ylim(0, 5 * arrays[KNOT_INTENSITY].max() or 1)
            below.set_ylabel("knot intensity", color="C1")
    axes[0].legend(loc="upper right", fontsize="small")
    return {"curves": figure}


def _fit_soil(cell: Cell) -> Outcome:
    """Section 4.2: the logarithm of the readings, predicted in a region that is held out."""
    roles = cell.config.data
    train, test = (_logged(rows, roles.response) for rows in common.load(roles, cell.data_seed))
    fitted = common.fit_rows(cell, train)
    scores = fitted.score(test, parameter_draws=32)
    entries: dict[str, Any] = {"MSPE": scores["rmse"] ** 2, "IS": scores["interval_score"]}
    entries |= {"CRPS": scores["crps"], "coverage": scores["coverage"]} | _knots(fitted)
    return common.outcome(fitted, entries, common.mapped(fitted, pd.concat([train, test])))


def _logged(rows: pd.DataFrame, response: str) -> pd.DataFrame:
    series = columns.column(rows, response)
    values = columns.numbers(series, allow_missing=True)
    return rows.assign(**{response: transformed(series, values, "log")})


def _simulation(study: int, title: str) -> Study:
    return Study(
        f"Katzfuss (2013), Table {study + 1}: {title}",
        partial(_fit_simulation, study),
        partial(_check_simulation, study),
        _curves,
        lambda: TABLES[study],
        models_as_rows=True,
        contrasts=_CONTRASTS,
    )


STUDIES = {
    "katzfuss_sim1": _simulation(1, "a fixed function"),
    "katzfuss_sim2": _simulation(2, "a nonstationary Matérn"),
    "katzfuss_sim3": _simulation(3, "a stationary Matérn"),
    "katzfuss_soil": Study(
        "After Katzfuss (2013), section 4.2: Cleveland's soil data stand in for Nowley farm",
        _fit_soil,
        common.check_fit,
        common.prediction_maps,
        models_as_rows=True,
    ),
}
