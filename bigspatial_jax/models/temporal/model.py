"""Parameters of fields that change with time: continuously, or from one step to the next."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.linalg import block_diag
from jaxtyping import Float
from numpyro.distributions import Distribution

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.covariance.anisotropy import Transformed
from bigspatial_jax.covariance.base import AbstractCovariance
from bigspatial_jax.covariance.fields import AbstractField, LeadingField
from bigspatial_jax.covariance.spacetime import Gneiting, Separable
from bigspatial_jax.covariance.stationary import Matern
from bigspatial_jax.data import Design
from bigspatial_jax.data.observations import Observations, Scales
from bigspatial_jax.io.clock import Clock
from bigspatial_jax.models.base import Model
from bigspatial_jax.models.stationary.model import StationaryModel
from bigspatial_jax.models.temporal import dynamic
from bigspatial_jax.models.temporal.dynamic import DynamicModel, require_room
from bigspatial_jax.models.temporal.options import TimeOptions
from bigspatial_jax.models.temporal.steps import LastingModel, SteppedModel
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.options.columns import ColumnOptions
from bigspatial_jax.posterior import Formulas, Problem, Result, Trend, Values, priors
from bigspatial_jax.posterior.covariance_model import (
    AbstractCovarianceModel,
    AbstractWrapper,
    Labels,
)


class SpaceTimeModel(AbstractWrapper):
    """`within` in a space of this `dimension`, times an exponential in time; or else `gneiting`.

    `span` is the time that the data cover. So many entries lie `between` a position and its time.
    """

    within: AbstractCovarianceModel
    gneiting: bool = eqx.field(static=True)
    dimension: int = eqx.field(static=True)
    span: float = eqx.field(static=True)
    between: int = eqx.field(static=True, default=0)

    def default_priors(self, scales: Scales) -> dict[str, Distribution]:
        chosen = {"time_range": priors.time_range_prior(self.span)}
        chosen |= {"interaction": dist.Uniform(0.0, 1.0)} if self.gneiting else {}
        return self.within.default_priors(scales) | chosen

    def guesses(self, scales: Scales) -> list[dict[str, np.ndarray]]:
        own = [{"time_range": np.asarray(fraction * self.span)} for fraction in (0.02, 0.3)]
        return [guess | each for each in own for guess in self.within.guesses(scales)]

    def build(self, values: Values) -> AbstractCovariance:
        if not self.gneiting:
            return Separable(self.within.build(values), Matern(1.0, values["time_range"]))
        assert isinstance(self.within, StationaryModel)
        own = values["time_range"], values["interaction"], self.within.smoothness_at(values)
        transform = block_diag(self.within.in_ranges(values, self.dimension), jnp.ones((1, 1)))
        return Transformed(Gneiting(values["variance"], 1.0, *own), transform)

    def nugget(self, values: Values) -> AbstractField:
        return LeadingField(self.within.nugget(values), 1)

    def fields(self, values: Values) -> dict[str, AbstractField]:
        return {name: LeadingField(each, 1) for name, each in self.within.fields(values).items()}

    def describe(self) -> str:
        return f"{self.within.describe()}, {'Gneiting' if self.gneiting else 'separable'} in time"

    def metric(self, values: Values) -> Float[np.ndarray, "k d"] | None:
        if (in_space := self.within.in_ranges(values, self.dimension)) is None:
            return None
        in_space = jnp.pad(in_space, ((0, 0), (0, self.between)))
        return np.asarray(block_diag(in_space, 1 / values["time_range"]))


class EvolvingModel(AbstractWrapper):
    """The dynamic model's parameters: the field's at one time, and how it and a level persist.

    A site's step is in `column`. Several `responses` each have a level, and a `typical` variance.
    If `centred`, the field has a mean of zero over the knots, so that only the level moves it all.
    """

    within: AbstractCovarianceModel
    column: int = eqx.field(static=True, default=-1)
    responses: tuple[str, ...] = eqx.field(static=True, default=())
    typical: Float[np.ndarray, " responses"] | None = None
    centred: bool = eqx.field(static=True, default=False)

    def _of_levels(self, scales: Scales) -> Scales:
        return scales if self.typical is None else scales._replace(variance=self.typical)  # type: ignore[arg-type]

    def default_priors(self, scales: Scales) -> dict[str, Distribution]:
        own = dict.fromkeys(("persistence", "level_persistence"), dist.Uniform(-1.0, 1.0))
        level = priors.nugget_prior(self._of_levels(scales))
        return self.within.default_priors(scales) | {**own, "level_variance": level}

    def guesses(self, scales: Scales) -> list[dict[str, np.ndarray]]:
        level = self._of_levels(scales).variance / 3
        own = {"persistence": 0.5, "level_persistence": 0.5, "level_variance": level}
        return [guess | jax.tree.map(np.asarray, own) for guess in self.within.guesses(scales)]

    def build(self, values: Values) -> AbstractCovariance:
        """The covariance in space alone."""
        return self.within.build(values)

    def fields(self, values: Values) -> dict[str, AbstractField]:
        return self.within.fields(values)

    def describe(self) -> str:
        return f"{self.within.describe()}, dynamic"

    def labels(self, name: str) -> Labels:
        by_response = name == "level_variance" and self.responses
        return (self.responses,) if by_response else self.within.labels(name)

    def read(self, sites: Float[np.ndarray, "n e"]) -> Float[np.ndarray, "n read"]:
        return np.delete(sites, self.column, axis=1)

    def require_knots(self, knots: np.ndarray, data: Observations, trend: Trend) -> None:
        require_room(int(data.rows.sites[:, self.column].max()) + 1, len(knots), trend)

    def density(self) -> type[DynamicModel]:
        return DynamicModel


def in_time(
    within: AbstractCovarianceModel, options: Options, clock: Clock, data: Observations
) -> AbstractCovarianceModel:
    """A model in space, extended to time."""
    own, rows = options.of(TimeOptions), data.rows
    if own.dynamic:
        for name in ("persistence", "level_persistence"):
            _require_within(options, name, -1.0, 1.0, closed=False)
        variances = np.array([each.scales().variance for each in data.by_response()])
        names = options.of(ColumnOptions).responses
        return EvolvingModel(within, -1 - rows.marks, names, variances if names else None, True)
    for name in {*options.fix, *options.priors}:
        if name.rpartition(".")[2] == "interaction":
            _require_within(options, name, 0.0, 1.0, closed=True)
    if options.covariance is not None:
        return within
    if own.stepped:
        _require_within(options, "persistence", -1.0, 1.0, closed=False)
        if clock.step is None:
            return SteppedModel(within, str(own.time_model), data.times())
        unit = "" if clock.unit == "number" else f" {clock.unit}s"
        step = f"steps of {clock.step:.4g}{unit}" * (clock.step != 1)
        return SteppedModel(within, str(own.time_model), step=step)
    span, dimension = float(np.ptp(rows.sites[:, -1 - rows.marks])), rows.positions.shape[1]
    between = rows.attributes - rows.marks - 1
    return SpaceTimeModel(within, own.time_model == "gneiting", dimension, span, between)


def _require_within(options: Options, name: str, low: float, high: float, closed: bool) -> None:
    value, prior = options.fix.get(name), options.priors.get(name)
    if isinstance(value, int | float) and not (
        low < value < high or closed & (value in (low, high))
    ):
        raise InputError(f"{name} must be between {low:g} and {high:g}, not {value}.")
    if hasattr(prior, "support"):
        least, greatest = priors.bounds(prior)  # type: ignore[arg-type]
        if least < low or greatest > high:
            raise InputError(f"The prior of {name} must keep it between {low:g} and {high:g}.")


def _formulas(problem: Problem, _: Result) -> Formulas | None:
    return Formulas(dynamic.marginals, dynamic.map_draws) if problem.options.dynamic else None


def _covariance(
    within: AbstractCovarianceModel, options: Options, design: Design, data: Observations
) -> AbstractCovarianceModel:
    assert design.clock is not None
    changing = in_time(within, options, design.clock, data)
    return LastingModel(changing, within) if options.of(TimeOptions).lasting_field else changing


MODEL = Model(_covariance, formulas=_formulas)
