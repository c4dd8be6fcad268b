"""A fit before any computation: the data, and the model with every default filled in."""

import dataclasses
import warnings
from typing import Self

import equinox as eqx
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Float
from scipy.spatial import KDTree

from bigspatial_jax.approximation.methods import require_memory
from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.errors import DataWarning, InputError
from bigspatial_jax.evaluation.variogram import variogram_nugget
from bigspatial_jax.geometry.knots import place_knots, place_knots_on_sphere
from bigspatial_jax.geometry.sites import as_sites
from bigspatial_jax.io import columns
from bigspatial_jax.io.tables import as_frame
from bigspatial_jax.models import priors
from bigspatial_jax.models.covariance_model import AbstractCovarianceModel
from bigspatial_jax.models.custom import CustomModel
from bigspatial_jax.models.gaussian import GaussianModel
from bigspatial_jax.models.knots import KnotPrior
from bigspatial_jax.models.observations import Observations
from bigspatial_jax.models.parameters import ParameterSpace
from bigspatial_jax.models.regional import RegionalModel
from bigspatial_jax.models.stationary import StationaryModel
from bigspatial_jax.models.stretch import choose_stretch
from bigspatial_jax.models.treed import TreedModel
from bigspatial_jax.models.trend import Trend, make_trend
from bigspatial_jax.workflow import checks
from bigspatial_jax.workflow.design import Design, with_response
from bigspatial_jax.workflow.options import Options
from bigspatial_jax.workflow.spectral import spectral_model
from bigspatial_jax.workflow.treed import require_knots, treed_model
from bigspatial_jax.workflow.varying import BY_AXES, varying_model

_EXPECTED_KNOTS = 10.0


class Problem(eqx.Module):
    """It is saved with a run, so that a later change of defaults leaves the run as it was."""

    options: Options
    design: Design
    data: Observations
    covariance: AbstractCovarianceModel
    space: ParameterSpace
    trend: Trend
    knot_prior: KnotPrior | None = None

    @classmethod
    def pose(cls, frame: pd.DataFrame, options: Options) -> Self:
        """Check the data against the options, and resolve the model."""
        frame, response = with_response(frame, options.response)
        design = Design.learn(frame, options)
        if options.knots_file is not None:
            options = _with_knots_read(options, options.knots_file)
        data = checks.without_copies(Observations(design.rows(frame), response))
        checks.require_informative(data, design, options.response)
        checks.warn_of_wild_values(response, frame.index.to_numpy(), options.response)
        if isinstance(options.fix.get("nugget"), str) and options.fix["nugget"] == "variogram":
            options = dataclasses.replace(options, fix=options.fix | {"nugget": _nugget(data)})

        covariance = _covariance_model(options, design, data)
        scales = data.scales()
        defaults = covariance.default_priors(scales)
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
        if np.any(space.fixed.get("nugget") == 0):
            _require_noise(data, options)
        trend = make_trend(data, design.coefficient_names, options.priors, options.fix)
        return cls(options, design, data, covariance, space, trend, _knot_prior(options, data))

    def prepare(self, metric: Float[np.ndarray, "k d"] | None = None) -> Plan:
        """Lay out the distinct sites under the chosen approximation."""
        sites = self.data.distinct_sites()[0]
        dimension = self.data.rows.positions.shape[1]
        metric = np.eye(dimension, sites.shape[1]) if metric is None else metric
        knots = self._knots(sites[:, :dimension])
        if isinstance(self.covariance, TreedModel):
            require_knots(self.covariance, knots, self.options.coords)
        if self.data.rows.attributes:
            nearest = KDTree(sites[:, :dimension]).query(knots)[1]
            knots = np.c_[knots, sites[nearest, dimension:]]
        return self.options.approximation(len(sites), knots).prepare(sites, metric)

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

    def model(self, plan: Plan) -> GaussianModel:
        """The target of inference."""
        knots = self.knot_prior
        model = GaussianModel(self.space, self.covariance, self.trend, self.data, plan, knots)
        return model if knots is None else model.with_knots(*knots.start())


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
        warnings.warn(message, DataWarning, stacklevel=4)
    return max(0.0, found)


def _with_knots_read(options: Options, file: str) -> Options:
    table = as_frame(file)
    try:
        knots = np.column_stack(
            [columns.numbers(columns.column(table, name)) for name in options.coords]
        )
    except InputError as error:
        raise InputError(f"In the knots file {file}: {error}") from None
    return dataclasses.replace(options, knots=knots, knots_file=None)


def _require_noise(data: Observations, options: Options) -> None:
    exact = data.rows.sites[data.rows.known_variance == 0]
    if len(np.unique(exact, axis=0)) < len(exact):
        raise InputError("The nugget cannot be fixed at 0, because some sites have several rows.")
    if options.approx == "pp" and len(exact):
        raise InputError("The plain predictive process needs a positive nugget; use approx mpp.")
