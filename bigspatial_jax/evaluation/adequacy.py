"""Whether a fit's approximation is good enough, judged by a much closer one."""

import dataclasses
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from bigspatial_jax.api.fit import Fit, on_its_device
from bigspatial_jax.approximation.options import UNUSED_BY_APPROX
from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.base import Ability, InputError
from bigspatial_jax.data.observations import Rows
from bigspatial_jax.fitting.direct import at_mode
from bigspatial_jax.fitting.mode import find_mode
from bigspatial_jax.inference.laplace import AbstractGaussian
from bigspatial_jax.inference.target import Point
from bigspatial_jax.inference.whitened import place
from bigspatial_jax.posterior import Problem, axial_difference, free_traces, recover
from bigspatial_jax.prediction.predictor import Choice, Predictor, tabulated
from bigspatial_jax.runtime.devices import numerics

_MOST_EXACT, _LEAST_NEIGHBORS = 1500, 128
_DRAWS, _SITES = 400, 1000
# A parameter may move by so many posterior sds; a prediction by so many of its own.
_PARAMETER_SHIFT, _MEAN_SHIFT, _SD_CHANGE = 0.5, 0.1, 0.05


@on_its_device
def check_approximation(fitted: Fit) -> dict[str, Any]:
    """Find the mode again under a closer approximation, and see what moves.

    `parameter_shift` is the greatest, in posterior sds. `mean_shift` and `sd_change` are root mean
    squares over sites between the observations, in predictive sds. `verdict` says it in words.
    """
    problem, options = fitted.problem, fitted.problem.options
    if fitted.plan.exact:
        return {"good_enough": True, "verdict": "The fit is exact: there is no approximation."}
    if name := options.needing(Ability.CHAINS, Ability.KNOTS_ALONE) or options.lacking(
        Ability.GAUSSIAN
    ):
        raise InputError(
            f"This check is not offered for {name}. Compare settings by cross-validation instead."
        )
    with numerics():
        closer, metric = _closer(problem, fitted.plan), np.asarray(fitted.plan.metric)
        pairs = (problem, fitted.plan), (closer, closer.prepare(metric))
        modes = [(each, *find_mode(each, plan)) for each, plan in pairs]
        ours, theirs = (_traces(each, gaussian) for each, _, gaussian in modes)
        rows = _between(problem.data.rows)
        (mean, sd), (closer_mean, closer_sd) = (_predicted(*mode, rows) for mode in modes)
    shifts = {name: _shift(name, ours[name], theirs[name]) for name in ours if np.ptp(theirs[name])}
    worst = max(shifts, key=shifts.__getitem__, default=None)
    found: dict[str, Any] = {
        "approximation": fitted.plan.describe(),
        "compared_with": modes[1][1].describe(),
        "parameter": worst,
        "parameter_shift": shifts[worst] if worst else 0.0,
        "mean_shift": float(np.sqrt(np.mean(((mean - closer_mean) / closer_sd) ** 2))),
        "sd_change": float(np.sqrt(np.mean((sd / closer_sd - 1) ** 2))),
    }
    return found | _verdict(found, closer)


def _closer(problem: Problem, plan: Plan) -> Problem:
    settings: dict[str, Any] = dict.fromkeys(UNUSED_BY_APPROX["exact"]) | {"approx": "exact"}
    if len(plan.coords) > _MOST_EXACT:
        neighbors = max(_LEAST_NEIGHBORS, 2 * plan.neighbors)
        settings |= {"approx": "fsa", "block_size": neighbors // 2, "neighbors": neighbors}
    options = problem.options.replace(method="map", precision="float64", **settings)
    return dataclasses.replace(problem, options=options)


def _traces(problem: Problem, gaussian: AbstractGaussian) -> dict[str, np.ndarray]:
    """Draws of the Laplace approximation, from the same random numbers for any plan."""
    half = np.random.default_rng(0).standard_normal((_DRAWS // 2, problem.space.dimension))
    positions = np.array([place(gaussian, each) for each in np.r_[half, -half]])
    mode = gaussian.mode.take(None).take(np.zeros((1, _DRAWS), dtype=int))
    return free_traces(problem, *recover(problem, Point(positions[None], None, mode.extras)))


def _shift(name: str, ours: np.ndarray, theirs: np.ndarray) -> float:
    change = np.median(ours) - np.median(theirs)
    change = axial_difference(change) if name.startswith("angle") else change
    low, high = np.quantile(theirs, [0.16, 0.84])
    return float(2 * abs(change) / max(high - low, 1e-300))


def _between(rows: Rows) -> Rows:
    """Some rows, each moved half way to the fourth nearest other place."""
    some = np.random.default_rng(0).permutation(len(rows.sites))[:_SITES]
    moved, places = rows.take(some), np.unique(rows.positions, axis=0)
    others = places[KDTree(places).query(moved.positions, k=[min(5, len(places))])[1][:, 0]]
    moved.sites[:, : places.shape[1]] = (moved.positions + others) / 2
    return moved


def _predicted(problem: Problem, plan: Plan, gaussian: AbstractGaussian, rows: Rows) -> np.ndarray:
    predictor = Predictor(problem, plan, at_mode(problem, gaussian))
    return tabulated(predictor.mixtures(rows, False, Choice(1)), len(rows.sites))


def _verdict(found: dict[str, Any], closer: Problem) -> dict[str, Any]:
    maps = found["mean_shift"] <= _MEAN_SHIFT and found["sd_change"] <= _SD_CHANGE
    parameters = found["parameter_shift"] <= _PARAMETER_SHIFT
    options = closer.options
    better = f"--block-size {options.block_size} --neighbors {options.neighbors}"
    better = "--approx exact" if options.approx == "exact" else better
    if not maps:
        verdict = f"Not good enough: predictions change. Fit again with {better}."
    elif not parameters:
        verdict = (
            f"Good enough for predictions, but {found['parameter']} moves. To report the "
            f"parameters, fit again with {better}."
        )
    else:
        verdict = "Good enough: neither the parameters nor the predictions change much."
    return {"good_enough": maps and parameters, "verdict": verdict}
