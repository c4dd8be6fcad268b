"""The predictive-process study of Banerjee, Gelfand, Finley and Sang (2008), sections 2 and 5.1."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bigspatial_jax.api.fit import Fit
from bigspatial_jax.approximation.process import SplitProcess
from bigspatial_jax.base.errors import InputError
from bigspatial_jax.covariance.stationary import Matern
from bigspatial_jax.geometry.knots import place_knots
from bigspatial_jax.harness.study import Cell, Outcome, Published, Study
from bigspatial_jax.posterior.result import traces

from . import banerjee_data as data
from . import banerjee_figures as figures
from . import banerjee_published as tables
from . import common

_SQUARE, _PLOTTED_PAIRS = 10.0, 2000


def _parent_and_knots(cell: Cell) -> tuple[Matern, np.ndarray]:
    covariance, approximation = cell.config.covariance, cell.config.approximation
    try:
        parent = Matern(1.0, float(covariance.fix["range"]), float(str(covariance.smoothness)))
    except (KeyError, ValueError):
        raise InputError(
            "covariance.fix.range and covariance.smoothness must be positive numbers."
        ) from None
    corners = np.array([[0.0, 0.0], [_SQUARE, _SQUARE]])
    design = approximation.knot_design or "lattice"
    return parent, place_knots(corners, approximation.knots or 0, design)


def compare_covariances(cell: Cell) -> Outcome:
    """Section 2.4: the predictive process's covariance against its parent's, on a square."""
    parent, knots = _parent_and_knots(cell)
    rng = np.random.default_rng(cell.data_seed)
    sites = rng.uniform(0, _SQUARE, (cell.config.data.sites or 200, 2))
    basis = np.asarray(SplitProcess(parent, knots).at(sites)[1])
    predictive, exact = basis @ basis.T, np.asarray(parent.matrix(sites))
    first, second = np.triu_indices(len(sites), 1)
    distance = np.linalg.norm(sites[first] - sites[second], axis=1)
    error = (predictive - exact)[first, second]
    entries = {
        "variance kept": np.diag(predictive).mean(),
        "RMS error, distance < 1": np.sqrt(np.mean(error[distance < 1] ** 2)),
        "RMS error, distance ≥ 1": np.sqrt(np.mean(error[distance >= 1] ** 2)),
    }
    shown = rng.permutation(len(distance))[:_PLOTTED_PAIRS]
    shown = shown[np.argsort(distance[shown])]
    pairs = first[shown], second[shown]
    arrays = {"distance": distance[shown], "parent": exact[pairs], "predictive": predictive[pairs]}
    return Outcome({name: (float(value),) for name, value in entries.items()}, arrays)


def _row_names(region: int | None) -> list[str]:
    if region is None:
        return ["β", "ψ", "λ1", "λ2"]
    return [f"β{region}", f"θ{region}", f"λ{region},1", f"λ{region},2"]


def _in_papers_terms(fitted: Fit) -> dict[str, np.ndarray]:
    """Draws under the paper's names. A changed model shows those of them that it still has."""
    draws = traces(fitted.problem, fitted.result.values, fitted.result.coefficients)
    rows = {}
    for region in (1, 2, 3) if fitted.problem.options.regions else (None,):
        suffix = f"[{region}]" if region else ""
        beta, *others = _row_names(region)
        rows[beta] = draws["intercept"] + draws.get(f"beta[region={region}]", 0.0)
        for row, name in zip(others, ("angle", "range_1", "range_2"), strict=True):
            if name + suffix in draws:
                rows[row] = draws[name + suffix] * (
                    1.0 if name == "angle" else data.LAMBDA_PER_RANGE
                )
    shared = {"ν": "smoothness", "σ²": "variance", "τ²": "nugget"}
    return rows | {row: draws[name] for row, name in shared.items() if name in draws}


def fit_simulation(cell: Cell) -> Outcome:
    """One column of Tables 1 to 4: posterior medians and intervals, and held-out coverage."""
    fitted, test = common.fit_cell(cell)
    entries = {
        row: common.median_and_interval(draws) for row, draws in _in_papers_terms(fitted).items()
    }
    scores = fitted.score(test, parameter_draws=16)
    held_out = {"coverage %": 100 * scores["coverage"], "CRPS": scores["crps"]}

    problem = fitted.problem
    x, y = (axis.ravel() for axis in np.mgrid[5 : data.SIDE : 10, 5 : data.SIDE : 10])
    grid = pd.DataFrame({"x": x, "y": y, "region": data.region_of(x, y)})
    beta = fitted.result.coefficients.mean(axis=(0, 1))
    mean = fitted.predict(grid, latent=True, parameter_draws=1)["mean"]
    arrays = {
        "surface": np.c_[x, y, mean - problem.design.rows(grid).covariates @ beta],
        "data": np.c_[problem.data.rows.positions, problem.data.residual()],
        "knots": np.asarray(fitted.plan.knots)[:, :2],
    }
    return common.outcome(fitted, {**entries, **held_out}, arrays)


def _table_figures(published: Published, outcomes: Mapping[str, Outcome]) -> dict[str, Figure]:
    return {"nugget": figures.nuggets(outcomes, published), "surfaces": figures.surfaces(outcomes)}


def _table(title: str, published: Published, regions: np.ndarray) -> Study:
    truth = {"ν": data.SMOOTHNESS, "σ²": data.VARIANCE, "τ²": data.NUGGET, "coverage %": 95.0}
    for number, values in enumerate(regions, start=1):
        truth |= dict(zip(_row_names(number if len(regions) > 1 else None), values, strict=True))
    draw = partial(_table_figures, published)
    title = f"Banerjee et al. (2008), {title}"
    return Study(title, fit_simulation, common.check_fit, draw, lambda: published, truth)


STUDIES = {
    "banerjee_covariance": Study(
        "Banerjee et al. (2008), Figures 1 and 2: the predictive process against its parent",
        compare_covariances,
        _parent_and_knots,
        figures.covariances,
        models_as_rows=True,
    ),
    "banerjee_table1": _table("Table 1: a lattice of knots", tables.TABLE_1, data.STATIONARY),
    "banerjee_table2": _table("Table 2: lattice plus close pairs", tables.TABLE_2, data.STATIONARY),
    "banerjee_table3": _table("Table 3: lattice plus infill", tables.TABLE_3, data.STATIONARY),
    "banerjee_table4": _table("Table 4: three regions", tables.TABLE_4, data.REGIONS),
}
