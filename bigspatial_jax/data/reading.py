"""From a data frame to checked observations: of one response, of several, or of counts."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from bigspatial_jax.base.errors import InputError, warn_of_data
from bigspatial_jax.data import checks
from bigspatial_jax.data.design import Design, with_response
from bigspatial_jax.data.observations import Observations, Rows
from bigspatial_jax.families.options import FamilyOptions
from bigspatial_jax.io import columns
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.options.columns import ColumnOptions
from bigspatial_jax.runtime.transforms import concatenate


def observe(frame: pd.DataFrame, options: Options) -> tuple[Design, Observations]:
    """Refuse what cannot be fitted, and warn of what is suspicious."""
    named, chosen = options.of(ColumnOptions), options.of(FamilyOptions)
    if named.responses:
        return _several(frame.reset_index(drop=True), options)
    frame, response = with_response(frame, named.response)
    design, family = _design(frame, options), chosen.likelihood()
    response = family.modelled(columns.column(frame, named.response), response)
    data = Observations(design.rows(frame), response)
    checks.warn_of_stray_sites(data.rows.positions, frame.index.to_numpy())
    if data.rows.size is None:
        data = checks.without_copies(data)
        checks.require_informative(data, design, named.response)
        checks.warn_of_wild_values(response, frame.index.to_numpy(), named.response)
        if chosen.transform is None and named.noise_sd is None:
            checks.warn_of_skew(response, named.response)
    else:
        require_counts(frame, options, response, data.rows.size)
        rates = family.shown(response, data.rows.size)
        checks.require_informative(Observations(data.rows, rates), design, named.response)
    return design, data


def _design(frame: pd.DataFrame, options: Options) -> Design:
    design, responses = Design.learn(frame, options), options.of(ColumnOptions).response_names
    named = [*responses, *design.coords, *design.covariates, *design.vary_with]
    named += filter(None, map(design.noise_column, range(len(responses))))
    others = {*design.levels, options.requests.time}
    checks.warn_of_fill_values(frame, (name for name in named if name not in others))
    checks.warn_of_degrees(frame, options.of(ColumnOptions))
    checks.warn_of_twin_labels(design)
    checks.warn_of_dates_as_labels(design)
    return design


def require_counts(
    frame: pd.DataFrame,
    options: Options,
    response: Float[np.ndarray, " n"] | None,
    size: np.ndarray,
) -> None:
    """Refuse sizes, and any responses, that the family cannot have."""
    family, name = options.of(FamilyOptions).likelihood(), options.requests.size
    if name is not None:
        family.require_sizes(columns.column(frame, name), size)
    if response is not None:
        series = columns.column(frame, options.of(ColumnOptions).response)
        family.require_support(series, response, size, name)


def _several(frame: pd.DataFrame, options: Options) -> tuple[Design, Observations]:
    """A row for each value that is present, response by response."""
    responses, family = options.of(ColumnOptions).responses, options.of(FamilyOptions).likelihood()
    values = columns.matrix(frame, responses, allow_missing=True)
    present = ~np.isnan(values)
    for name in np.array(responses)[~present.any(axis=0)]:
        raise InputError(f"No row has a value of the response {str(name)!r}.")
    if not (used := present.any(axis=1)).all():
        message = f"Dropped {np.sum(~used):,} of {len(frame):,} rows, which have no response."
        warn_of_data(message)
    frame, values, present = frame[used], values[used], present[used]
    design = _design(frame, options)
    for k, name in enumerate(responses):
        values[:, k] = family.modelled(columns.column(frame, name), values[:, k])
    checks.warn_of_stray_sites(design.positions(frame), frame.index.to_numpy())
    rows = [design.rows(frame[has], response=k, sample=1) for k, has in enumerate(present.T)]
    parts = [Observations(own, values[present[:, k], k]) for k, own in enumerate(rows)]
    data = checks.without_copies(concatenate(parts, axis=0))
    if design.samples:
        _number_samples(design, data.rows, design.sites(frame), present)
    for k, (name, own) in enumerate(zip(responses, data.by_response(), strict=True)):
        try:
            checks.require_informative(own, design, name)
        except InputError as error:
            raise InputError(f"Among the rows that have {name!r}: {error}") from None
        checks.warn_of_wild_values(parts[k].response, frame.index.to_numpy()[present[:, k]], name)
    return design, data


def _number_samples(design: Design, rows: Rows, sites: np.ndarray, present: np.ndarray) -> None:
    """The table's rows at one place are samples 1, 2, …; but copies that were dropped are one."""
    if len(rows.sites) == present.sum():
        places = pd.DataFrame(sites[:, : -design.marks])
        sample = places.groupby(list(places)).cumcount().to_numpy() + 1
        rows.sites[:, -1] = np.concatenate([sample[has] for has in present.T])
    else:
        z = rows.sites[:, -design.marks : -1].reshape(len(rows.sites), rows.responses, -1).sum(1)
        kinds = pd.Series(np.unique(z, axis=0, return_inverse=True)[1].ravel())
        rows.sites[:, -1] = kinds.groupby([*rows.sites[:, : -design.marks].T]).rank(method="dense")
