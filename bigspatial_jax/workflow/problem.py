"""A fit before any computation: the data, and the model with every default filled in."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Float

from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.errors import InputError, noting, warn_of_data
from bigspatial_jax.evaluation.variogram import variogram_nugget
from bigspatial_jax.io import columns, geo
from bigspatial_jax.models import priors
from bigspatial_jax.models.covariance_model import AbstractCovarianceModel
from bigspatial_jax.models.custom import CustomModel
from bigspatial_jax.models.dynamic import DynamicModel, require_room
from bigspatial_jax.models.families import AbstractFamily, family_named
from bigspatial_jax.models.gaussian import GaussianModel
from bigspatial_jax.models.knots import KnotPrior
from bigspatial_jax.models.latent import LatentModel
from bigspatial_jax.models.observations import Observations
from bigspatial_jax.models.parameters import ParameterSpace
from bigspatial_jax.models.regional import RegionalModel
from bigspatial_jax.models.stationary import StationaryModel
from bigspatial_jax.models.stretch import choose_stretch
from bigspatial_jax.models.treed import TreedModel
from bigspatial_jax.models.trend import Trend, make_trend
from bigspatial_jax.workflow import checks, extensions
from bigspatial_jax.workflow.design import Design
from bigspatial_jax.workflow.knots import fixed_knots, knot_prior, with_attributes, with_knots_read
from bigspatial_jax.workflow.observed import observe
from bigspatial_jax.workflow.options import Options
from bigspatial_jax.workflow.spectral import spectral_model
from bigspatial_jax.workflow.treed import require_knots, treed_model
from bigspatial_jax.workflow.varying import BY_AXES, varying_model

# In rows a site.
_FEW_REPEATS = 1.1


class Problem(eqx.Module):
    """It is saved with a run, so that a later change of defaults leaves the run as it was."""

    options: Options
    design: Design
    data: Observations
    covariance: AbstractCovarianceModel
    space: ParameterSpace
    trend: Trend
    knot_prior: KnotPrior | None = None
    family: AbstractFamily | None = None
    # The warnings about the data.
    notes: tuple[str, ...] = ()

    @classmethod
    def pose(cls, frame: pd.DataFrame, options: Options) -> Self:
        """Check the data against the options, and resolve the model."""
        with noting() as notes:
            problem = cls._resolved(frame, _with_crs(options, frame))
        return dataclasses.replace(problem, notes=tuple(notes))

    @classmethod
    def _resolved(cls, frame: pd.DataFrame, options: Options) -> Self:
        if "," in options.response and not columns.has_column(frame, options.response):
            names: Any = options.responses or options.response
            options = dataclasses.replace(options, responses=names)
        if options.noise is not None and not options.responses:
            raise InputError("noise needs several responses, as in response A,B.")
        design, data = observe(frame, options)
        if options.knots_file is not None:
            options = with_knots_read(options, design, options.knots_file)
        if design.entries:
            fix = extensions.fixed_matrices(options.fix, design.entries)
            options = dataclasses.replace(options, fix=fix)
        if _single_trials(options, data) and "nugget" not in options.priors:
            options = dataclasses.replace(options, fix={"nugget": 0.0} | options.fix)
        if isinstance(options.fix.get("nugget"), str) and options.fix["nugget"] == "variogram":
            options = dataclasses.replace(options, fix=options.fix | {"nugget": _nugget(data)})

        covariance = _covariance_model(options, design, data)
        if options.time is not None:
            covariance = extensions.in_time(covariance, options, data)
        scales = data.scales()
        defaults = covariance.default_priors(scales)
        if options.noise != "full":
            defaults.setdefault("nugget", priors.nugget_prior(scales))
        known = [*defaults, *design.coefficient_names, *["n_knots"] * options.random_knots]
        if options.covariance is None and "smoothness" not in known:
            known.append("smoothness")
        if "log_stretch" in known and defaults["log_stretch"].event_shape == (2,):
            # Naming one of these would have selected a form of anisotropy that has it.
            known += ["anisotropy", "angle", "range_1", "range_2"]
        # Inference relies on these being standard normal.
        known = [n for n in known if n not in {group.weights for group in covariance.shrunk()}]
        priors.refuse_unknown(options.fix, known, "fix")
        priors.refuse_unknown(options.priors, known, "set a prior for")
        space = priors.resolve_priors(defaults, options.priors, options.fix)
        family = family_named(options.family, options.link)
        if family is None and np.any(space.fixed.get("nugget") == 0):
            _require_noise(data, options)
        trend = make_trend(data, design.coefficient_names, options.priors, options.fix, family)
        return cls(
            options, design, data, covariance, space, trend, knot_prior(options, data), family
        )

    def plan_sites(self) -> Float[np.ndarray, "n e"]:
        """The distinct sites; for the dynamic model, without their times."""
        if self.options.dynamic:
            return np.unique(self.data.rows.positions, axis=0)
        return self.data.distinct_sites()[0]

    def prepare(self, metric: Float[np.ndarray, "k d"] | None = None) -> Plan:
        """Lay out the distinct sites under the chosen approximation."""
        options, sites, entries = self.options, self.plan_sites(), self.design.entries
        if options.time is not None and not options.dynamic:
            first = extensions.space_time_metric(self.data)
            approximation = options.approximation(
                len(sites), fixed_knots(options, self.design, sites, first)
            )
            return approximation.prepare(sites, first if metric is None else metric)
        positions = sites[:, : self.data.rows.positions.shape[1]]
        metric = np.eye(positions.shape[1]) if metric is None else metric
        metric = np.pad(metric, ((0, 0), (0, sites.shape[1] - metric.shape[1])))
        if self.knot_prior is not None:
            knots = np.asarray(self.knot_prior.positions(self.knot_prior.start()[0]))
        else:
            places = np.unique(positions, axis=0) if entries else positions
            knots = fixed_knots(options, self.design, places)
        if isinstance(self.covariance, TreedModel):
            require_knots(self.covariance, knots, options.coords)
        if options.dynamic:
            require_room(int(self.data.rows.sites[:, -1].max()) + 1, len(knots), self.trend)
        knots = with_attributes(knots, sites, entries)
        plan = options.approximation(len(sites), knots).prepare(sites, metric)
        return plan.balanced(self.data.rows.marked(sites)) if options.responses else plan

    def model(self, plan: Plan) -> Any:
        """What inference and prediction see: a `GaussianModel`, `DynamicModel` or `LatentModel`."""
        given = self.trend, self.data, plan
        if self.family is not None:
            return LatentModel(self.space, self.covariance, self.family, *given)
        if self.options.dynamic:
            return DynamicModel(self.space, self.covariance, *given)
        model = GaussianModel(self.space, self.covariance, *given, self.knot_prior)
        return model if self.knot_prior is None else model.with_knots(*self.knot_prior.start())

    def size(self, plan: Plan) -> str:
        """The rows and the approximation, in a few words."""
        return f"{len(self.data.response):,} rows, {plan.describe(self.options.random_knots)}"


def _with_crs(options: Options, frame: pd.DataFrame) -> Options:
    """The coordinate system that was given, or the table's own, or else that of lonlat."""
    crs = frame.attrs.get("crs") if options.crs is None else geo.parse_crs(options.crs).to_wkt()
    crs = crs if isinstance(crs, str) else None
    if options.lonlat and not (crs and geo.in_degrees(crs)):
        if options.crs is not None:
            raise InputError(f"lonlat needs degrees, and the crs {options.crs} is projected.")
        crs = geo.WGS84
    return dataclasses.replace(options, crs=crs)


