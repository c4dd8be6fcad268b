"""From a data frame to checked observations: of one response, of several, or of counts."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from bigspatial_jax.errors import InputError, warn_of_data
from bigspatial_jax.evaluation.rescaled import SCALES
from bigspatial_jax.io import columns
from bigspatial_jax.models.observations import Observations
from bigspatial_jax.transforms import concatenate
from bigspatial_jax.workflow import checks
from bigspatial_jax.workflow.design import Design, with_response
from bigspatial_jax.workflow.options import Options


def observe(frame: pd.DataFrame, options: Options) -> tuple[Design, Observations]:
    """Refuse what cannot be fitted, and warn of what is suspicious."""
    if options.responses:
        return _several(frame.reset_index(drop=True), options)
    frame, response = with_response(frame, options.response)
    design = _design(frame, options)
    response = transformed(columns.column(frame, options.response), response, options.transform)
    data = Observations(design.rows(frame), response)
    checks.warn_of_stray_sites(data.rows.positions, frame.index.to_numpy())
    if data.rows.size is None:
        data = checks.without_copies(data)
        checks.require_informative(data, design, options.response)
        checks.warn_of_wild_values(response, frame.index.to_numpy(), options.response)
        if options.transform is None and options.noise_sd is None:
            checks.warn_of_skew(response, options.response)
    else:
        require_counts(frame, options, response, data.rows.size)
        rates = response / np.where(data.rows.size > 0, data.rows.size, 1.0)
        checks.require_informative(Observations(data.rows, rates), design, options.response)
    return design, data


def _design(frame: pd.DataFrame, options: Options) -> Design:
    design = Design.learn(frame, options)
    named = [*options.response_names, *options.coords, *design.covariates]
    named += [*options.vary_with, *filter(None, [options.noise_sd])]
    checks.warn_of_fill_values(frame, (n for n in named if n not in {*design.levels, options.time}))
    checks.warn_of_degrees(frame, options)
    checks.warn_of_twin_labels(design)
    checks.warn_of_dates_as_labels(design)
    return design


def transformed(series: pd.Series, values: np.ndarray, transform: str | None) -> np.ndarray:
    """A column's values on the scale on which they are modelled."""
    if transform == "log":
        advice = "Its logarithm cannot be taken; for values of zero, use transform sqrt."
        columns.refuse_rows(series, values <= 0, "is not positive", advice)
    elif transform == "sqrt":
        columns.refuse_rows(series, values < 0, "is negative", "Its square root cannot be taken.")
    return values if transform is None else SCALES[transform].forward(values)


def require_counts(
    frame: pd.DataFrame, options: Options, response: Float[np.ndarray, " n"], size: np.ndarray
) -> None:
    """Refuse responses that the family cannot have."""
    series = columns.column(frame, options.response)
    advice = f"Family {options.family} needs whole numbers from 0 up, not rates or proportions."
    columns.refuse_rows(series, (response < 0) | (response % 1 != 0), "is not a count", advice)
    if options.family == "binomial":
        problem = f"exceeds {options.trials!r}" if options.trials else "is neither 0 nor 1"
        advice = (
            "" if options.trials else "If a row has several trials, give their column as --trials."
        )
        columns.refuse_rows(series, response > size, problem, advice)


def _several(frame: pd.DataFrame, options: Options) -> tuple[Design, Observations]:
    """A row for each value that is present, response by response."""
    values = columns.matrix(frame, options.responses, allow_missing=True)
    present = ~np.isnan(values)
    for name in np.array(options.responses)[~present.any(axis=0)]:
        raise InputError(f"No row has a value of the response {str(name)!r}.")
    if not (used := present.any(axis=1)).all():
        message = f"Dropped {np.sum(~used):,} of {len(frame):,} rows, which have no response."
        warn_of_data(message)
    frame, values, present = frame[used], values[used], present[used]
    design = _design(frame, options)
    for k, name in enumerate(options.responses):
        values[:, k] = transformed(columns.column(frame, name), values[:, k], options.transform)
    places = pd.DataFrame(design.positions(frame))
    checks.warn_of_stray_sites(places.to_numpy(), frame.index.to_numpy())
    sample = places.groupby(list(places.columns)).cumcount().to_numpy() + 1
    parts = [
        Observations(design.rows(frame[has], response=k, sample=1), values[has, k])
        for k, has in enumerate(present.T)
    ]
    data = checks.without_copies(concatenate(parts, axis=0))
    if design.samples and len(data.response) == present.sum():
        data.rows.sites[:, -1] = np.concatenate([sample[has] for has in present.T])
    for k, (name, own) in enumerate(zip(options.responses, data.by_response(), strict=True)):
        try:
            checks.require_informative(own, design, name)
        except InputError as error:
            raise InputError(f"Among the rows that have {name!r}: {error}") from None
        checks.warn_of_wild_values(parts[k].response, frame.index.to_numpy()[present[:, k]], name)
    return design, data
