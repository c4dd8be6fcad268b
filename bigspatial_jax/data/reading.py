"""From a data frame to checked observations: of one response, of several, or of counts."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from bigspatial_jax.base import InputError
from bigspatial_jax.data import censoring, checks, cleaning, fills, neighbors, offsets, zeros
from bigspatial_jax.data.cleaning import Cleaned
from bigspatial_jax.data.design import Design
from bigspatial_jax.data.observations import Observations, Rows
from bigspatial_jax.families.base import AbstractLogLinked
from bigspatial_jax.families.options import FamilyOptions
from bigspatial_jax.io import columns
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.options.columns import ColumnOptions
from bigspatial_jax.runtime.transforms import concatenate


def observe(frame: pd.DataFrame, options: Options) -> tuple[Design, Observations]:
    """Refuse what cannot be fitted, and warn of what is suspicious.

    There is a row for each value that is present, response by response.
    """
    named, clean = options.of(ColumnOptions), cleaning.cleaned(frame, options)
    family, design = options.of(FamilyOptions).likelihood(named.responses), clean.design
    frame, limits = censoring.separated(clean.frame, names := named.response_names)
    values = columns.matrix(frame, names, allow_missing=True)
    if family.components:
        series = columns.column(frame, named.response)
        for own in limits.values():
            advice = "A hurdle takes no limits: write 0 for none, or use family tweedie."
            columns.refuse_rows(series, own.sides.to_numpy() != 0, "is a limit", advice)
        if values.all() or not values.any():
            raise InputError(f"A hurdle needs both zeros and amounts in {named.response!r}.")
        values, names = family.divided(series, values[:, 0]), names * len(family.components)
    checks.warn_of_stray_sites(design.positions(frame), frame.index.to_numpy())
    for name in design.numeric_covariates:
        neighbors.warn_of_directions(clean.near, columns.numbers(columns.column(frame, name)), name)
    parts, sides, present = [], [], ~np.isnan(values)
    for k, (name, has) in enumerate(zip(names, present.T, strict=True)):
        own, member = frame if has.all() else frame[has], family.member(k)
        series, sized = columns.column(own, name), family.is_sized(k)
        several = int(bool(named.responses) and not design.sized)
        rows = design.rows(own, with_noise=sized, response=k, sample=several)
        sizes = design.sizes(own, sized)
        seen, side = censoring.bounded(series, values[has, k], sizes, limits.get(name), member)
        if design.sized:
            require_counts(own, options, seen, sizes, k)
        parts.append(Observations(rows, member.modelled(series, seen)))
        sides.append(side)
        near = clean.near if has.all() else cleaning.neighbors_of(own, design)
        alone = parts[-1].by_response()[k]
        _check_response(Cleaned(own, design, near), options, k, name, alone, seen, side)
    data = concatenate(parts, axis=0) if len(parts) > 1 else parts[0]
    if design.samples:
        _number_samples(design, data.rows, design.sites(frame), present)
    if not design.sized:
        return design, data
    every = np.concatenate(sides)
    in_units = tuple(k for k in range(len(names)) if family.member(k).in_units)
    return design, Observations(data.rows, data.response, every if every.any() else None, in_units)


def _check_response(
    clean: Cleaned,
    options: Options,
    number: int,
    name: str,
    data: Observations,
    seen: Float[np.ndarray, " n"],
    sides: np.ndarray,
) -> None:
    """Check the rows of one response or component, whose values as written are `seen`."""
    named, chosen, design = options.of(ColumnOptions), options.of(FamilyOptions), clean.design
    family, rows = chosen.likelihood(named.responses).member(number), data.rows
    linked = design.sized and not family.in_units
    rates = family.shown(seen, rows.size) if linked else data.response
    try:
        checks.require_informative(Observations(rows, rates), design, name)
    except InputError as error:
        among = f"Among the rows of {design.responses[number]!r}: " if design.responses else ""
        raise InputError(f"{among}{error}") from None
    if design.offset and "offset" not in named.keep:
        if linked and isinstance(family, AbstractLogLinked) and "exposure" in family.takes:
            remedy = f"give it as --exposure {design.offset}"
            offsets.require_logged(rows, seen, design.offset, remedy)
        elif chosen.transform == "log":
            remedy = "take its logarithm in the table, or use family gamma with --exposure"
            offsets.require_logged(rows, seen, design.offset, remedy)
    numbers = clean.frame.index.to_numpy()
    if linked:
        _warn_of_counts(clean.near, numbers, name, data, family)
        return
    sound = _warn_of_values(clean.near, numbers, name, data, seen, sides)
    plain = family.noise_is_nugget or not design.sized
    if plain and not (chosen.transform or named.noise_sd or named.responses):
        checks.warn_of_skew(seen[sound], name)


def _warn_of_values(
    near: neighbors.Neighbors,
    numbers: np.ndarray,
    name: str,
    data: Observations,
    seen: Float[np.ndarray, " n"],
    sides: np.ndarray,
) -> Bool[np.ndarray, " n"]:
    """Say what is suspicious in a response in its own units, and return the rows that are not."""
    neighbors.warn_of_directions(near, seen, name)
    sound = ~np.isin(seen, fills.standing_apart(seen)) & ~zeros.warn_of_failures(
        seen, numbers, name
    )
    if not sound.all():
        # Codes have had their warning, and must not hide another fault.
        seen, modelled = (np.where(sound, v, np.median(v[sound])) for v in (seen, data.response))
        data = Observations(data.rows, modelled)
    # A limit says only that the value is no nearer its neighbours' than that, or no further.
    outward = sides * (seen - np.median(seen)) >= 0
    residual = Observations(data.rows, data.response, in_units=(0,)).residual()
    sound[neighbors.warn_of_absurd_rows(near, residual, seen, numbers, name, outward)] = False
    checked = sound & outward
    checks.warn_of_wild_values(data.response[checked], numbers[checked], name)
    return sound


def _warn_of_counts(
    near: neighbors.Neighbors, numbers: np.ndarray, name: str, data: Observations, family: Any
) -> None:
    """Name the counts or amounts whose rates are absurd beside their neighbours'."""
    counts, sizes = data.response, data.rows.size
    assert sizes is not None
    # One more count at the overall rate keeps a lone event in a tiny exposure from standing out.
    rates = (counts + family.whole) / (sizes + family.whole * sizes.sum() / counts.sum())
    residual = Observations(data.rows, rates).residual()
    neighbors.warn_of_absurd_rows(near, residual, counts, numbers, name, compared=rates)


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
        # Where there is no exposure, the prediction is zero.
        some = size != 0
        family.member(number).require_sizes(columns.column(frame, name)[some], size[some])
    if response is not None:
        series = columns.column(
            frame, named.responses[number] if named.responses else named.response
        )
        family.member(number).require_support(series, response, size, name)


def _number_samples(design: Design, rows: Rows, sites: np.ndarray, present: np.ndarray) -> None:
    """The table's rows at one place are samples 1, 2, and so on."""
    places = pd.DataFrame(sites[:, : -design.marks])
    sample = places.groupby(list(places)).cumcount().to_numpy() + 1
    rows.sites[:, -1] = np.concatenate([sample[has] for has in present.T])