def _covariance_model(
    options: Options, design: Design, data: Observations
) -> AbstractCovarianceModel:
    if options.covariance is not None:
        return CustomModel(options.covariance)
    positions, stretch = data.rows.positions, None
    isotropic = options.isotropic or options.collapsed
    if not isotropic and (options.lonlat or checks.spans_its_axes(positions)):
        named = [*options.fix, *options.priors, *(BY_AXES if {*BY_AXES} & {*options.vary} else ())]
        stretch = choose_stretch(positions, options.lonlat, named)
    stationary = StationaryModel(stretch, options.matern_smoothness(), options.coords)
    if design.entries:
        return extensions.coregional_model(stationary, options, design, data)
    if options.model == "varying":
        return varying_model(stationary, options, design, data)
    if options.model == "spectral":
        return spectral_model(stationary, options, design, data)
    if options.model == "treed":
        return treed_model(stationary, options, design, data)
    if options.regions is None:
        return stationary
    vary = options.vary or ("variance", "range")
    return RegionalModel(stationary, design.levels[options.regions], vary, positions.shape[1])


def _nugget(data: Observations) -> float:
    """The variogram's intercept, less the part of it that is known error."""
    found = variogram_nugget(data.rows.positions, data.residual())
    found -= float(data.rows.known_variance.mean())
    if found <= 0:
        message = (
            "The variogram shows no nugget, so it is fixed at 0. To estimate it, do not fix it."
        )
        warn_of_data(message)
    return max(0.0, found)


def _single_trials(options: Options, data: Observations) -> bool:
    """With one trial at each site, a nugget cannot be told from the trial's own chance."""
    if options.family != "binomial" or np.max(data.rows.size) > 1:  # type: ignore[arg-type]
        return False
    site_of = data.distinct_sites()[1]
    return site_of is None or len(site_of) < _FEW_REPEATS * (site_of.max() + 1)


def _require_noise(data: Observations, options: Options) -> None:
    exact = data.rows.sites[data.rows.known_variance == 0]
    if len(np.unique(exact, axis=0)) < len(exact):
        raise InputError("The nugget cannot be fixed at 0, because some sites have several rows.")
    if options.approx == "pp" and len(exact):
        raise InputError("The plain predictive process needs a positive nugget; use approx mpp.")
