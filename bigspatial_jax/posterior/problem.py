"""A fit before any computation: the data, and the model with every default filled in."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bigspatial_jax.approximation.options import ApproximationOptions
from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.base import Ability, InputError, noting, warn_of_data
from bigspatial_jax.data import (
    Design,
    Observations,
    cleaning,
    coordinates,
    fills,
    reading,
    variogram,
    zeros,
)
from bigspatial_jax.data.censoring import has_limits
from bigspatial_jax.families.base import AbstractLikelihood
from bigspatial_jax.families.options import FamilyOptions
from bigspatial_jax.io import columns, geo, vectors
from bigspatial_jax.io.earth import systems
from bigspatial_jax.io.grids.reading import without_idle_axes
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.options.columns import ColumnOptions
from bigspatial_jax.options.covariance import CovarianceOptions
from bigspatial_jax.posterior import priors
from bigspatial_jax.posterior.covariance_model import AbstractCovarianceModel
from bigspatial_jax.posterior.gaussian import GaussianModel
from bigspatial_jax.posterior.knot_prior import KnotPrior
from bigspatial_jax.posterior.latent import LatentModel
from bigspatial_jax.posterior.parameters import ParameterSpace, Values
from bigspatial_jax.posterior.planning import (
    approximation,
    fixed_knots,
    knot_prior,
    space_time_metric,
    with_attributes,
    with_knots_read,
)
from bigspatial_jax.posterior.trend import Trend, make_trend, spread_priors

# Below this ratio of ranges, the nearest sites are nearly the most correlated ones.
_MILD_ANISOTROPY = 1.5


class Problem(eqx.Module):
    """It is saved with a run, so that a later change of defaults leaves the run as it was."""

    options: Options
    design: Design
    data: Observations
    covariance: AbstractCovarianceModel
    space: ParameterSpace
    trend: Trend
    knot_prior: KnotPrior | None = None
    # None if the field is integrated out.
    family: AbstractLikelihood | None = None
    # The warnings about the data.
    notes: tuple[str, ...] = ()

    @classmethod
    def pose(cls, frame: pd.DataFrame, options: Options) -> Self:
        """Check the data against the options, and resolve the model."""
        with noting() as notes:
            options = coordinates.as_described(frame, options)
            problem = cls._resolved(frame, _with_crs(options, frame))
        return dataclasses.replace(problem, notes=tuple(notes))

    @classmethod
    def _resolved(cls, frame: pd.DataFrame, options: Options) -> Self:
        named = options.of(ColumnOptions)
        if "," in named.response and not columns.has_column(frame, named.response):
            options = options.replace(responses=named.responses or named.response)
        vectors.warn_of_polygons(frame)
        chosen, names = options.of(FamilyOptions), options.of(ColumnOptions).response_names
        found = {"components": chosen.likelihood().components, "censored": has_limits(frame, names)}
        design, data = reading.observe(frame, options := options.replace(**found))
        if file := options.of(ApproximationOptions).knots_file:
            options = with_knots_read(options, design, file)
        family, parts = options.of(FamilyOptions).likelihood(options.responses), data.by_response()
        if design.sized:
            variances = [own.scales().variance for own in parts]
            family = family.scaled(variances, [float(own.response.mean()) for own in parts])
        options, covariance = _with_nugget(options, family, data), None
        for model in options.models():
            options = model.completed(options, design)
            covariance = model.covariance(covariance, options, design, data)
        assert covariance is not None
        space = _parameters(options, design, data, covariance, family)
        if not design.sized and np.any(space.fixed.get("nugget") == 0):
            _require_noise(data, options)
        if family.noise_is_nugget and np.any(space.fixed.get("nugget") == 0):
            raise InputError("A response with limits needs a positive nugget.")
        given = options.of(CovarianceOptions)
        trend = make_trend(data, design.coefficient_names, given.priors, given.fix, family, design)
        knots, family = knot_prior(options, data), family if design.sized else None
        return cls(options, design, data, covariance, space, trend, knots, family)

    @property
    def likelihood(self) -> AbstractLikelihood:
        """The family, Gaussian or not."""
        return self.family or self.options.of(FamilyOptions).likelihood()

    @property
    def crs(self) -> str | None:
        """The coordinate system, if it is known."""
        return self.options.crs or (geo.WGS84 if self.options.lonlat else None)

    def guesses(self) -> list[dict[str, Any]]:
        """Values of the covariance's, the family's and the terms' parameters, to search from."""
        spreads = spread_priors(self.design, self.data).items()
        own = self.likelihood.starts() | {name: prior.scale / 2 for name, prior in spreads}
        return [guess | own for guess in self.covariance.guesses(self.data.scales())]

    def seen(self, response: int) -> tuple[Int[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
        """The numbers of a response's rows, and its values on the noise-free predictions' scale."""
        family, parts = self.likelihood, self.data.by_response()
        numbers = range(len(parts)) if family.components else [response]
        values = [family.member(k).shown(parts[k].response, parts[k].rows.size) for k in numbers]
        for later in values[1:]:
            # A later component is seen only where those before it are not zero.
            values[0][values[0] != 0] *= later
        return np.flatnonzero(self.data.rows.response_of == response), values[0]

    def training_values(self) -> dict[str, Float[np.ndarray, " rows"]]:
        """The values of each response, numeric covariate and offset, in the table's units."""
        design, parts, family = self.design, self.data.by_response(), self.likelihood
        covariates = np.concatenate([part.rows.covariates for part in parts])
        terms = dict(zip(design.covariates, design.by_term(covariates), strict=False))
        found = {name: terms[name][1][:, 0] for name in design.numeric_covariates}
        found |= {design.offset: covariates[:, -1]} if design.offset else {}
        if family.components:
            return found | {self.options.response: np.r_[0.0, parts[-1].response]}
        for k, name in enumerate(self.options.response_names):
            found[name] = family.member(k).shown(parts[k].response, 1.0)
        return found

    def cells(self, frame: pd.DataFrame, further: Sequence[str] = ()) -> pd.DataFrame:
        """A grid's table, without the axes that neither the fit nor the `further` columns need."""
        return without_idle_axes(frame, [*cleaning.site_columns(self.options), *further])

    def without_codes(self, frame: pd.DataFrame, responses: Sequence[str] = ()) -> pd.DataFrame:
        """Test rows without fill values in their covariates, and with none in these responses."""
        named, names = self.options.of(ColumnOptions), [*responses, *self.design.numeric_covariates]
        names += [n for n in [self.design.offset] if n and columns.has_column(frame, n)]
        return fills.without_codes(
            frame, names, responses, named.missing, named.kept_values, self.training_values()
        )

    def test_rows(self, frame: pd.DataFrame, response: str) -> pd.DataFrame:
        """The rows of a test table, read as those of training were. They keep their numbers."""
        frame = zeros.with_nones_read(columns.numbered(frame), [response], self.options)
        frame = self.without_codes(frame, [response])
        return zeros.without_empty_exposures(frame, [response], self.options)

    def plan_sites(self) -> Float[np.ndarray, "n e"]:
        """The distinct sites, as the covariance reads them."""
        read = self.covariance.read(sites := self.data.distinct_sites()[0])
        return sites if read is sites else np.unique(read, axis=0)

    def prepare(self, metric: Float[np.ndarray, "k d"] | None = None) -> Plan:
        """Lay out the distinct sites under the chosen approximation."""
        options, design, sites = self.options, self.design, self.plan_sites()
        dimension = self.data.rows.positions.shape[1]
        first = (
            space_time_metric(self.data) if design.continuous else np.eye(dimension, sites.shape[1])
        )
        if self.knot_prior is not None:
            knots = np.asarray(self.knot_prior.positions(self.knot_prior.start()[0]))
        else:
            points = sites[:, first.any(axis=0)]
            points = np.unique(points, axis=0) if design.entries else points
            scales = np.diag(first.sum(axis=1)) if design.continuous else None
            knots = fixed_knots(options, design, points, scales)
        knots = with_attributes(knots, sites, design.entries, design.marks, first)
        self.covariance.require_knots(knots, self.data, self.trend)
        if metric is None and (lengths := self.covariance.axis_lengths()) is not None:
            metric = first.copy()
            metric[:dimension, :dimension] *= lengths.max() / lengths
        if options.lacking(Ability.NO_TAPER):
            # A taper has one block, and is round in as many coordinates as the metric has rows.
            metric = first[:dimension]
        metric = first if metric is None else metric
        metric = np.pad(metric, ((0, 0), (0, sites.shape[1] - metric.shape[1])))
        tapered = options.lacking(Ability.NO_TAPER)
        metric, *views = [metric] if tapered else self.covariance.views(metric, sites)
        wide = bool(views or design.responses)
        plan = approximation(options, len(sites), knots, self.covariance.smooth(), wide).prepare(
            sites, metric
        )
        plan = plan.viewed(views)
        return plan.balanced(self.data.rows.marked(sites)) if design.responses else plan

    def model(self, plan: Plan) -> Any:
        """What inference and prediction see: the posterior density, as a `GaussianModel` has it."""
        given = self.trend, self.data, plan
        if self.family is not None:
            return LatentModel(self.space, self.covariance, self.family, *given)
        if own := self.covariance.density():
            return own(self.space, self.covariance, *given)
        model = GaussianModel(self.space, self.covariance, *given, self.knot_prior)
        return model if self.knot_prior is None else model.with_knots(*self.knot_prior.start())

    def counted(self) -> str:
        """The number of rows, and of any that are censored."""
        data = self.data.by_response()[0] if self.likelihood.components else self.data
        limits = "" if self.data.sides is None else f" ({np.sum(self.data.sides != 0):,} censored)"
        return f"{len(data.response):,} rows{limits}"

    def size(self, plan: Plan) -> str:
        """The rows and the approximation, in a few words."""
        return f"{self.counted()}, {plan.describe(self.knot_prior is not None)}"


def suited_plan(problem: Problem, plan: Plan, values: Values) -> Plan:
    """Under strong anisotropy, the blocks laid out anew in its metric; or else the same plan."""
    if len(plan.layout.blocks) > 1 and plan.system > 1:
        metric = problem.covariance.metric(values)
        if metric is None:
            return plan
        present = np.asarray(plan.metric)[:, : metric.shape[1]]
        if np.linalg.cond(metric @ np.linalg.pinv(present)) > _MILD_ANISOTROPY:
            return problem.prepare(metric)
    return plan


def _with_crs(options: Options, frame: pd.DataFrame) -> Options:
    """The coordinate system that was given, or the table's own, or else that of lonlat."""
    if options.crs is not None and not options.lonlat:
        systems.require_area_of_use(frame, options.coords, options.crs)
    crs = frame.attrs.get("crs") if options.crs is None else geo.parse_crs(options.crs).to_wkt()
    crs = crs if isinstance(crs, str) else None
    if options.lonlat and not (crs and geo.in_degrees(crs)):
        if options.crs is not None:
            raise InputError(f"lonlat needs degrees, and the crs {options.crs} is projected.")
        crs = geo.WGS84
    return options.replace(crs=crs)


def _with_nugget(options: Options, family: AbstractLikelihood, data: Observations) -> Options:
    """Fixed at the variogram's, if that is asked for; or at zero, if the family has none."""
    given = options.of(CovarianceOptions)
    if isinstance(nugget := given.fix.get("nugget"), str) and nugget == "variogram":
        return options.replace(fix=given.fix | {"nugget": _nugget(data)})
    if data.rows.size is None or "nugget" in given.priors:
        return options
    if any(priors.has_nuggets(family, data)):
        return options
    return options.replace(fix={"nugget": 0.0} | given.fix)


def _parameters(
    options: Options,
    design: Design,
    data: Observations,
    covariance: AbstractCovarianceModel,
    family: AbstractLikelihood,
) -> ParameterSpace:
    given, scales = options.of(CovarianceOptions), data.scales()
    defaults = dict(covariance.default_priors(scales))
    if not design.samples:
        defaults.setdefault("nugget", priors.nugget_prior(scales))
    for name in defaults.keys() & family.default_priors().keys():
        raise InputError(f"The family and the model both have a parameter {name!r}; rename one.")
    defaults |= family.default_priors() | spread_priors(design, data)
    for k in range(data.rows.responses):
        priors.require_within(family.member(k).limits, given.priors, given.fix)
    random = options.of(ApproximationOptions).random_knots
    width = len(design.coefficient_names) // data.rows.responses
    plain = width - data.rows.shrunk - data.rows.offset
    shown = (name for k, name in enumerate(design.coefficient_names) if k % width < plain)
    known = [*defaults, *shown, *["n_knots"] * random]
    known += covariance.settable(defaults)
    # Inference relies on these being standard normal.
    known = [n for n in known if n not in {group.weights for group in covariance.shrunk()}]
    priors.refuse_unknown(given.fix, known, "fix")
    priors.refuse_unknown(given.priors, known, "set a prior for")
    return priors.resolve_priors(defaults, given.priors, given.fix)


def _nugget(data: Observations) -> float:
    """The variogram's intercept, less the part of it that is known error."""
    found = variogram.variogram_nugget(data.rows.positions, data.residual())
    found -= float(data.rows.known_variance.mean())
    if found <= 0:
        message = (
            "The variogram shows no nugget, so it is fixed at 0. To estimate it, do not fix it."
        )
        warn_of_data(message)
    return max(0.0, found)


def _require_noise(data: Observations, options: Options) -> None:
    exact = data.rows.sites[data.rows.known_variance == 0]
    if len(np.unique(exact, axis=0)) < len(exact):
        raise InputError("The nugget cannot be fixed at 0, because some sites have several rows.")
    if options.approx == "pp" and len(exact):
        raise InputError("The plain predictive process needs a positive nugget; use approx mpp.")
