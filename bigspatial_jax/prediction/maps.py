"""Tables and maps of what a fit says about each place: local parameters, and where knots go."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.spatial import KDTree

from bigspatial_jax.base import Ability, InputError
from bigspatial_jax.geometry.sphere import east_and_north
from bigspatial_jax.inference.diagnostics import INTERVAL
from bigspatial_jax.io.columns import numbered
from bigspatial_jax.io.earth import systems
from bigspatial_jax.posterior import Draws, Problem, Values, wrap_axes
from bigspatial_jax.posterior.local import local_parameters
from bigspatial_jax.prediction import grids
from bigspatial_jax.prediction.predictor import Choice, Predictor, tabulated
from bigspatial_jax.runtime.devices import numerics

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KNOT_INTENSITY = "knot_intensity"

_ORDER = ("variance", "range", "anisotropy", "angle", "smoothness", "nugget")
_BATCH, _MOST_DRAWN, _MOST_KNOTS = 16_384, 20_000, 20_000
# The radius within which knots are counted, as a share of the domain's diameter.
_RADIUS = 0.04
_LOCAL_DRAWS = 200


def _in_order(names: Collection[str]) -> list[str]:
    names = [name for name in names if not name.endswith(("_lower", "_upper"))]
    return [*(name for name in _ORDER if name in names), *(n for n in names if n not in _ORDER)]


def local_sites(problem: Problem, frame: pd.DataFrame) -> Float[np.ndarray, "n e"]:
    """As much of each row as `local_columns` reads."""
    frame = systems.shifted(numbered(frame), problem.design.coords, problem.crs)
    return problem.design.sites(frame, None)


def local_columns(
    predictor: Predictor, sites: Float[np.ndarray, "n e"], parameter_draws: int | None = None
) -> pd.DataFrame:
    """Any surfaces of coefficients; and without them, or if it varies, the covariance."""
    problem, table = predictor.problem, coefficient_table(predictor, sites, parameter_draws)
    if not table.empty and not problem.options.lacking(Ability.STATIONARY):
        return table
    with numerics():
        choice = Choice(_LOCAL_DRAWS if parameter_draws is None else parameter_draws)
        local = local_table(problem, predictor.result.values, predictor.parameters(choice), sites)
    return local if table.empty else table.join(local)


def local_table(
    problem: Problem, draws: Draws, parameters: Sequence[Values], sites: Float[np.ndarray, "n e"]
) -> pd.DataFrame:
    """The median and 95% interval of each local parameter, and where knots and splits fall."""
    parameters = problem.covariance.aligned(parameters)
    batches = np.array_split(problem.covariance.read(sites), -(-len(sites) // _BATCH))
    table = pd.concat([_quantiles(problem, parameters, b) for b in batches], ignore_index=True)
    if problem.knot_prior is not None:
        table[KNOT_INTENSITY] = _knot_intensity(problem, draws, sites)
    for model in problem.options.models():
        table = table.assign(**model.local_columns(problem, draws, sites))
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
    """The mean, sd and 95% interval of each of the models' latent surfaces."""
    surfaces = [
        model.surfaces(predictor.problem, sites) for model in predictor.problem.options.models()
    ]
    table: dict[str, np.ndarray] = {}
    for name, new in (item for each in surfaces for item in each.items()):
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
    from bigspatial_jax.plots.maps import parameter_maps, profiles

    names = [n for n in _in_order(list(table)) if np.ptp(table[n]) > 1e-9 * table[n].abs().max()]
    if not names:
        raise InputError(
            "Nothing in this model differs between the sites, so there is nothing to map. "
            "Fit with model varying, treed or spectral, regions, random knots or varying "
            "coefficients."
        )
    coords = problem.options.coords
    if len(coords) == 1:
        parts = {n: table.filter([n, f"{n}_lower", f"{n}_upper"]).to_numpy().T for n in names}
        return profiles(sites[:, 0], parts, coords[0])
    x, y = grids.coordinates(problem.design, sites[:, : 2 + problem.options.lonlat]).T
    return parameter_maps(x, y, {name: table[name].to_numpy() for name in names}, coords[:2])
