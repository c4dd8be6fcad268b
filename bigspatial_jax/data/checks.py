"""What is wrong with a data set, or suspicious about it, said before any fitting."""

from itertools import permutations

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float

from bigspatial_jax.base.errors import InputError, warn_of_data
from bigspatial_jax.data import coordinates
from bigspatial_jax.data.design import Design
from bigspatial_jax.data.fills import standing_apart
from bigspatial_jax.data.observations import Observations, Rows
from bigspatial_jax.families.rescaled import SCALES
from bigspatial_jax.io import columns, geo, times
from bigspatial_jax.options.columns import ColumnOptions
from bigspatial_jax.terms.spline import Spline

# In multiples of the distance between the response's 10th and 90th percentiles.
_WILD = 25
_SKEWED = 1.5


def warn_of_degrees(frame: pd.DataFrame, options: ColumnOptions) -> None:
    """Coordinates that are used as planar, although their names or their system suggest degrees."""
    if options.lonlat or "coords" in options.keep:
        return
    axes = coordinates.roles(frame, options.coords)
    labelled = options.crs and geo.in_degrees(options.crs)
    if labelled and (fault := geo.not_degrees(frame, options.coords)):
        warn_of_data(fault)
    elif {"lon", "lat"} <= {*axes}:
        latitude = options.coords[axes.index("lat")]
        if np.abs(columns.numbers(columns.column(frame, latitude))).max() <= 90:
            warn_of_data(
                f"{' and '.join(map(repr, options.coords[:2]))} look like degrees, but are used as "
                f"planar coordinates. For distances on the Earth, in km, add --lonlat."
            )


def warn_of_twin_labels(design: Design) -> None:
    """Labels that differ only in letter case, or by a last full stop, are usually one."""

    def plain(label: str) -> str:
        return label.casefold().rstrip(". ")

    for name, levels in design.levels.items():
        if twins := [a for a, b in permutations(levels, 2) if plain(a) == plain(b)]:
            warn_of_data(f"In {name!r}, {twins[0]!r} and {twins[1]!r} count as different labels.")


def warn_of_dates_as_labels(design: Design) -> None:
    """A date among the covariates is seldom meant to have a coefficient for each day."""
    for name, levels in design.levels.items():
        if name != design.regions and all(map(times.is_date, levels)):
            warn_of_data(
                f"{name!r} holds dates, and is fitted as {len(levels)} labels with a coefficient "
                f"each. For a trend, use a column of numbers such as days; or name it as the time."
            )


def warn_of_skew(response: Float[np.ndarray, " n"], name: str) -> None:
    """A Gaussian model of a skewed amount, such as a concentration, predicts negative amounts."""
    if response.min() < 0 or response.mean() > 2 * response.std():
        return
    transform = "log" if response.min() > 0 else "sqrt"
    skew, left = (
        scipy.stats.skew(each) for each in (response, SCALES[transform].forward(response))
    )
    if skew > _SKEWED and abs(left) < skew / 2:
        warn_of_data(
            f"{name!r} is skewed and never negative, so its intervals may reach below zero. "
            f"Consider --transform {transform}; cross-validation can compare the two."
        )


def warn_of_stray_sites(positions: Float[np.ndarray, "n d"], numbers: np.ndarray) -> None:
    """Name a site that is far from the rest. `numbers` counts the rows from zero."""
    distance = np.linalg.norm(positions - np.median(positions, axis=0), axis=1)
    usual = np.quantile(distance, 0.95, method="lower")
    if usual > 0 and (count := np.sum(distance > _WILD * usual)):
        warn_of_data(
            f"The site in data row {numbers[distance.argmax()] + 1} is {distance.max():,.4g} from "
            f"the middle of the data, while most are within {usual:,.4g}; {count:,} in all are "
            f"that far out. Check its coordinates: they set the scale of the priors and the maps."
        )


def warn_of_wild_values(response: Float[np.ndarray, " n"], numbers: np.ndarray, name: str) -> None:
    """Name a response that is far from the rest. `numbers` counts the rows from zero."""
    if standing_apart(response):
        return
    low, middle, high = np.quantile(response, [0.1, 0.5, 0.9])
    distance = np.abs(response - middle)
    if high > low and (count := np.sum(distance > _WILD * (high - low))):
        worst = distance.argmax()
        warn_of_data(
            f"{name!r} is {response[worst]:g} in data row {numbers[worst] + 1}, while most values "
            f"are between {low:g} and {high:g}; {count:,} in all are that far out. They will "
            f"dominate the fit. Blank any fill values, or transform the response."
        )


def warn_of_distant_sites(training: Rows, new: Rows) -> None:
    """New sites that are mostly far from all the data are usually in other units, or swapped."""
    centre = training.positions.mean(axis=0)
    radius = np.linalg.norm(training.positions - centre, axis=1).max()
    if np.median(np.linalg.norm(new.positions - centre, axis=1)) > 4 * radius:
        warn_of_data(
            "Most new sites lie far outside the data, where the prediction is just the trend. "
            "Check the units and the order of the coordinates."
        )


