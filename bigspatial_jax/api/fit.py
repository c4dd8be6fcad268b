"""A fitted model: what a user predicts from, summarises and saves."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial, wraps
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.base import digests
from bigspatial_jax.base.errors import ConvergenceWarning, DataWarning, InputError, require_count
from bigspatial_jax.families.options import FAMILIES, FamilyOptions
from bigspatial_jax.inference.chains import Chains
from bigspatial_jax.inference.options import LEAST_DRAWS
from bigspatial_jax.io import codec, geo, rasters, vectors
from bigspatial_jax.io.columns import with_columns
from bigspatial_jax.io.earth import systems
from bigspatial_jax.io.runs import RunFolder
from bigspatial_jax.io.tables import Table, as_frame
from bigspatial_jax.models.base import view
from bigspatial_jax.options.table import MODELS
from bigspatial_jax.posterior import Problem, Result, Values, as_datatree, summary_table
from bigspatial_jax.prediction import effects, grids, maps, outputs, regional, totals
from bigspatial_jax.prediction.predictor import Choice, Predictor
from bigspatial_jax.runtime import capacity, hosts, numerics
from bigspatial_jax.runtime.placement import on_device

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PREDICTED = outputs.PREDICTED

# A saved run names its classes, and most runs need few of ours: the likeliest come last here.
_HOMES = "bigspatial_jax.fitting.sampling", *FAMILIES.values(), "bigspatial_jax.families.identity"
codec.DEFINERS += [partial(resolve_name, each) for each in _HOMES]
codec.DEFINERS += [part.home for part in reversed(MODELS.values())]

P = ParamSpec("P")
R = TypeVar("R")


def on_its_device(
    function: Callable[Concatenate["Fit", P], R],
) -> Callable[Concatenate["Fit", P], R]:
    """Make a function of a fit compute on the device that the fit was made or loaded for."""

    @wraps(function)
    def placed(fitted: "Fit", /, *arguments: P.args, **named: P.kwargs) -> R:
        with jax.default_device(fitted._device), on_device(None):
            return function(fitted, *arguments, **named)

    return placed


class Fit:
    """A spatial model's posterior, with the data that prediction needs. See `fit` and `load`."""

    def __init__(
        self, problem: Problem, plan: Plan, result: Result, chains: Chains | None = None
    ) -> None:
        self.problem, self.plan, self.result, self.chains = problem, plan, result, chains
        self.predictor = Predictor(problem, plan, result)
        # The plan is laid out for one kind of device. None stands for JAX's default.
        self._device = jax.config.jax_default_device

    def __reduce__(self) -> tuple[Any, ...]:
        # JAX's own arrays would come back in float32, in a process that has not been configured.
        arrays: dict[str, np.ndarray] = {}
        structure = codec.encode((self.problem, self.plan.stored(), self.result), arrays)
        return _unpickled, (structure, arrays)

    def __repr__(self) -> str:
        return f"<Fit: {self.describe()}>"

    def describe(self) -> str:
        """The data, covariance, approximation and method, in one line."""
        options, rows = self.problem.options, self.problem.counted()
        how = f"{self.plan.describe(options.random_knots)}; {options.method}"
        how = f"{options.sampler} sampler" if options.requests.unplanned else how
        scale = options.of(FamilyOptions).scale()
        what = f"{options.response} ({scale})" if scale else options.response
        return f"{what} at {rows}; {self.problem.covariance.describe()}; {how}"

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The method, its own checks, the numbers of chains and draws, and any warnings."""
        chains, draws = self.result.coefficients.shape[:2]
        counts = {"chains": chains, "draws": draws, "warnings": self.warnings}
        return self.result.diagnostics | counts

    @property
    def warnings(self) -> list[str]:
        """Those of inference, and then those of the check on held-out rows."""
        return [*self.result.warnings, *self.result.doubts]

    @property
    def map_warnings(self) -> list[str]:
        """The warnings that every map carries: those about the data, and then `warnings`."""
        return list(dict.fromkeys([*self.problem.notes, *self.warnings]))

    @property
    def posterior(self) -> xr.DataTree:
        """The draws, in ArviZ's layout."""
        return as_datatree(self.problem, self.result)

    def warn(self) -> None:
        """Issue the warnings that inference ended with."""
        for message in self.result.warnings:
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        for message in self.result.doubts:
            warnings.warn(message, DataWarning, stacklevel=3)

    def summary(self) -> pd.DataFrame:
        """A row a parameter: mean, sd, lower, upper, rhat and ess_bulk.

        What does not apply is NaN: R-hat without chains, the spread of a mode, and both
        diagnostics of a fixed parameter.
        """
        return summary_table(self.problem, self.result)

    @on_its_device
    def predict(
        self,
        sites: Table,
        *,
        latent: bool = False,
        parameter_draws: int | None = None,
        map_tree: bool = False,
        separate_leaves: bool = False,
        threshold: float | None = None,
        response: str | None = None,
        quantiles: Sequence[float] = (),
        missing: Sequence[float] | float | str | None = None,
    ) -> pd.DataFrame:
        """The rows of `sites`, with mean, sd, lower and upper (95%) for a new observation.

        With `latent`, they are for the noise-free field, or the probability or rate of counts. The
        distribution is a mixture over `parameter_draws` draws of the covariance parameters. A treed
        fit can predict from its `map_tree` alone, or with `separate_leaves`, each from its own
        data. A `threshold` adds `exceedance`, the chance of a value above it, and `quantiles` add
        columns such as q0.1. Several responses each have their columns, as NAME_mean and so on; or
        one `response` has the plain names. A polygon gets the mean over its area.

        A transformed response also has its `median`. Sites whose covariate has a value in
        `missing` get no prediction; "none" keeps them all. `attrs["warnings"]` has the fit's.
        """
        frame, choice = self._as_given(sites), Choice(parameter_draws, map_tree, separate_leaves)
        given = response, latent, choice, threshold, quantiles
        return self._with_warnings(outputs.predicted(self.predictor, frame, *given, missing))

    @on_its_device
    def score(
        self,
        test: Table,
        *,
        parameter_draws: int | None = None,
        map_tree: bool = False,
        separate_leaves: bool = False,
        response: str | None = None,
    ) -> dict[str, float]:
        """mae, rmse, crps, interval_score and coverage on rows that have the response.

        Other families, and limits, add log_score. Several responses each have their scores, as
        NAME_mae and so on, if the table has any value of them; or one `response` has plain names.
        """
        choice = Choice(parameter_draws, map_tree, separate_leaves)
        rows = self.problem.cells(self.table(test), self.problem.options.response_names)
        return outputs.scored(self.predictor, rows, response, choice)

    @on_its_device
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
        response: str | None = None,
        missing: Sequence[float] | float | str | None = None,
    ) -> Float[np.ndarray, "draws sites *responses"]:
        """Joint posterior draws at all of `sites`, one map a row.

        They start from a spectral draw of the prior if `n_frequencies` is given, or at many sites.
        Several responses are drawn together along a last axis, unless one `response` is named.
        """
        frame, choice = self.table(sites), Choice(parameter_draws, map_tree, separate_leaves)
        given = response, latent, choice, draws, seed, n_frequencies
        return outputs.sampled(self.predictor, frame, *given, missing)

    @on_its_device
    def aggregate(
        self,
        sites: Table,
        by: str | Sequence[str] | None = None,
        *,
        weights: str | float | None = None,
        threshold: float | None = None,
        draws: int | None = None,
        seed: int = 0,
        parameter_draws: int | None = None,
        n_frequencies: int | None = None,
        response: str | None = None,
        regions: Table | None = None,
        total: bool = False,
        missing: Sequence[float] | float | str | None = None,
    ) -> pd.DataFrame:
        """The mean of the expected response over all `sites`, or over each label in a column `by`.

        It has a mean, sd, lower and upper (95%), and a cv. A `threshold` adds the chance that the
        mean is above it, and the share of the sites that are. The `sites` may be polygons. Or
        polygons in `regions` group them, and have the column `by`.

        `weights` are the sites' areas: a column, one number, or "area" for the areas on the ground
        of a grid's cells or of polygons. A mean uses those unless it is given others, and weighs
        scattered sites equally. A `total` is the weighted sum, with its centre of gravity, and
        needs `weights` unless the sites are polygons. `attrs["units"]` has its units.

        `by` may list several columns. Sites that lack a factor in `by` are taken at each of its
        fitted values, and each time has a total of its own. Unless their number is given as
        `draws`, maps are drawn until the Monte Carlo errors, mcse_mean and mcse_sd, are small.
        """
        if draws is not None:
            require_count("draws", draws, LEAST_DRAWS)
        number, *others = outputs.prefixes(self.problem.options, response)
        if others:
            raise InputError("A regional mean is of one response; name it in response.")
        table = regional.aggregated(
            self.predictor,
            self._as_given(sites),
            regions=None if regions is None else as_frame(regions),
            by=by,
            weights=weights,
            total=total,
            threshold=threshold,
            response=number,
            missing=missing,
            choice=Choice(parameter_draws),
            draws=draws,
            seed=seed,
            n_frequencies=n_frequencies,
        )
        return self._with_warnings(table)

    @on_its_device
    def effects(self) -> pd.DataFrame:
        """A row for each `level` of a group, and for 100 `value`s along each spline.

        Each has its `term`, and its effect's mean, sd, lower and upper (95%) on the link's scale.
        A spline of dates has its `date`s too.
        """
        return effects.effects(self.predictor)

    def table(self, sites: Table) -> pd.DataFrame:
        """`sites` as a data frame that has the fit's coordinates, on its datum and in its unit."""
        return systems.shifted(self._as_given(sites), self.problem.options.coords, self.crs)

    def _with_warnings(self, table: pd.DataFrame) -> pd.DataFrame:
        table.attrs["warnings"] = self.map_warnings
        return table

    def _as_given(self, sites: Table) -> pd.DataFrame:
        """Read the sites without shifting them, so that a map keeps their own grid."""
        frame = as_frame(sites, self.problem.options.coords, self.crs)
        if not len(frame):
            raise InputError("The table of sites has no rows.")
        return frame

    @property
    def crs(self) -> str | None:
        """The coordinate system, if it is known."""
        return self.problem.crs

    def grid(
        self,
        resolution: float | Sequence[float],
        bounds: Sequence[float] | None = None,
        at: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """The centres of cells over the data, with one `resolution` or one for each coordinate.

        `bounds` are the least and the greatest of each coordinate in turn. `at` gives one value to
        each other column that the model needs, such as a time.
        """
        return grids.covering(self.problem, resolution, bounds, at or {})

    def raster(
        self, sites: Table, *, crs: str | None = None, local: bool = False, **options: Any
    ) -> xr.Dataset:
        """`predict` at sites on a regular grid, as a dataset with the coordinate system.

        Cells without a row or a covariate are NaN. `local` adds the local parameters; `draws` and
        `seed` add joint draws. Other keywords are those of `predict`. Sites that lack the fit's
        time get a layer for each fitted time.
        """
        frame = self.problem.cells(self._as_given(sites)).reset_index(drop=True)
        if vectors.are_polygons(frame).any():
            raise InputError("Polygons do not make a raster; write a table, or predict on a grid.")
        coords, own = self.problem.options.coords, frame.attrs.get("crs")
        if self.crs and not (own and systems.differs(own, self.crs)):
            own = self.crs
        geo.warn_of_relabelling(crs, own)
        if crs is not None:
            systems.require_area_of_use(frame, coords, crs)
        empty = rasters.empty_raster(frame, coords, crs or own)
        if time := totals.lacking_time(self.problem, frame):
            frame = totals.for_each_time(self.problem, frame, [time], False)[0]
        frame = grids.with_covariates(self.problem.design, frame)
        table = self.predict_all(frame, local=local, **options)
        names = list(table.columns[frame.shape[1] :])
        raster = (
            rasters.layered(empty, table, names, time)
            if time
            else rasters.filled(empty, table, names)
        )
        said = "\n".join(self.map_warnings)
        return raster.assign_attrs(warnings=said) if said else raster

    def predict_all(
        self,
        sites: Table,
        *,
        local: bool = False,
        draws: int | None = None,
        seed: int = 0,
        threshold: float | None = None,
        quantiles: Sequence[float] = (),
        **shared: Any,
    ) -> pd.DataFrame:
        """The columns of `predict`; then any `local` parameters, and joint `draws` as draw_1, …."""
        if local and shared.get("map_tree"):
            raise InputError("--local averages over all the trees; leave out it or --map-tree.")
        sites = self._as_given(sites)
        capacity.require_predictions(sites=len(sites), draws=draws)
        table = self.predict(sites, threshold=threshold, quantiles=quantiles, **shared)
        if local:
            table = self._with_local(table, sites, shared.get("parameter_draws"))
        if draws is not None:
            drawn = self.sample(sites, draws, seed=seed, **shared)
            prefixes = outputs.prefixes(self.problem.options, shared.get("response")).values()
            names = [f"{each}draw_{k + 1}" for each in prefixes for k in range(draws)]
            table = with_columns(table, names, np.moveaxis(drawn, 0, -1).reshape(len(table), -1))
        return self._with_warnings(table)

    def local_parameters(self, sites: Table, *, parameter_draws: int | None = None) -> pd.DataFrame:
        """The rows of `sites`, with the covariance's parameters there.

        Each parameter has its posterior median, and NAME_lower and NAME_upper (95%). Random
        knots add their intensity, and a random tree the chance of a boundary. Varying coefficients
        have their mean, NAME_sd, NAME_lower and NAME_upper, and stand for a stationary covariance.
        """
        frame = self._as_given(sites)
        return self._with_warnings(self._with_local(frame, frame, parameter_draws))

    @on_its_device
    def _with_local(
        self, table: pd.DataFrame, sites: pd.DataFrame, count: int | None
    ) -> pd.DataFrame:
        kept = (
            grids.with_covariates(self.problem.design, sites, True)
            if "axes" in sites.attrs
            else sites
        )
        found = maps.local_columns(self.predictor, maps.local_sites(self.problem, kept), count)
        values = outputs.spread(found.to_numpy().T, sites, kept).T
        return with_columns(table, list(found.columns), values)

    @on_its_device
    def local_maps(self, sites: Table | None = None) -> "Figure":
        """Maps of those that vary, at `sites` or else at the training sites."""
        from bigspatial_jax.plots.saving import with_warnings

        if sites is None:
            places = maps.shown_sites(self.problem)
        else:
            places = maps.local_sites(self.problem, self.table(sites))
        figure = maps.local_maps(self.problem, places, maps.local_columns(self.predictor, places))
        return with_warnings(figure, self.map_warnings)

    def typical_values(self) -> Values:
        """The model's own parameters in the one draw that best stands for all."""
        return self.predictor.parameters(Choice(1))[0]

    @on_its_device
    def regions(self) -> pd.DataFrame:
        """The regions of a treed fit's MAP tree: their limits, sites and parameters."""
        return view(self.problem, self.result, "regions")

    @on_its_device
    def tree_maps(self) -> "Figure":
        """A treed fit's partitions, boundaries, number of regions and profiles of parameters."""
        from bigspatial_jax.plots.saving import with_warnings

        return with_warnings(view(self.problem, self.result, "tree_maps"), self.map_warnings)

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write a run folder, which is enough by itself to predict."""
        folder = RunFolder(path)
        with folder.created(self.problem, overwrite):
            if device := self.result.diagnostics.get("device"):
                folder.name_device(device)
            folder.write("plan", self.plan.stored())
            if self.chains is not None:
                folder.write("checkpoint", self.chains)
            self.write_result(folder)

    def write_result(self, folder: RunFolder) -> None:
        """Complete a run whose problem and plan are already written."""
        folder.export(self.posterior)
        folder.write("result", self.result)
        table, notes = self.summary(), self.diagnostics
        printed = digests.rendered(self.describe(), table, notes)
        folder.write_digest(printed, digests.summarized(self.describe(), table, notes))
        hosts.agree("their draws", self.result.coefficients)


def _unpickled(structure: Any, arrays: dict[str, np.ndarray]) -> Fit:
    with numerics():
        problem, plan, result = codec.decode(structure, arrays)
        return Fit(problem, Plan.restored(problem.plan_sites(), plan), result)
