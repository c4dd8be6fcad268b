"""Giving stations effects of their own, where their repeated rows show that they have them."""

import warnings

import pandas as pd

from bigspatial_jax.base import Ability, InputError, warn_of_data
from bigspatial_jax.data.linked import linked_residuals
from bigspatial_jax.data.stations import Evidence, repeat_often, station_effect
from bigspatial_jax.io import columns
from bigspatial_jax.models.base import Trial
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.options.covariance import CovarianceOptions
from bigspatial_jax.posterior import Problem
from bigspatial_jax.terms.options import STATIONS, TermOptions


def with_station_effects(frame: pd.DataFrame, options: Options, _: Trial) -> Options:
    """Add the group of stations to the options if the rows call for it, or stop if none can be."""
    terms = options.of(TermOptions)
    if terms.station_effects == "none" or not _rows_repeat(frame, options):
        return options
    found = _evidence(_quietly_posed(frame, options))
    if found is None:
        return options
    seen = (
        f"The means of repeated rows differ by more than the field explains, as if each station "
        f"had its own effect with an sd of {found.sd:.2g}."
    )
    if "variance" in options.of(CovarianceOptions).fix:
        warn_of_data(f"{seen} The variance is fixed, so none is added; see --groups {STATIONS}.")
        return options
    try:
        extended = _extended(frame, options)
    except InputError as error:
        message = f"{seen} Without that effect, intervals near stations are too narrow, and this "
        message += f"model cannot have it: {error}"
        if found.compelling:
            raise InputError(f"{message} To fit without it, give --station-effects none.") from None
        warn_of_data(message)
        return options
    warn_of_data(f"{seen} The fit includes those effects, as sd_{STATIONS}.")
    return extended


def _rows_repeat(frame: pd.DataFrame, options: Options) -> bool:
    """Take a quick look at the coordinates as they are written, so most fits are posed once."""
    if not all(columns.has_column(frame, name) for name in options.coords):
        return False
    places = pd.DataFrame({name: columns.column(frame, name).array for name in options.coords})
    return repeat_often(places.value_counts(sort=False).to_numpy())


def _quietly_posed(frame: pd.DataFrame, options: Options) -> Problem:
    with warnings.catch_warnings(action="ignore"):
        return Problem.pose(frame, options)


def _evidence(problem: Problem) -> Evidence | None:
    """Give the strongest evidence among the responses that lack any effect of a station."""
    design, options, family = problem.design, problem.options, problem.likelihood
    # A slope that varies over space makes the stations' means differ with their covariates.
    if design.varying_coefficients or options.lacking(Ability.POSTERIOR):
        return None
    # Out of time, the rows at a site share a latent nugget, or what the knots leave of the field.
    latent_nugget = design.sized and not family.noise_is_nugget and "nugget" in problem.space.priors
    if design.clock is None and (options.lacking(Ability.NEAR_PARENT) or latent_nugget):
        return None
    found = (station_effect(design, each) for each in linked_residuals(problem.data, family))
    return max(filter(None, found), key=lambda each: each.compelling, default=None)


def _extended(frame: pd.DataFrame, options: Options) -> Options:
    """Give the options with the group of stations, and refuse them if they cannot be fitted."""
    if columns.has_column(frame, STATIONS):
        raise InputError(f"The table has a column {STATIONS!r}, which is that effect's name.")
    extended = options.replace(groups=(*options.of(TermOptions).groups, STATIONS))
    problem = _quietly_posed(frame, extended)
    if extended.requests.filtered:
        # Each station is a column of the filter, whose room is checked along with its knots.
        problem.prepare()
    return extended