def warn_of_extrapolation(design: Design, training: Rows, new: Rows, numbers: np.ndarray) -> None:
    """Name a covariate that is further beyond its training values than they are from each other."""
    # Distant sites have their own warning, and a forecast is meant to extrapolate.
    measured, terms = design.measured_covariates, design.trend_terms
    for k, name in enumerate(terms, start=1):
        if name not in measured:
            continue
        # Each response has its own copy of the column, which is zero in the others' rows.
        old, values = (
            rows.covariates[:, k :: 1 + len(terms)].sum(axis=1) for rows in (training, new)
        )
        beyond = np.maximum(old.min() - values, values - old.max()) / np.ptp(old)
        if count := np.sum(beyond > 1):
            worst = beyond.argmax()
            warn_of_data(
                f"{name!r} is {values[worst]:g} in data row {numbers[worst] + 1}, while the fit "
                f"saw {old.min():g} to {old.max():g}; {count:,} in all are that far out, and their "
                f"predictions cannot be trusted. Look for fill values, or other units."
            )


def note_ends_of_splines(design: Design, frame: pd.DataFrame) -> None:
    """Say how many rows get the value at a curve's end."""
    for term in (term for term in design.terms if isinstance(term, Spline)):
        values, (low, high) = term.linear.read(frame), term.knots[[0, -1]]
        if count := np.sum((values < low) | (values > high)):
            warn_of_data(
                f"{count:,} rows have {term.column!r} beyond the {low:g} to {high:g} that the fit "
                f"saw; theirs run from {values.min():g} to {values.max():g}. Its curve is held "
                f"level beyond its ends."
            )


def note_new_levels(design: Design, frame: pd.DataFrame, latent: bool) -> None:
    """Say which rows get a group's prior spread, and not an effect that was learnt."""
    clock = design.clock
    if clock is not None and clock.levels and (new := clock(frame) >= len(clock.levels)).any():
        label = columns.column(frame, clock.column).iloc[new.argmax()]
        warn_of_data(
            f"{new.sum():,} rows have a time in {clock.column!r} that the fit did not see, such "
            f"as {str(label)!r}. The data say nothing of its own field."
        )
    for group in (each for each in design.groups if each.stations is None):
        if not columns.has_column(frame, group.column):
            if not latent:
                warn_of_data(
                    f"The sites have no column {group.column!r}, so each is taken for a new level, "
                    f"with the spread of {group.spread}."
                )
        elif (new := group.codes(frame) > len(group.levels)).any():
            label = columns.column(frame, group.column).iloc[new.argmax()]
            warn_of_data(
                f"{new.sum():,} rows have a level of {group.column!r} that the fit did not see, "
                f"such as {str(label)!r}. They get the spread of {group.spread}."
            )


def spans_its_axes(positions: Float[np.ndarray, "n d"]) -> bool:
    """Whether anisotropy can be learnt; if not, say so."""
    spread = np.linalg.svd(positions - positions.mean(axis=0), compute_uv=False)
    if spread[-1] > 1e-8 * spread[0]:
        return True
    warn_of_data(
        "The sites lie in a line or a plane and cannot show anisotropy; the model is isotropic."
    )
    return False


def require_informative(data: Observations, design: Design, response: str) -> None:
    """Refuse data from which no spatial model can be learnt, and say why."""
    n, p = len(data.response), 1 + data.rows.plain.shape[1]
    if n < p + 3:
        raise InputError(
            f"There are {n} usable rows, and {p} coefficient(s) need at least {p + 3}."
        )
    if _is_constant(data.response):
        raise InputError(f"The response {response!r} is constant ({data.response[0]:g}).")
    if not np.ptp(data.rows.positions, axis=0).any():
        raise InputError(
            f"Every row is at the same place: {', '.join(design.coords)} never change."
        )
    _require_independent(data.rows.plain, list(design.trend_terms[: p - 1]))
    if data.residual().std() < 1e-7 * data.response.std():
        raise InputError(f"The covariates determine the response {response!r} exactly.")


def _is_constant(values: Float[np.ndarray, " n"]) -> bool:
    return bool(np.ptp(values) <= 1e-13 * np.abs(values).max())


def _require_independent(covariates: Float[np.ndarray, "n p"], names: list[str]) -> None:
    for name, values in zip(names, covariates.T, strict=True):
        if _is_constant(values):
            raise InputError(
                f"The covariate {name!r} is constant, like the intercept; leave it out."
            )
    if not names:
        return
    centred = covariates - covariates.mean(axis=0)
    triangle = np.linalg.qr(centred / np.linalg.norm(centred, axis=0), mode="r")
    for j in np.flatnonzero(np.abs(np.diag(triangle)) < 1e-6):
        weights = np.linalg.solve(triangle[:j, :j], triangle[:j, j])
        others = ", ".join(repr(names[i]) for i in np.flatnonzero(np.abs(weights) > 1e-4))
        raise InputError(
            f"The covariates are collinear: {names[j]!r} is a linear function of {others}. "
            f"Leave one of them out."
        )
