"""From a data frame to a model's arrays, in the same way for training and for new sites."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Float

from bigspatial_jax.base import Ability, InputError, name_list, warn_of_data
from bigspatial_jax.data.observations import Rows
from bigspatial_jax.families.options import FamilyOptions
from bigspatial_jax.geometry.sphere import central_longitude, lonlat_to_cartesian
from bigspatial_jax.io import columns
from bigspatial_jax.io.clock import Clock
from bigspatial_jax.options.assembly import Options, Requests
from bigspatial_jax.options.columns import ColumnOptions
from bigspatial_jax.terms.base import AbstractTerm
from bigspatial_jax.terms.factor import Factor, levels_of
from bigspatial_jax.terms.group import Group
from bigspatial_jax.terms.harmonics import Harmonics
from bigspatial_jax.terms.linear import Linear
from bigspatial_jax.terms.offset import Offset
from bigspatial_jax.terms.options import TermOptions
from bigspatial_jax.terms.shrunk import learn_groups
from bigspatial_jax.terms.spline import Spline

# Times that need finer steps than this share of their least gap are irregular.
_FINEST_STEP = 1 / 5


class Design(eqx.Module):
    """Which columns are used, and each text column's levels; the first is its baseline.

    A site is its position; its region, terms to vary with and time, if it has them; and then its
    marks, which are the weights z of a process of several entries, and perhaps a sample's number;
    or else the codes of its groups.
    """

    coords: tuple[str, ...]
    lonlat: bool
    # One column, or one for each response.
    noise_sd: str | tuple[str, ...] | None
    covariates: tuple[str, ...]
    levels: dict[str, tuple[str, ...]]
    regions: str | None = None
    # In a trend or a tree, longitude is spelt within 180° of this, however the table spells it.
    central_longitude: float | None = None
    vary_with: tuple[str, ...] = ()
    # The mean, sd, least and greatest training value of each of their terms.
    varying_scales: Float[np.ndarray, "4 terms"] | None = None
    # Of the mean, after the constant. Those of the covariates come first.
    terms: tuple[AbstractTerm, ...] = ()
    clock: Clock | None = None
    # Of counts: whether rows have trials or exposures, and any column of them.
    sized: bool = False
    size: str | None = None
    # Several responses; and whether a site also has the number of its sample, for full noise.
    responses: tuple[str, ...] = ()
    samples: bool = False
    varying_coefficients: tuple[str, ...] = ()
    # The training mean of each of their terms.
    coefficient_centres: Float[np.ndarray, " terms"] | None = None
    # Whether a time in steps is part of a site in the plan, as a continuous one is.
    planned_steps: bool = False

    @classmethod
    def learn(cls, frame: pd.DataFrame, options: Options) -> Self:
        """Find the text covariates of the training rows, and their levels."""
        named, mean, asked = options.of(ColumnOptions), options.of(TermOptions), options.requests
        covariates = tuple(dict.fromkeys(mean.fixed_effects + asked.varying_coefficients))
        given = {name: columns.column(frame, name) for name in covariates + asked.vary_with}
        clock = None if asked.time is None else _clock(frame, asked.time, asked)
        if asked.time not in mean.factors and not (clock and clock.levels):
            given.pop(asked.time, None)  # type: ignore[arg-type]
        # Regions are labels even where they are written as numbers.
        text = [
            name
            for name, series in given.items()
            if name in (asked.regions, *mean.factors)
            or (name not in named.coords and columns.is_text(series))
        ]
        names = text if asked.regions is None else [*text, asked.regions]
        centre = None
        if named.lonlat and (named.coords[0] in given or asked.longitudes):
            centre = central_longitude(columns.numbers(columns.column(frame, named.coords[0])))
        levels = {
            name: levels_of(columns.column(frame, name), name in mean.factors) for name in names
        }
        roles = ("regions", "vary_with", "size", "samples", "varying_coefficients")
        others: Any = {role: getattr(asked, role) for role in roles} | {"central_longitude": centre}
        others |= {"clock": clock, "sized": asked.latent}
        others["responses"] = named.responses or options.of(FamilyOptions).components
        others["planned_steps"] = asked.steps and not asked.filtered
        errors = _noise_columns(frame, named)
        design = cls(named.coords, named.lonlat, errors, covariates, levels, **others)
        terms, further = (
            list(design._mean_terms(mean.harmonics)),
            design._further_terms(frame, options),
        )
        for spline in (term for term in further if isinstance(term, Spline)):
            terms[covariates.index(spline.column)] = spline.straight_part()
        learnt: dict[str, Any] = {"terms": (*terms, *further)}
        if asked.varying_coefficients:
            learnt["coefficient_centres"] = design._values(frame, asked.varying_coefficients).mean(
                0
            )
        if asked.vary_with:
            values = design._values(frame, asked.vary_with)
            for name in np.array(design.varying_names)[np.ptp(values, axis=0) == 0]:
                raise InputError(
                    f"The column {str(name)!r} is constant; leave it out of vary_with."
                )
            measures = np.mean, np.std, np.min, np.max
            learnt["varying_scales"] = np.array([measure(values, axis=0) for measure in measures])
        return dataclasses.replace(design, **learnt)

    @classmethod
    def __restored__(cls, stored: dict[str, Any]) -> dict[str, Any]:
        if "terms" in stored:
            return stored
        # Formats 1 to 3 kept the family's name and the degree of the harmonics.
        sized = FamilyOptions(stored.pop("family", FamilyOptions.family)).counts
        degree = stored.pop("harmonics", 0)
        return stored | {"sized": sized, "terms": cls(**stored)._mean_terms(degree)}

    def _mean_terms(self, degree: int | None) -> tuple[AbstractTerm, ...]:
        return (*map(self.term, self.covariates), *([Harmonics(degree)] if degree else []))

    def _further_terms(self, frame: pd.DataFrame, options: Options) -> tuple[AbstractTerm, ...]:
        """Those that are shrunk, and then any offset."""
        mean, splines = options.of(TermOptions), []
        for name in mean.splines:
            if not isinstance(linear := self.term(name), Linear):
                raise InputError(f"{name!r} holds labels, so it cannot be among the splines.")
            splines.append(Spline.learn(frame, linear))
        lacking = options.lacking(Ability.NEAR_PARENT, Ability.RESIDUAL)
        may_code = not (self.entries or self.samples or lacking)
        groups = learn_groups(
            frame,
            mean.groups,
            self.positions(frame),
            may_code,
            coords=self.coords,
            lonlat=self.lonlat,
            in_time=self.clock is not None,
        )
        for group in (g for g in groups if g.within is None and g.column in self.covariates):
            if group.column in self.levels:
                warn_of_data(
                    f"Each level of {group.column!r} has a coefficient of its own, so the data "
                    f"say nothing of {group.spread}. Give that column to --groups alone, or not at "
                    f"all."
                )
        return (*splines, *groups, *([Offset(mean.offset)] if mean.offset else []))

    @property
    def groups(self) -> list[Group]:
        """All of them, coded or not."""
        return [term for term in self.terms if isinstance(term, Group)]

    @property
    def coded(self) -> list[Group]:
        """The groups whose codes end a site."""
        return [group for group in self.groups if group.coded]

    @property
    def offset(self) -> str | None:
        """Its column."""
        return next((term.column for term in self.terms if isinstance(term, Offset)), None)

    def without_level(self, rows: Rows) -> np.ndarray:
        """For each row and each group: whether it has no level at all, old or new."""
        codes = iter(rows.sites[:, rows.sites.shape[1] - len(self.coded) :].T)
        unseen = iter(() if rows.unseen is None else rows.unseen.T)
        own = rows.covariates.reshape(len(rows.sites), rows.responses, -1).sum(axis=1)
        found = [
            next(codes) == 0 if term.coded else ~values.any(axis=1) & (next(unseen) == 0)
            for term, values in self.by_term(own)
            if isinstance(term, Group)
        ]
        return np.reshape(found, (len(found), len(rows.sites))).T

    def spread_name(self, term: AbstractTerm, response: int) -> str:
        """That of the sd of a shrunk term's coefficients, for one response."""
        return f"{term.spread}[{self.responses[response]}]" if self.responses else str(term.spread)

    def term(self, name: str) -> AbstractTerm:
        """The term that reads one column."""
        if name in self.levels:
            return Factor(name, self.levels[name])
        if self.clock is not None and name == self.clock.column:
            return Linear(name, clock=self.clock)
        return Linear(name, self.central_longitude if name == self.coords[0] else None)

    def by_term(self, covariates: Float[np.ndarray, "... p"]) -> Iterator[tuple[Any, np.ndarray]]:
        """Each term, with its columns among the covariates of one response."""
        ends = np.cumsum([1, *(len(term.names) for term in self.terms)])
        return zip(self.terms, np.split(covariates, ends, axis=-1)[1:-1], strict=True)

    @property
    def trend_terms(self) -> tuple[str, ...]:
        """Those after the constant."""
        return tuple(name for term in self.terms for name in term.names)

    def is_coordinate(self, name: str) -> bool:
        """Whether a table would give the same column for it as for one of the coordinates."""
        return any(columns.same_name(name, each) for each in self.coords)

    @property
    def measured_covariates(self) -> list[str]:
        """Those that are neither a coordinate nor the time."""
        time = self.clock and self.clock.column
        return [name for name in self.covariates if name != time and not self.is_coordinate(name)]

    @property
    def numeric_covariates(self) -> list[str]:
        """The `measured_covariates` that are not labels."""
        return [name for name in self.measured_covariates if name not in self.levels]

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        if not self.responses:
            return ("intercept", *(f"beta[{term}]" for term in self.trend_terms))
        return tuple(
            f"beta[{name},{term}]" if term else f"intercept[{name}]"
            for name in self.responses
            for term in ("", *self.trend_terms)
        )

    @property
    def coefficient_terms(self) -> tuple[str, ...]:
        """The terms whose coefficients vary over space."""
        return self._term_names(self.varying_coefficients)

    @property
    def entries(self) -> int:
        """Of a coregionalized process, or else 0."""
        count = (len(self.responses) or 1) * (1 + len(self.coefficient_terms))
        return count if count > 1 else 0

    @property
    def marks(self) -> int:
        """How many of a site's last entries are marks. Any time stands just before them."""
        return self.entries + self.samples + len(self.coded)

    @property
    def continuous(self) -> bool:
        """Whether the sites lie in time as they do in space, and are not filtered."""
        return self.clock is not None and (self.clock.step is None or self.planned_steps)

    @property
    def varying_names(self) -> tuple[str, ...]:
        """The terms with which the covariance varies."""
        return self._term_names(self.vary_with)

    def _term_names(self, names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(each for name in names for each in self.term(name).names)

    def _values(self, frame: pd.DataFrame, names: tuple[str, ...]) -> Float[np.ndarray, "n terms"]:
        positions = self.positions(frame)
        return np.column_stack([self.term(name).values(frame, positions) for name in names])

    def noise_column(self, response: int) -> str | None:
        """That of one response's known errors."""
        return self.noise_sd[response] if isinstance(self.noise_sd, tuple) else self.noise_sd

    def rows(
        self,
        frame: pd.DataFrame,
        *,
        with_noise: bool = True,
        response: int = 0,
        sample: np.ndarray | int = 0,
        with_terms: bool = True,
    ) -> Rows:
        """The frame's sites, covariates and, `with_noise`, known errors or sizes of counts.

        Unless `with_terms`, the only covariate is the constant.
        """
        known = np.zeros(len(frame))
        if (name := self.noise_column(response)) is not None and with_noise:
            known = columns.numbers(series := columns.column(frame, name))
            columns.refuse_rows(series, known < 0, "is a negative standard deviation")
        sites = self.sites(frame, response, sample)
        # A measurement belongs to some level, even if the table does not say which.
        codes = [(group, group.codes(frame, bool(np.any(sample)))) for group in self.groups]
        for place, own in enumerate((c for g, c in codes if g.coded), -len(self.coded)):
            sites[:, place] = own
        unseen = [np.maximum(own - len(g.levels), 0) for g, own in codes if not g.coded]
        positions = sites[:, : len(self.coords) + self.lonlat]
        terms = [term.values(frame, positions) for term in self.terms if with_terms]
        covariates = np.column_stack([np.ones(len(frame)), *terms])
        size = self.sizes(frame, with_noise) if self.sized else None
        rows = self.as_rows(sites, covariates, known**2, size, response)
        return dataclasses.replace(rows, unseen=np.transpose(unseen)) if unseen else rows

    def as_rows(
        self, sites: np.ndarray, covariates: np.ndarray, known: np.ndarray, size: Any, response: int
    ) -> Rows:
        """Rows of one response, from its own covariates."""
        count = len(self.responses) or 1
        attributes = sites.shape[1] - len(self.coords) - self.lonlat
        if self.responses:
            covariates = np.kron(np.eye(count)[response], covariates)
        stride = 1 + len(self.coefficient_terms)
        last = sum(len(term.names) for term in self.terms if term.spread), bool(self.offset)
        return Rows(sites, covariates, known, attributes, size, count, self.marks, stride, *last)

    def sizes(self, frame: pd.DataFrame, read: bool = True) -> Float[np.ndarray, " n"]:
        """The trials or exposures: one each, if there is no such column or it is not `read`."""
        if self.size is None or not read:
            return np.ones(len(frame))
        return columns.numbers(columns.column(frame, self.size))

    def sites(
        self, frame: pd.DataFrame, response: int | None = 0, sample: np.ndarray | int = 0
    ) -> Float[np.ndarray, "n e"]:
        """The frame's positions, followed by whatever else the covariance reads.

        Without a `response` the marks are zero, and their columns need not be in the frame.
        """
        parts = [self.positions(frame)]
        if self.regions is not None:
            parts.append(Factor(self.regions, self.levels[self.regions]).codes(frame))
        if self.varying_scales is not None:
            mean, sd, least, greatest = self.varying_scales
            # Extrapolating a log-linear variance could give any size of error bar.
            parts.append(
                (np.clip(self._values(frame, self.vary_with), least, greatest) - mean) / sd
            )
        if self.clock is not None:
            parts.append(self.clock(frame))
        if response is None:
            return np.column_stack([*parts, np.zeros((len(frame), self.marks))])
        if self.entries:
            z = np.ones((len(frame), 1))
            if self.coefficient_centres is not None:
                z = np.c_[
                    z, self._values(frame, self.varying_coefficients) - self.coefficient_centres
                ]
            # Adding zero turns −0 into 0, so that equal sites are equal bit for bit.
            parts.append(np.kron(np.eye(len(self.responses) or 1)[response], z) + 0.0)
        parts += [np.full(len(frame), sample)] * self.samples
        return np.column_stack([*parts, np.zeros((len(frame), len(self.coded)))])

    def positions(self, frame: pd.DataFrame) -> Float[np.ndarray, "n d"]:
        """The frame's coordinates, as the covariance sees them."""
        coordinates = [columns.column(frame, name) for name in self.coords]
        sites = np.column_stack([columns.numbers(series) for series in coordinates])
        if self.lonlat:
            advice = "With lonlat, coords are longitude, then latitude, in degrees."
            columns.refuse_rows(
                coordinates[1], np.abs(sites[:, 1]) > 90, "is not a latitude", advice
            )
            columns.refuse_rows(
                coordinates[0], np.abs(sites[:, 0]) > 720, "is not a longitude", advice
            )
        return self.embed(sites)

    def embed(self, coordinates: Float[np.ndarray, "n given"]) -> Float[np.ndarray, "n d"]:
        """The coordinates that the covariance sees."""
        if not self.lonlat:
            return coordinates
        return np.c_[lonlat_to_cartesian(coordinates[:, :2]), coordinates[:, 2:]]


def _clock(frame: pd.DataFrame, name: str, asked: Requests) -> Clock:
    """Surveys that are two and three years apart are in steps of one year."""
    clock = Clock.learn(frame, name, discrete=asked.steps, unordered=asked.time_labels)
    if clock.step is not None:
        gaps = np.diff(np.unique(clock.elapsed(frame)))
        step = 0 if np.any(gaps % 1) or gaps.max() > 2**53 else np.gcd.reduce(gaps.astype(int))
        # Gaps that are only nearly equal, as those of 365 and 366 days are, keep their step.
        if _FINEST_STEP * gaps.min() <= step < gaps.min():
            return dataclasses.replace(clock, step=float(step))
    return clock


def _noise_columns(frame: pd.DataFrame, named: ColumnOptions) -> str | tuple[str, ...] | None:
    if (given := named.noise_sd) is None or "," not in given or columns.has_column(frame, given):
        return given
    if len(names := name_list(given)) != len(named.response_names):
        raise InputError(
            f"noise_sd names {len(names)} columns for {len(named.response_names)} response(s). "
            f"Give one column for all, or one for each in the same order."
        )
    return names


def with_response(frame: pd.DataFrame, name: str) -> tuple[pd.DataFrame, Float[np.ndarray, " n"]]:
    """The rows that have a response, still numbered as in `frame`, and their responses."""
    frame = columns.numbered(frame)
    response = columns.numbers(columns.column(frame, name), allow_missing=True)
    present = ~np.isnan(response)
    if not present.any():
        raise InputError(f"No row has a value of the response {name!r}.")
    if not present.all():
        warn_of_data(
            f"Dropped {np.sum(~present):,} of {len(frame):,} rows, where {name!r} is missing."
        )
    return frame[present], response[present]
