"""A fitted model: what a user predicts from, summarises and saves."""

import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.errors import ConvergenceWarning, DataWarning, InputError, require_count
from bigspatial_jax.evaluation import diagnostics, scores
from bigspatial_jax.evaluation.mixture import Mixture
from bigspatial_jax.evaluation.thinning import representatives
from bigspatial_jax.io.columns import has_column, with_columns
from bigspatial_jax.io.runs import RunFolder
from bigspatial_jax.io.tables import Table, as_frame
from bigspatial_jax.models import collapsed, prediction
from bigspatial_jax.models.gaussian import GaussianModel
from bigspatial_jax.models.observations import Rows
from bigspatial_jax.models.parameters import Values
from bigspatial_jax.models.treed import TreedModel
from bigspatial_jax.runtime import numerics
from bigspatial_jax.workflow import aggregates, maps, partitions
from bigspatial_jax.workflow.checks import warn_of_distant_sites
from bigspatial_jax.workflow.design import with_response
from bigspatial_jax.workflow.problem import Problem
from bigspatial_jax.workflow.result import Result, as_datatree, free_traces, traces

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PREDICTED = ("mean", "sd", "lower", "upper")
# Parameter uncertainty shrinks with n while the cost of each draw grows.
_MANY_SITES, _FEW_COMPONENTS, _MANY_COMPONENTS = 5000, 16, 64
_LOCAL_DRAWS = 200


class _Choice(NamedTuple):
    """Which draws of the parameters a prediction uses, and under which covariance."""

    parameter_draws: int | None
    map_tree: bool = False
    separate_leaves: bool = False


