"""A fit before any computation: the data, and the model with every default filled in."""

from typing import Self

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Float

from bigspatial_jax.approximation.plan import Plan, as_sites
from bigspatial_jax.errors import InputError
from bigspatial_jax.models import priors
from bigspatial_jax.models.covariance_model import AbstractCovarianceModel
from bigspatial_jax.models.custom import CustomModel
from bigspatial_jax.models.gaussian import GaussianModel
from bigspatial_jax.models.observations import Observations
from bigspatial_jax.models.parameters import ParameterSpace
from bigspatial_jax.models.stationary import StationaryModel
from bigspatial_jax.models.stretch import choose_stretch
from bigspatial_jax.models.trend import Trend, make_trend
from bigspatial_jax.workflow.design import Design, require_informative, with_response
from bigspatial_jax.workflow.options import Options


class Problem(eqx.Module):
    """It is saved with a run, so that a later change of defaults leaves the run as it was."""

    options: Options
    design: Design
    data: Observations
    covariance: AbstractCovarianceModel
    space: ParameterSpace
    trend: Trend

    @classmethod
    def pose(cls, frame: pd.DataFrame, options: Options) -> Self:
        """Check the data against the options, and resolve the model."""
        frame, response = with_response(frame, options.response)
        design = Design.learn(frame, options)
        data = Observations(design.rows(frame), response)
        require_informative(data, design, options.response)

        covariance = _covariance_model(options, data)
        scales = data.scales()
        defaults = covariance.default_priors(scales) | {"nugget": priors.nugget_prior(scales)}
        known = [*defaults, *design.coefficient_names]
        if isinstance(covariance, StationaryModel) and "smoothness" not in known:
            known.append("smoothness")
        priors.refuse_unknown(options.fix, known, "fix")
        priors.refuse_unknown(options.priors, known, "set a prior for")
        space = priors.resolve_priors(defaults, options.priors, options.fix)
        if space.fixed.get("nugget") == 0:
            _require_noise(data, options)
        trend = make_trend(data, design.coefficient_names, options.priors, options.fix)
        return cls(options, design, data, covariance, space, trend)

    def prepare(self, metric: Float[np.ndarray, "k d"] | None = None) -> Plan:
        """Lay out the distinct sites under the chosen approximation."""
        sites, knots = self.data.distinct_sites()[0], self.options.knots
        if np.ndim(knots):
            knots = self.design.embed(as_sites(knots, len(self.design.coords)))
        return self.options.approximation(len(sites), knots).prepare(sites, metric)

    def model(self, plan: Plan) -> GaussianModel:
        """The target of inference."""
        return GaussianModel(self.space, self.covariance, self.trend, self.data, plan)


def _covariance_model(options: Options, data: Observations) -> AbstractCovarianceModel:
    if options.covariance is not None:
        return CustomModel(options.covariance)
    stretch = None
    if not options.isotropic:
        stretch = choose_stretch(data.rows.sites, options.lonlat, [*options.fix, *options.priors])
    return StationaryModel(stretch, options.matern_smoothness(), options.coords)


def _require_noise(data: Observations, options: Options) -> None:
    exact = data.rows.sites[data.rows.known_variance == 0]
    if len(np.unique(exact, axis=0)) < len(exact):
        raise InputError("The nugget cannot be fixed at 0, because some sites have several rows.")
    if options.approx == "pp" and len(exact):
        raise InputError("The plain predictive process needs a positive nugget; use approx mpp.")
