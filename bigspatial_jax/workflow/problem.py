"""A fit before any computation: the data, and the model with every default filled in."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Float
from scipy.spatial import KDTree

from bigspatial_jax.approximation.methods import require_memory
from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.errors import InputError, noting, warn_of_data
from bigspatial_jax.evaluation.variogram import variogram_nugget
from bigspatial_jax.geometry.knots import LATTICE_DESIGNS, place_knots, place_knots_on_sphere
from bigspatial_jax.geometry.sites import as_sites
from bigspatial_jax.io import columns, geo
from bigspatial_jax.io.tables import as_frame
from bigspatial_jax.models import priors
from bigspatial_jax.models.covariance_model import AbstractCovarianceModel
from bigspatial_jax.models.custom import CustomModel
from bigspatial_jax.models.dynamic import DynamicModel, require_room
from bigspatial_jax.models.families import AbstractFamily, family_named
from bigspatial_jax.models.gaussian import GaussianModel
from bigspatial_jax.models.knots import KnotPrior
from bigspatial_jax.models.observations import Observations
from bigspatial_jax.models.parameters import ParameterSpace
from bigspatial_jax.models.regional import RegionalModel
from bigspatial_jax.models.stationary import StationaryModel
from bigspatial_jax.models.stretch import choose_stretch
from bigspatial_jax.models.treed import TreedModel
from bigspatial_jax.models.trend import Trend, make_trend
from bigspatial_jax.workflow import checks, extensions
from bigspatial_jax.workflow.design import Design
from bigspatial_jax.workflow.observed import observe
from bigspatial_jax.workflow.options import Options
from bigspatial_jax.workflow.spectral import spectral_model
from bigspatial_jax.workflow.treed import require_knots, treed_model
from bigspatial_jax.workflow.varying import BY_AXES, varying_model

_EXPECTED_KNOTS = 10.0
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
            options = _with_knots_read(options, design, options.knots_file)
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
            options, design, data, covariance, space, trend, _knot_prior(options, data), family
        )

    def plan_sites(self) -> Float[np.ndarray, "n e"]:
        """The distinct sites; for the dynamic model, without their times."""
        if self.options.dynamic:
            return np.unique(self.data.rows.positions, axis=0)
        return self.data.distinct_sites()[0]

    def prepare(self, metric: Float[np.ndarray, "k d"] | None = None) -> Plan:
        """Lay out the distinct sites under the chosen approximation."""
        sites, dimension = self.plan_sites(), self.data.rows.positions.shape[1]
        if self.options.time is not None and not self.options.dynamic:
            first = extensions.space_time_metric(self.data)
            approximation = self.options.approximation(
                len(sites), self._knots_in_time(sites, first)
            )
            return approximation.prepare(sites, first if metric is None else metric)
        metric = np.eye(dimension) if metric is None else metric
        metric = np.pad(metric, ((0, 0), (0, sites.shape[1] - metric.shape[1])))
        positions = sites[:, :dimension]
        knots = self._knots(np.unique(positions, axis=0) if self.design.entries else positions)
        if isinstance(self.covariance, TreedModel):
            require_knots(self.covariance, knots, self.options.coords)
        if q := self.design.entries:
            # Each place has a knot for every entry of the process, and none has noise.
            entries = np.tile(np.eye(q, sites.shape[1] - dimension), (len(knots), 1))
            knots = np.c_[np.repeat(knots, q, axis=0), entries]
        elif self.options.dynamic:
            require_room(int(self.data.rows.sites[:, -1].max()) + 1, len(knots), self.trend)
        elif self.data.rows.attributes:
            nearest = KDTree(sites[:, :dimension]).query(knots)[1]
            knots = np.c_[knots, sites[nearest, dimension:]]
        plan = self.options.approximation(len(sites), knots).prepare(sites, metric)
        return plan.balanced(self.data.rows.marked(sites)) if self.options.responses else plan

    def _knots(self, positions: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "m d"]:
        options = self.options
        if np.ndim(options.knots):
            return np.unique(
                self.design.embed(as_sites(options.knots, len(options.coords))), axis=0
            )
        count = options.knot_count(len(positions))
        if count == 0:
            return positions[:0]
        require_memory(count, "knots")
        if self.knot_prior is not None:
            return np.asarray(self.knot_prior.positions(self.knot_prior.start()[0]))
        place = place_knots_on_sphere if options.lonlat else place_knots
        return place(positions, count, options.knot_design or "kmeans")

    def _knots_in_time(self, sites: np.ndarray, metric: np.ndarray) -> Float[np.ndarray, "m e"]:
        """The user's own have a time after their coordinates."""
        options = self.options
        if np.ndim(options.knots):
            given = as_sites(options.knots, len(options.coords) + 1)
            return np.unique(np.c_[self.design.embed(given[:, :-1]), given[:, -1]], axis=0)
        count = options.knot_count(len(sites))
        if count == 0:
            return sites[:0]
        require_memory(count, "knots")
        if options.lonlat and options.knot_design in LATTICE_DESIGNS:
            raise InputError("With lonlat and time, knot_design must be kmeans or space-filling.")
        scale = np.diag(metric)
        return place_knots(sites * scale, count, options.knot_design or "kmeans") / scale

    def model(self, plan: Plan) -> Any:
        """The target of inference for a Gaussian response: a `GaussianModel` or `DynamicModel`."""
        if self.options.dynamic:
            return DynamicModel(self.space, self.covariance, self.trend, self.data, plan)
        knots = self.knot_prior
        model = GaussianModel(self.space, self.covariance, self.trend, self.data, plan, knots)
        return model if knots is None else model.with_knots(*knots.start())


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
    isotropic = options.isotropic or options.sampler == "collapsed"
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


def _knot_prior(options: Options, data: Observations) -> KnotPrior | None:
    if not options.random_knots:
        return None
    cap = options.knot_count(len(data.response))
    require_memory(cap, "knots")
    count = options.priors.get("n_knots", dist.Poisson(_EXPECTED_KNOTS))
    if "n_knots" in options.fix:
        fixed = options.fix["n_knots"]
        if np.ndim(fixed) or fixed not in range(1, cap + 1):
            raise InputError(f"n_knots must be fixed at a whole number from 1 to max_knots, {cap}.")
        count = dist.DiscreteUniform(int(fixed), int(fixed))
    return KnotPrior.around(data.rows.positions, options.lonlat, count, cap)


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


def _with_knots_read(options: Options, design: Design, file: str) -> Options:
    table = as_frame(file, options.coords, options.crs)
    try:
        knots = np.column_stack(
            [columns.numbers(columns.column(table, name)) for name in options.coords]
        )
        if design.clock is not None and not options.dynamic:
            knots = np.c_[knots, design.clock(table)]
    except InputError as error:
        raise InputError(f"In the knots file {file}: {error}") from None
    return dataclasses.replace(options, knots=knots, knots_file=None)


def _require_noise(data: Observations, options: Options) -> None:
    exact = data.rows.sites[data.rows.known_variance == 0]
    if len(np.unique(exact, axis=0)) < len(exact):
        raise InputError("The nugget cannot be fixed at 0, because some sites have several rows.")
    if options.approx == "pp" and len(exact):
        raise InputError("The plain predictive process needs a positive nugget; use approx mpp.")