class Fit:
    """A spatial model's posterior, with the data that prediction needs. See `fit` and `load`."""

    def __init__(self, problem: Problem, plan: Plan, result: Result) -> None:
        self.problem, self.plan, self.result = problem, plan, result
        self._models: dict[bool, GaussianModel] = {}

    def __repr__(self) -> str:
        return f"<Fit: {self.describe()}>"

    def describe(self) -> str:
        """The data, covariance, approximation and method, in one line."""
        how = self.plan.describe(self.problem.knot_prior is not None)
        how += f"; {self.problem.options.method}"
        return (
            f"{self.problem.options.response} at {len(self.problem.data.response):,} rows; "
            f"{self.problem.covariance.describe()}; "
            f"{'collapsed sampler' if self._collapsed else how}"
        )

    @property
    def _collapsed(self) -> bool:
        return self.problem.options.sampler == "collapsed"

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The method, its own checks, the numbers of chains and draws, and any warnings."""
        chains, draws = self.result.coefficients.shape[:2]
        counts = {"chains": chains, "draws": draws, "warnings": list(self.result.warnings)}
        return self.result.diagnostics | counts

    @property
    def posterior(self) -> xr.DataTree:
        """The draws, in ArviZ's layout."""
        return as_datatree(self.problem, self.result)

    def warn(self) -> None:
        """Issue the warnings that inference ended with."""
        for message in self.result.warnings:
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    def summary(self) -> pd.DataFrame:
        """A row a parameter: mean, sd, lower, upper, rhat and ess_bulk.

        What does not apply is NaN: R-hat without chains, the spread of a mode, and both
        diagnostics of a fixed parameter.
        """
        draws = (self.problem, self.result.values, self.result.coefficients)
        table = diagnostics.summarize(traces(*draws))
        table[["rhat", "ess_bulk"]] = np.nan
        for name, trace in free_traces(*draws).items():
            if self.problem.options.method == "map":
                table.loc[name, ["sd", "lower", "upper"]] = np.nan
            elif "importance_ess" in self.result.diagnostics:
                table.loc[name, "ess_bulk"] = self.result.diagnostics["importance_ess"]
            elif self.result.diagnostics["method"] != "laplace":
                table.loc[name, ["rhat", "ess_bulk"]] = diagnostics.convergence(trace)
        return table.rename_axis("parameter")

    def predict(
        self,
        sites: Table,
        *,
        latent: bool = False,
        parameter_draws: int | None = None,
        map_tree: bool = False,
        separate_leaves: bool = False,
        threshold: float | None = None,
    ) -> pd.DataFrame:
        """The rows of `sites`, with mean, sd, lower and upper (95%) for a new observation.

        With `latent`, they are for the noise-free field. The distribution is a mixture over
        `parameter_draws` draws of the covariance parameters. A treed fit can predict from its
        `map_tree` alone, or with `separate_leaves`, each from its own data. A `threshold` adds
        `exceedance`, the chance of a value above it.
        """
        frame, choice = as_frame(sites), _Choice(parameter_draws, map_tree, separate_leaves)
        aggregates.require_threshold(threshold)
        names = PREDICTED if threshold is None else (*PREDICTED, "exceedance")
        table = np.empty((len(names), len(frame)))
        for rows, mixture in self._mixtures(self._rows(frame, latent), latent, choice):
            bounds = (mixture.quantile(p) for p in (scores.ALPHA / 2, 1 - scores.ALPHA / 2))
            table[:4, rows] = mixture.mean(), mixture.sd(), *bounds
            if threshold is not None:
                table[4, rows] = mixture.exceedance(threshold)
        return with_columns(frame, names, table.T)

    def score(
        self,
        test: Table,
        *,
        parameter_draws: int | None = None,
        map_tree: bool = False,
        separate_leaves: bool = False,
    ) -> dict[str, float]:
        """mae, rmse, crps, interval_score and coverage on rows that have the response."""
        frame, observed = with_response(as_frame(test), self.problem.options.response)
        choice = _Choice(parameter_draws, map_tree, separate_leaves)
        batches = self._mixtures(self._rows(frame, False, numbered=True), False, choice)
        return scores.score((mixture, observed[rows]) for rows, mixture in batches)

    def sample(
        self,
        sites: Table,
        draws: int = 100,
        *,
        latent: bool = False,
        seed: int = 0,
        parameter_draws: int | None = None,
        map_tree: bool = False,
        separate_leaves: bool = False,
        n_frequencies: int | None = None,
    ) -> Float[np.ndarray, "draws sites"]:
        """Joint posterior draws at all of `sites`, one map a row.

        They start from a spectral draw of the prior if `n_frequencies` is given, or at many sites.
        """
        frame, choice = as_frame(sites), _Choice(parameter_draws, map_tree, separate_leaves)
        require_count("draws", draws, 1)
        with numerics():
            return prediction.joint_draws(
                *self._joint(frame, draws, latent, seed, choice, n_frequencies)
            )

    def aggregate(
        self,
        sites: Table,
        by: str | None = None,
        *,
        weights: str | None = None,
        threshold: float | None = None,
        draws: int = 200,
        seed: int = 0,
        parameter_draws: int | None = None,
        n_frequencies: int | None = None,
    ) -> pd.DataFrame:
        """The mean of the noise-free field over all `sites`, or over each label in a column `by`.

        It has a mean, sd, lower and upper (95%). A `threshold` adds the chance that the mean is
        above it, and the share of the sites that are. A column of `weights` gives their areas.
        """
        frame = _with_rows(as_frame(sites)).reset_index(drop=True)
        require_count("draws", draws, diagnostics.LEAST_DRAWS)
        with numerics():
            given = self._joint(frame, draws, True, seed, _Choice(parameter_draws), n_frequencies)
            drawn = prediction.map_draws(*given)
            return aggregates.aggregate(frame, by, weights, threshold, (some for _, some in drawn))

    def local_parameters(self, sites: Table, *, parameter_draws: int | None = None) -> pd.DataFrame:
        """The rows of `sites`, with the covariance's parameters there.

        Each parameter has its posterior median, and NAME_lower and NAME_upper (95%). Random
        knots add their intensity, and a random tree the chance of a boundary.
        """
        frame = _with_rows(as_frame(sites))
        table = self._local(
            self.problem.design.sites(frame.reset_index(drop=True)), parameter_draws
        )
        return with_columns(frame, list(table.columns), table.to_numpy())

    def local_maps(self, sites: Table | None = None) -> "Figure":
        """Maps of those that vary, at `sites` or else at the training sites."""
        if sites is None:
            places = maps.shown_sites(self.problem)
        else:
            places = self.problem.design.sites(_with_rows(as_frame(sites)).reset_index(drop=True))
        return maps.local_maps(self.problem, places, self._local(places))

    def typical_values(self) -> Values:
        """The model's own parameters in the one draw that best stands for all."""
        return self._parameters(_Choice(1))[0]

    def regions(self) -> pd.DataFrame:
        """The regions of a treed fit's MAP tree: their limits, sites and parameters."""
        with numerics():
            return partitions.regions_table(self.problem, self.result)

    def tree_maps(self) -> "Figure":
        """A treed fit's partitions, boundaries, number of regions and profiles of parameters."""
        from bigspatial_jax.evaluation.partition_plots import tree_figure

        return tree_figure(partitions.drawn(self.problem, self.result))

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write a run folder, which is enough by itself to predict."""
        folder = RunFolder(path)
        with folder.created(self.problem, overwrite):
            folder.write("plan", self.plan.stored())
            self.write_result(folder)

    def write_result(self, folder: RunFolder) -> None:
        """Complete a run whose problem and plan are already written."""
        folder.export(self.posterior)
        folder.write("result", self.result)
        folder.discard("checkpoint")

    def _model(self, separate: bool) -> GaussianModel:
        """However a tree's leaves were fitted, they are knitted together unless `separate`."""
        if separate not in self._models:
            problem = self.problem
            if separate or isinstance(problem.covariance, TreedModel):
                treed = partitions.treed(problem, "separate_leaves")
                treed = dataclasses.replace(treed, separate=separate)
                problem = dataclasses.replace(problem, covariance=treed)
            self._models[separate] = problem.model(self.plan.retuned())
        return self._models[separate]

    def _rows(self, frame: pd.DataFrame, latent: bool, numbered: bool = False) -> Rows:
        frame, design = _with_rows(frame), self.problem.design
        with_noise = design.noise_sd is not None and not latent
        if with_noise and not has_column(frame, str(design.noise_sd)):
            with_noise = False
            warnings.warn(
                f"The sites have no column {design.noise_sd!r}, so the predictions are for "
                f"observations with no known error: their noise is the nugget alone.",
                DataWarning,
                stacklevel=3,
            )
        rows = design.rows(
            frame if numbered else frame.reset_index(drop=True), with_noise=with_noise
        )
        warn_of_distant_sites(self.problem.data.rows, rows)
        return rows

    def _parameters(self, choice: _Choice, most: float = np.inf) -> list[Values]:
        """The draws that stand for the posterior in a prediction."""
        count = choice.parameter_draws
        if count is None:
            count = _FEW_COMPONENTS if len(self.plan.coords) > _MANY_SITES else _MANY_COMPONENTS
        require_count("parameter_draws", count, 1)
        if choice.map_tree:
            if choice.parameter_draws is not None:
                raise InputError("map_tree is one draw; leave out parameter_draws.")
            return [partitions.best_draw(self.problem, self.result)]
        values = {name: v.reshape(-1, *v.shape[2:]) for name, v in self.result.values.items()}
        names = sorted({*self.problem.space.priors, *values.keys() & {"n_knots"}})
        free = [values[name].reshape(len(values[name]), -1) for name in names]
        if self.problem.options.random_tree:
            # A region's number means nothing from one draw to the next.
            shown = self.problem.covariance.report(self.result.values).values()
            free = [each.reshape(len(values["nugget"]), -1) for each in shown]
        picks = representatives(np.hstack(free), int(min(count, most))) if free else [0]
        return [{name: draws[pick, ...] for name, draws in values.items()} for pick in picks]

    def _local(self, sites: Float[np.ndarray, "n e"], count: int | None = None) -> pd.DataFrame:
        with numerics():
            parameters = self._parameters(_Choice(_LOCAL_DRAWS if count is None else count))
            return maps.local_table(self.problem, self.result.values, parameters, sites)

    def _joint(
        self,
        frame: pd.DataFrame,
        draws: int,
        latent: bool,
        seed: int,
        choice: _Choice,
        n_frequencies: int | None,
    ) -> tuple:
        """The arguments of `prediction.map_draws`."""
        require_count("seed", seed, 0)
        if n_frequencies is not None:
            require_count("n_frequencies", n_frequencies, 1)
        if self._collapsed:
            raise InputError("The collapsed sampler has no posterior of maps; fit without sampler.")
        given = self._parameters(choice, draws), self._rows(frame, latent), latent, draws, seed
        return self._model(choice.separate_leaves), self.problem.trend, *given, n_frequencies

    def _mixtures(
        self, rows: Rows, latent: bool, choice: _Choice
    ) -> Iterator[tuple[np.ndarray, Mixture]]:
        with numerics():
            parameters, problem = self._parameters(choice), self.problem
            if self._collapsed and not choice.separate_leaves:
                coefficients = np.concatenate(self.result.coefficients)
                batches = collapsed.marginals(problem.data, parameters, coefficients, rows, latent)
            else:
                model = self._model(choice.separate_leaves)
                batches = prediction.marginals(model, problem.trend, parameters, rows, latent)
            for numbers, *moments in batches:
                yield numbers, Mixture(*moments)


def _with_rows(frame: pd.DataFrame) -> pd.DataFrame:
    if not len(frame):
        raise InputError("The table of sites has no rows.")
    return frame
