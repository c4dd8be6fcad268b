"""From a data frame to checked observations: of one response, of several, or of counts."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from bigspatial_jax.base import InputError, name_list, warn_of_data
from bigspatial_jax.data import censoring, checks, fills, neighbors
from bigspatial_jax.data.design import Design, with_response
from bigspatial_jax.data.observations import Observations, Rows
from bigspatial_jax.families.options import FamilyOptions
from bigspatial_jax.io import columns
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.options.columns import ColumnOptions
from bigspatial_jax.runtime import capacity
from bigspatial_jax.runtime.transforms import concatenate
from bigspatial_jax.terms.options import TermOptions


def observe(frame: pd.DataFrame, options: Options) -> tuple[Design, Observations]:
    """Refuse what cannot be fitted, and warn of what is suspicious."""
    named, chosen = options.of(ColumnOptions), options.of(FamilyOptions)
    measured = measured_columns(frame := columns.numbered(frame), options)
    frame = fills.without_codes(frame, measured, named.response_names, named.missing)
    if chosen.counts:
        return _latent(frame, options)
    if named.responses:
        return _several(frame, options)
    frame, response = with_response(frame, named.response)
    design, family = _design(frame, options), chosen.likelihood()
    response = family.modelled(columns.column(frame, named.response), response)
    data = Observations(design.rows(frame), response)
    checks.warn_of_stray_sites(data.rows.positions, frame.index.to_numpy())
    near = _neighbors(design, data.rows)
    for name in design.numeric_covariates:
        neighbors.warn_of_directions(near, columns.numbers(columns.column(frame, name)), name)
    whole, kept = data, _originals(frame, design, data.rows, response, near)
    data = checks.without_copies(data if kept.all() else data.take(kept))
    checks.require_informative(data, design, named.response)
    sound = _warn_of_values(frame, named.response, whole, near)
    if chosen.transform is None and named.noise_sd is None:
        checks.warn_of_skew(response[sound], named.response)
    return design, data


def _latent(frame: pd.DataFrame, options: Options) -> tuple[Design, Observations]:
    """For any family but the Gaussian: a row for each value, response by response."""
    named, chosen = options.of(ColumnOptions), options.of(FamilyOptions)
    family, names = chosen.likelihood(named.responses), named.response_names
    written, (frame, limits) = frame, censoring.separated(frame, names)
    if named.responses:
        frame, values = _with_responses(frame, names)
    else:
        frame, response = with_response(frame, named.response)
        values, series = response[:, None], columns.column(frame, named.response)
        if family.components:
            for own in limits.values():
                advice = "A hurdle takes no limits: write 0 for none, or use family tweedie."
                columns.refuse_rows(
                    series, own.sides.loc[series.index].to_numpy() != 0, "is a limit", advice
                )
            if response.all() or not response.any():
                raise InputError(f"A hurdle needs both zeros and amounts in {named.response!r}.")
            values, names = family.divided(series, response), names * len(family.components)
    design, parts, sides = _design(frame, options, written), [], []
    checks.warn_of_stray_sites(design.positions(frame), frame.index.to_numpy())
    for k, name in enumerate(names):
        own, member = frame[has := ~np.isnan(values[:, k])], family.member(k)
        sized = family.is_sized(k)
        series, rows = columns.column(own, name), design.rows(own, with_noise=sized, response=k)
        seen, side = censoring.bounded(
            series, values[has, k], design.sizes(own, sized), limits.get(name), member
        )
        require_counts(own, options, seen, design.sizes(own, sized), k)
        parts.append(Observations(rows, member.modelled(series, seen)))
        sides.append(side)
        alone = parts[-1].by_response()[k]
        rates = alone.response if member.in_units else member.shown(seen, rows.size)
        try:
            checks.require_informative(Observations(alone.rows, rates), design, name)
        except InputError as error:
            among = f"Among the rows of {design.responses[k]!r}: " if design.responses else ""
            raise InputError(f"{among}{error}") from None
    near = _neighbors(design, design.rows(frame, with_noise=False))
    for name in design.numeric_covariates:
        neighbors.warn_of_directions(near, columns.numbers(columns.column(frame, name)), name)
    data, every = concatenate(parts, axis=0), np.concatenate(sides)
    in_units = tuple(k for k in range(len(names)) if family.member(k).in_units)
    return design, Observations(data.rows, data.response, every if every.any() else None, in_units)


def measured_columns(frame: pd.DataFrame, options: Options) -> list[str]:
    """The columns of numbers in which a fill value can stand."""
    named, asked = options.of(ColumnOptions), options.requests
    mean = options.of(TermOptions)
    others = [
        *mean.covariates,
        *mean.splines,
        mean.offset or "",
        *asked.vary_with,
        *asked.varying_coefficients,
    ]
    others += [named.noise_sd or "", *name_list(named.noise_sd or "")]
    # Any number may be a class's code, so one is missing only if the user says so.
    declared = isinstance(named.missing, tuple)
    others = [n for n in others if n not in mean.factors] + [*mean.factors] * declared
    others = [n for n in others if n and n not in (*named.coords, asked.time, asked.regions)]
    others = [name for name in others if columns.has_column(frame, name)]
    numeric = (name for name in others if not columns.is_text(columns.column(frame, name)))
    return [*named.response_names, *numeric]


def _neighbors(design: Design, rows: Rows) -> neighbors.Neighbors:
    times = None if design.clock is None else rows.sites[:, -1 - design.marks]
    return neighbors.Neighbors.of(rows.positions, design.lonlat, times)


def _originals(
    frame: pd.DataFrame, design: Design, rows: Rows, values: np.ndarray, near: neighbors.Neighbors
) -> Bool[np.ndarray, " n"]:
    """All rows but the copies with rounded coordinates, which would prove a zero nugget."""
    if rows.known_variance.all():
        return np.ones(len(frame), dtype=bool)
    terms = zip(design.covariates, design.by_term(rows.covariates), strict=False)
    measured = [own for name, (_, own) in terms if not design.is_coordinate(name)]
    measured += [group.codes(frame) for group in design.groups]
    if design.clock is not None:
        measured.append(rows.sites[:, -1 - design.marks])
    coordinates, compared = columns.matrix(frame, design.coords), [values, *measured]
    copies = neighbors.rounded_copies(near, coordinates, np.column_stack(compared))
    if copies.any():
        warn_of_data(
            f"Dropped {copies.sum():,} rows that are copies of other rows but for the rounding "
            f"of their coordinates, such as data row {frame.index[copies.argmax()] + 1}."
        )
    return ~copies


def _warn_of_values(
    frame: pd.DataFrame, name: str, data: Observations, near: neighbors.Neighbors
) -> Bool[np.ndarray, " n"]:
    """Say what is suspicious in a response, and return the rows that are not."""
    shown, numbers = columns.numbers(columns.column(frame, name)), frame.index.to_numpy()
    neighbors.warn_of_directions(near, shown, name)
    if not (sound := ~np.isin(shown, fills.standing_apart(shown))).all():
        # Codes have had their warning, and must not hide another fault.
        shown, modelled = (np.where(sound, v, np.median(v[sound])) for v in (shown, data.response))
        data = Observations(data.rows, modelled)
    sound[neighbors.warn_of_absurd_rows(near, data.residual(), shown, numbers, name)] = False
    checks.warn_of_wild_values(data.response[sound], numbers[sound], name)
    return sound


def _design(frame: pd.DataFrame, options: Options, written: pd.DataFrame | None = None) -> Design:
    """`written` has these rows with any limits as they were given."""
    design, responses = Design.learn(frame, options), options.of(ColumnOptions).response_names
    capacity.require_design(
        rows=len(frame) * len(responses), coefficients=len(design.coefficient_names)
    )
    named = [*responses, *design.coords, *design.covariates, *design.vary_with]
    named += filter(None, [design.offset])
    named += filter(None, map(design.noise_column, range(len(responses))))
    others = {*design.levels, options.requests.time}
    checked = frame if written is None else written.loc[frame.index]
    fills.warn_of_fill_values(checked, (name for name in named if name not in others))
    checks.warn_of_degrees(frame, options.of(ColumnOptions))
    checks.warn_of_twin_labels(design)
    checks.warn_of_dates_as_labels(design)
    return design


def require_counts(
    frame: pd.DataFrame,
    options: Options,
    response: Float[np.ndarray, " n"] | None,
    size: np.ndarray,
    number: int = 0,
) -> None:
    """Refuse sizes, and any values, that the family of a response or component cannot have."""
    named = options.of(ColumnOptions)
    family = options.of(FamilyOptions).likelihood(named.responses)
    name = options.requests.size if family.is_sized(number) else None
    if name is not None:
        family.member(number).require_sizes(columns.column(frame, name), size)
    if response is not None:
        series = columns.column(
            frame, named.responses[number] if named.responses else named.response
        )
        family.member(number).require_support(series, response, size, name)


def _with_responses(frame: pd.DataFrame, names: tuple[str, ...]) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows that have any of several responses, and their values."""
    values = columns.matrix(frame, names, allow_missing=True)
    present = ~np.isnan(values)
    for name in np.array(names)[~present.any(axis=0)]:
        raise InputError(f"No row has a value of the response {str(name)!r}.")
    if not (used := present.any(axis=1)).all():
        warn_of_data(f"Dropped {np.sum(~used):,} of {len(frame):,} rows, which have no response.")
    return frame[used], values[used]


def _several(frame: pd.DataFrame, options: Options) -> tuple[Design, Observations]:
    """A row for each value that is present, response by response."""
    responses, family = options.of(ColumnOptions).responses, options.of(FamilyOptions).likelihood()
    frame, values = _with_responses(frame, responses)
    present = ~np.isnan(values)
    design = _design(frame, options)
    if design.noise_sd is None:
        whole = design.rows(frame)
        kept = _originals(frame, design, whole, values, _neighbors(design, whole))
        frame, values, present = frame[kept], values[kept], present[kept]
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
        alone = parts[k].by_response()[k]
        _warn_of_values(frame[present[:, k]], name, alone, _neighbors(design, parts[k].rows))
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
