"""The model in time that a fit's options describe."""

import numpy as np

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.data.observations import Observations
from bigspatial_jax.models.base import Model
from bigspatial_jax.models.temporal import dynamic
from bigspatial_jax.models.temporal.covariance import EvolvingModel, SpaceTimeModel
from bigspatial_jax.models.temporal.options import TimeOptions
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.options.columns import ColumnOptions
from bigspatial_jax.posterior import priors
from bigspatial_jax.posterior.covariance_model import AbstractCovarianceModel
from bigspatial_jax.posterior.predictive import Formulas


def in_time(
    within: AbstractCovarianceModel, options: Options, data: Observations
) -> AbstractCovarianceModel:
    """A model in space, extended to time."""
    own, rows = options.of(TimeOptions), data.rows
    if own.dynamic:
        for name in ("persistence", "level_persistence"):
            _require_within(options, name, -1.0, 1.0, closed=False)
        variances = np.array([each.scales().variance for each in data.by_response()])
        names = options.of(ColumnOptions).responses
        return EvolvingModel(within, -1 - rows.marks, names, variances if names else None)
    for name in {*options.fix, *options.priors}:
        if name.rpartition(".")[2] == "interaction":
            _require_within(options, name, 0.0, 1.0, closed=True)
    if options.covariance is not None:
        return within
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


_SMOOTHER = Formulas(dynamic.marginals, dynamic.map_draws)
MODEL = Model(
    lambda within, options, _, data: in_time(within, options, data),
    formulas=lambda problem, _: _SMOOTHER if problem.options.dynamic else None,
)
