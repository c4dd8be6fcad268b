"""Tables and maps of what a fit says about each place: local parameters, and where knots go."""

import re
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.spatial import KDTree

from bigspatial_jax.errors import InputError
from bigspatial_jax.evaluation.diagnostics import INTERVAL
from bigspatial_jax.geometry.sphere import east_and_north
from bigspatial_jax.io.columns import numbered
from bigspatial_jax.models.covariance_model import wrap_axes
from bigspatial_jax.models.draws import Draws
from bigspatial_jax.models.local import local_parameters
from bigspatial_jax.models.parameters import Values
from bigspatial_jax.runtime import numerics
from bigspatial_jax.workflow import grids, partitions
from bigspatial_jax.workflow.predictor import Choice, Predictor, tabulated
from bigspatial_jax.workflow.problem import Problem
from bigspatial_jax.workflow.treed import charted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KNOT_INTENSITY = "knot_intensity"

_ORDER = ("variance", "range", "anisotropy", "angle", "smoothness", "nugget")
_BATCH, _MOST_DRAWN, _MOST_KNOTS = 16_384, 20_000, 20_000
# The radius within which knots are counted, as a share of the domain's diameter.
_RADIUS = 0.04
_LOCAL_DRAWS = 200


def _in_order(names: Collection[str]) -> list[str]:
    extra = [
        name for name in names if re.fullmatch(r"dimension_\d+|intercept(_sd)?|.*](_sd)?", name)
    ]
    return [name for name in (*_ORDER, *extra) if name in names]


def local_sites(problem: Problem, frame: pd.DataFrame) -> Float[np.ndarray, "n e"]:
    """As much of each row as `local_columns` reads."""
    design, frame = problem.design, numbered(frame)
    return design.positions(frame) if design.varying_coefficients else design.sites(frame)


def local_columns(
    predictor: Predictor, sites: Float[np.ndarray, "n e"], parameter_draws: int | None = None
) -> pd.DataFrame:
    """The varying coefficients, if there are any, or else the covariance's parameters."""
    if predictor.problem.design.varying_coefficients:
        return coefficient_table(predictor, sites, parameter_draws)
    with numerics():
        choice = Choice(_LOCAL_DRAWS if parameter_draws is None else parameter_draws)
        parameters = predictor.parameters(choice)
        return local_table(predictor.problem, predictor.result.values, parameters, sites)


def local_table(
    problem: Problem, draws: Draws, parameters: Sequence[Values], sites: Float[np.ndarray, "n e"]
) -> pd.DataFrame:
    """The median and 95% interval of each local parameter, and where knots and splits fall."""
    parameters = problem.covariance.aligned(parameters)
    batches = np.array_split(sites, -(-len(sites) // _BATCH))
    table = pd.concat([_quantiles(problem, parameters, b) for b in batches], ignore_index=True)
    if problem.knot_prior is not None:
        table[KNOT_INTENSITY] = _knot_intensity(problem, draws, sites)
    if problem.options.random_tree:
        model = partitions.treed(problem, "A boundary")
        points = charted(model.chart, sites)
        table[partitions.BOUNDARY_CHANCE] = partitions.boundary_chance(model, draws, points)
    return table


def _quantiles(problem: Problem, parameters: Sequence[Values], sites: np.ndarray) -> pd.DataFrame:
    frames = east_and_north(sites[:, :3]) if problem.options.lonlat else None
    local = local_parameters(problem.covariance, parameters, sites, frames)
    if "anisotropy" in local and np.allclose(local["anisotropy"], 1.0):
        local = {name: v for name, v in local.items() if name not in ("anisotropy", "angle")}
    table: dict[str, np.ndarray] = {}
    for name in _in_order(local):
        values = wrap_axes(local[name][None])[0] if name == "angle" else local[name]
        names = (name, f"{name}_lower", f"{name}_upper")
        table |= dict(zip(names, np.quantile(values, [0.5, *INTERVAL], axis=0), strict=True))
    return pd.DataFrame(table)


def coefficient_table(
    predictor: Predictor, sites: Float[np.ndarray, "n e"], parameter_draws: int | None
) -> pd.DataFrame:
    """The mean, sd and 95% interval of the intercept and of each varying coefficient."""
    design, dimension = predictor.problem.design, predictor.problem.data.rows.positions.shape[1]
    table: dict[str, np.ndarray] = {}
    for number, name in enumerate(["intercept", *(f"beta[{t}]" for t in design.coefficient_terms)]):
        new = design.coefficient_rows(sites[:, :dimension], number)
        batches = predictor.mixtures(new, True, Choice(parameter_draws))
        found = tabulated(batches, len(sites), INTERVAL)
        table |= dict(
            zip((name + end for end in ("", "_sd", "_lower", "_upper")), found, strict=True)
        )
    return pd.DataFrame(table)


def _knot_intensity(problem: Problem, draws: Draws, sites: np.ndarray) -> Float[np.ndarray, " n"]:
    """Expected knots for each unit of length, area or volume, by counting those nearby."""
    assert problem.knot_prior is not None
    counts, unit = draws["n_knots"].ravel(), draws["knots"].reshape(-1, *draws["knots"].shape[2:])
    stride = 1 + counts.sum() // _MOST_KNOTS
    counts, unit = counts[::stride], unit[::stride]
    knots = np.asarray(
        problem.knot_prior.positions(unit[np.arange(unit.shape[1]) < counts[:, None]])
    )
    radius = _RADIUS * problem.data.scales().diameter
    near = KDTree(knots).query_ball_point(sites[:, : knots.shape[1]], radius, return_length=True)
    # A cap of chordal radius r on a sphere has the area of a disc.
    ball = (2 * radius, np.pi * radius**2, 4 / 3 * np.pi * radius**3)[unit.shape[2] - 1]
    return near / (len(counts) * ball)


def shown_sites(problem: Problem) -> Float[np.ndarray, "n e"]:
    """As many of the training sites as a figure can show."""
    sites = problem.data.distinct_sites()[0]
    return sites[np.sort(np.random.default_rng(0).permutation(len(sites))[:_MOST_DRAWN])]


def local_maps(problem: Problem, sites: Float[np.ndarray, "n e"], table: pd.DataFrame) -> "Figure":
    """A panel for each column of `local_table` that differs between the sites."""
    from bigspatial_jax.evaluation import plots

    names = [
        name
        for name in (*_in_order(list(table)), KNOT_INTENSITY, partitions.BOUNDARY_CHANCE)
        if name in table and np.ptp(table[name]) > 1e-9 * table[name].abs().max()
    ]
    if not names:
        raise InputError(
            "Nothing in this model differs between the sites, so there is nothing to map. "
            "Fit with model varying, treed or spectral, regions, random knots or varying "
            "coefficients."
        )
    coords = problem.options.coords
    if len(coords) == 1:
        parts = {
            name: table.filter([name, f"{name}_lower", f"{name}_upper"]).to_numpy().T
            for name in names
        }
        return plots.profiles(sites[:, 0], parts, coords[0])
    x, y = grids.coordinates(problem.design, sites[:, : 2 + problem.options.lonlat]).T
    return plots.parameter_maps(x, y, {name: table[name].to_numpy() for name in names}, coords[:2])
