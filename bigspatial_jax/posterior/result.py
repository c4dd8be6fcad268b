"""What inference leaves behind, and its named views."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import xarray as xr

from bigspatial_jax.inference import diagnostics
from bigspatial_jax.inference.diagnostics import Trace
from bigspatial_jax.inference.target import Point
from bigspatial_jax.posterior.covariance_model import Labels
from bigspatial_jax.posterior.draws import Draws
from bigspatial_jax.posterior.parameters import ParameterSpace, Values
from bigspatial_jax.posterior.problem import Problem
from bigspatial_jax.posterior.trend import prior_sds
from bigspatial_jax.runtime.transforms import to_host


class Result(eqx.Module):
    """Posterior draws, all with leading axes (chain, draw).

    `values` are the model's own parameters, fixed ones included; `statistics` are the sampler's.
    For counts, `effects` has the values of some of the draws, with their latent effects: one set
    of those each, or several along a further axis.
    """

    values: Draws
    coefficients: np.ndarray
    statistics: Draws
    diagnostics: dict[str, Any]
    warnings: tuple[str, ...]
    effects: Draws = eqx.field(default_factory=dict)
    # What held-out rows say against the model.
    doubts: tuple[str, ...] = ()


@eqx.filter_jit
def _constrain(space: ParameterSpace, positions: Any) -> Values:
    return jax.vmap(lambda position: space.constrain(position)[0])(positions)


def constrained(problem: Problem, positions: np.ndarray) -> Draws:
    """The parameters at positions (chain, draw)."""
    chains, draws, dimension = positions.shape
    # Padding to a power of two saves a compilation each time that the chains grow.
    flat = positions.reshape(chains * draws, dimension)
    flat = np.pad(flat, ((0, max(4096, 1 << len(flat).bit_length()) - len(flat)), (0, 0)))
    found = to_host(_constrain(problem.space, flat)).items()
    return {n: v[: chains * draws].reshape(chains, draws, *v.shape[1:]) for n, v in found}


def recover(problem: Problem, points: Point, *, at_mean: bool = False) -> tuple[Draws, np.ndarray]:
    """The parameters at points (chain, draw), and coefficients drawn given each (or `at_mean`)."""
    values, (chains, draws, _) = constrained(problem, points.position), points.position.shape
    whitened, precision_factor = points.extras
    if not at_mean:
        # Drawn in the order of the draws, so that longer chains begin with the same numbers.
        rng = np.random.default_rng(problem.options.seed)
        normal = rng.standard_normal((draws, chains, whitened.shape[-1], 1)).swapaxes(0, 1)
        whitened = whitened + np.linalg.solve(precision_factor.swapaxes(-1, -2), normal)[..., 0]
    if problem.family is not None and problem.trend.spreads:
        whitened = whitened * prior_sds(problem.trend.spreads, values)
    return values, problem.trend.mean + whitened @ problem.trend.scale.T


def reported(problem: Problem, values: Draws) -> Draws:
    """The covariance's parameters as a user reads them, the usual ones first."""
    own = {name: values[name] for name in problem.likelihood.default_priors()}
    own |= {name: values[name] for name in problem.trend.spreads if name}
    others = {name: v for name, v in values.items() if name not in ("knots", *own)}
    draws = problem.covariance.report(others) | own
    usual = [name for name in ("variance", "range", "nugget", "smoothness") if name in draws]
    return {name: draws[name] for name in (*usual, *sorted(draws))}


def _labels(problem: Problem, name: str, draws: np.ndarray) -> Labels:
    numbered = tuple(tuple(map(str, range(size))) for size in draws.shape[2:])
    return problem.covariance.labels(name) or numbered


def traces(problem: Problem, values: Draws, coefficients: np.ndarray) -> dict[str, Trace]:
    """Every reported scalar, under the name that a summary gives it."""
    flat = {}
    for name, draws in reported(problem, values).items():
        labels = _labels(problem, name, draws)
        for index in np.ndindex(draws.shape[2:]):
            label = ",".join(axis[i] for axis, i in zip(labels, index, strict=True))
            flat[f"{name}[{label}]" if index else name] = draws[:, :, *index]
    named, hidden = (
        zip(problem.trend.names, np.moveaxis(coefficients, -1, 0), strict=True),
        {*problem.trend.hidden},
    )
    return flat | {name: trace for name, trace in named if name not in hidden}


def free_traces(problem: Problem, values: Draws, coefficients: np.ndarray) -> dict[str, Trace]:
    """The traces of the parameters that the user has not fixed, nor the data left certain."""
    fixed = problem.options.fix
    found = traces(problem, values, coefficients)
    certain = [name for name in problem.covariance.certain() if not np.ptp(found[name])]
    left_out = {*fixed, *certain}
    return {n: v for n, v in found.items() if not left_out & {n, n.partition("[")[0]}}


def summary_table(problem: Problem, result: Result) -> pd.DataFrame:
    """See `Fit.summary`."""
    draws = (problem, result.values, result.coefficients)
    table = diagnostics.summarize(traces(*draws))
    table[["rhat", "ess_bulk"]] = np.nan
    for name, trace in free_traces(*draws).items():
        if problem.options.method == "map":
            table.loc[name, ["sd", "lower", "upper"]] = np.nan
        elif "importance_ess" in result.diagnostics:
            table.loc[name, "ess_bulk"] = result.diagnostics["importance_ess"]
        elif result.diagnostics["method"] != "laplace":
            table.loc[name, ["rhat", "ess_bulk"]] = diagnostics.convergence(trace)
    return table.rename_axis("parameter")


def as_datatree(problem: Problem, result: Result) -> xr.DataTree:
    """The groups `posterior` and `sample_stats`, laid out as ArviZ expects."""
    variables = {
        n: v for n, v in reported(problem, result.values).items() if n not in problem.options.fix
    }
    labels = {name: _labels(problem, name, draws) for name, draws in variables.items()}
    responses, terms = problem.design.responses, problem.design.trend_terms
    coefficients, by = result.coefficients, (responses,) if responses else ()
    if responses:
        coefficients = coefficients.reshape(*coefficients.shape[:2], len(responses), -1)
    if "intercept" not in problem.options.fix:
        variables["intercept"], labels["intercept"] = coefficients[..., 0], by
    if terms:
        variables["beta"], labels["beta"] = coefficients[..., 1:], (*by, terms)
    chains, draws = result.coefficients.shape[:2]
    axes = {"chain": np.arange(chains), "draw": np.arange(draws)}

    def dataset(arrays: Draws) -> xr.Dataset:
        data = {
            name: ([*axes, *(f"{name}_dim_{k}" for k in range(array.ndim - 2))], array)
            for name, array in arrays.items()
        }
        labelled = [(name, *each) for name in arrays for each in enumerate(labels.get(name, ()))]
        named = {f"{name}_dim_{k}": list(axis) for name, k, axis in labelled}
        return xr.Dataset(data, coords={**axes, **named})

    return xr.DataTree.from_dict(
        {"posterior": dataset(variables), "sample_stats": dataset(result.statistics)}
    )
