"""The varying coefficients of Banerjee et al. (2008), section 5.2, on canopy heights."""

from collections.abc import Mapping
from time import perf_counter

import numpy as np
from matplotlib.figure import Figure
from scipy import optimize, special

from bigspatial_jax.api.fit import Fit
from bigspatial_jax.base.errors import InputError
from bigspatial_jax.harness.study import Cell, Outcome, Study
from bigspatial_jax.plots.maps import point_maps
from bigspatial_jax.posterior.result import reported

from . import banerjee_published as tables
from . import common

_MAPPED_SITES, _PARAMETER_DRAWS = 4000, 8


def effective_range(smoothness: float) -> float:
    """In ranges: where the Matérn correlation falls to 0.05."""

    def excess(x: float) -> float:
        scale = 2 ** (1 - smoothness) / special.gamma(smoothness)
        return scale * x**smoothness * special.kv(smoothness, x) - 0.05

    return optimize.brentq(excess, 1e-9, 50) / np.sqrt(2 * smoothness)


def _in_papers_terms(fitted: Fit) -> dict[str, np.ndarray]:
    draws = {
        name: np.concatenate(v)
        for name, v in reported(fitted.problem, fitted.result.values).items()
    }
    q, ranges = draws["variance"].shape[1], draws["range"]
    smoothness = draws.get("smoothness", fitted.problem.options.matern_smoothness()) + 0 * ranges
    rows = {f"β{j}": each for j, each in enumerate(np.concatenate(fitted.result.coefficients).T)}
    rows |= {f"Γ{j}{j}": draws["variance"][:, j] for j in range(q)}
    pairs = zip(*np.triu_indices(q, 1), draws["correlation"].T, strict=True)
    rows |= {f"correlation {j},{i}": each for i, j, each in pairs} | {"τ²": draws["nugget"]}
    for name, values in {
        "φ": np.sqrt(2 * smoothness) / ranges / 1000,
        "ν": smoothness,
        "effective range ": np.vectorize(effective_range)(smoothness) * ranges,
    }.items():
        rows |= {f"{name}{j}": values[:, j] for j in range(q)}
    return rows


def check(cell: Cell) -> None:
    """The table's rows are those of varying coefficients."""
    if not cell.config.covariance.varying_coefficients:
        raise InputError("banerjee_table5 needs covariance.varying_coefficients.")
    common.check_fit(cell)


def measure(cell: Cell) -> Outcome:
    """One column of Table 5: posterior medians and intervals, with the time and held-out scores."""
    start = perf_counter()
    fitted, test = common.fit_cell(cell)
    minutes = (perf_counter() - start) / 60
    rows = {n: common.median_and_interval(v) for n, v in _in_papers_terms(fitted).items()}
    scores = fitted.score(test, parameter_draws=_PARAMETER_DRAWS)
    more = {"minutes": minutes, "CRPS": scores["crps"], "coverage %": 100 * scores["coverage"]}
    coords = list(fitted.problem.options.coords)
    sites = common.load(cell.config.data, cell.data_seed)[0][coords]
    sites = sites.iloc[:: 1 + len(sites) // _MAPPED_SITES].astype(float)
    surfaces = fitted.local_parameters(sites, parameter_draws=_PARAMETER_DRAWS)
    shown = [
        name for name in surfaces.columns[len(coords) :] if not name.endswith(("_lower", "_upper"))
    ]
    arrays = {"sites": sites.to_numpy()} | {name: surfaces[name].to_numpy() for name in shown}
    return common.outcome(fitted, {**rows, **more}, arrays)


def _surfaces(outcomes: Mapping[str, Outcome]) -> dict[str, Figure]:
    """Figure 6, for each column."""
    figures = {}
    for column, each in outcomes.items():
        x, y = each.arrays["sites"][:, 0], each.arrays["sites"][:, -1]
        panels = {name: (x, y, values) for name, values in each.arrays.items() if name != "sites"}
        figures[f"surfaces_{column}"] = point_maps(panels, columns=2)
    return figures


STUDY = Study(
    "After Banerjee et al. (2008), Table 5, which is for forest biomass and has two covariates. "
    "Ours is for canopy height and has one, so the values are not comparable",
    measure,
    check,
    _surfaces,
    lambda: tables.TABLE_5,
)
