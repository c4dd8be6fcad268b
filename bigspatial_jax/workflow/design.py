"""From a data frame to a model's arrays, in the same way for training and for new sites."""

import dataclasses
from typing import Self

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Float

from bigspatial_jax.errors import InputError, warn_of_data
from bigspatial_jax.geometry.harmonics import harmonic_orders, spherical_harmonics
from bigspatial_jax.geometry.sphere import central_longitude, longitude_near, lonlat_to_cartesian
from bigspatial_jax.io import columns
from bigspatial_jax.models.observations import Rows
from bigspatial_jax.workflow.clock import Clock
from bigspatial_jax.workflow.options import Options

_MOST_LEVELS = 200


class Design(eqx.Module):
    """Which columns are used, and each text column's levels; the first is its baseline."""

    coords: tuple[str, ...]
    lonlat: bool
    noise_sd: str | None
    covariates: tuple[str, ...]
    levels: dict[str, tuple[str, ...]]
    regions: str | None = None
    # In a trend or a tree, longitude is spelt within 180° of this, however the table spells it.
    central_longitude: float | None = None
    vary_with: tuple[str, ...] = ()
    # The mean, sd, least and greatest training value of each of their terms.
    varying_scales: Float[np.ndarray, "4 terms"] | None = None
    harmonics: int = 0
    clock: Clock | None = None
    # Of counts: the family, and the column of trials or exposures.
    family: str = "gaussian"
    size: str | None = None
    # Several responses; and whether a site also has the number of its sample, for full noise.
    responses: tuple[str, ...] = ()
    samples: bool = False
    varying_coefficients: tuple[str, ...] = ()
    # The training mean of each of their terms.
    coefficient_centres: Float[np.ndarray, " terms"] | None = None

    @classmethod
    def learn(cls, frame: pd.DataFrame, options: Options) -> Self:
        """Find the text covariates of the training rows, and their levels."""
        covariates = tuple(dict.fromkeys(options.covariates + options.varying_coefficients))
        given = {name: columns.column(frame, name) for name in covariates + options.vary_with}
        given.pop(options.time, None)  # type: ignore[arg-type]
        # Regions are labels even where they are written as numbers.
        text = [n for n, series in given.items() if n == options.regions or columns.is_text(series)]
        names = text if options.regions is None else [*text, options.regions]
        levels = {name: _levels(columns.column(frame, name)) for name in names}
        centre = None
        if options.lonlat and (options.coords[0] in given or options.model == "treed"):
            centre = central_longitude(columns.numbers(columns.column(frame, options.coords[0])))
        design = cls(
            options.coords,
            options.lonlat,
            options.noise_sd,
            covariates,
            levels,
            options.regions,
            centre,
            options.vary_with,
            harmonics=options.harmonics or 0,
            clock=None
            if options.time is None
            else Clock.learn(frame, options.time, options.dynamic),
            family=options.family,
            size=options.trials or options.exposure,
            responses=options.responses,
            samples=options.noise == "full",
            varying_coefficients=options.varying_coefficients,
        )
        if options.varying_coefficients:
            centres = design._terms(frame, options.varying_coefficients).mean(axis=0)
            design = dataclasses.replace(design, coefficient_centres=centres)
        if not options.vary_with:
            return design
        terms = design._terms(frame, options.vary_with)
        for name in np.array(design.varying_names)[np.ptp(terms, axis=0) == 0]:
            raise InputError(f"The column {str(name)!r} is constant; leave it out of vary_with.")
        scales = np.array([measure(terms, axis=0) for measure in (np.mean, np.std, np.min, np.max)])
        return dataclasses.replace(design, varying_scales=scales)

    @property
    def trend_terms(self) -> tuple[str, ...]:
        """Those after the constant."""
        waves = (f"Y{n},{m}" for n, m in harmonic_orders(self.harmonics))
        return (*self._term_names(self.covariates), *waves)

    def is_coordinate(self, name: str) -> bool:
        """Whether a table would give the same column for it as for one of the coordinates."""
        return any(columns.same_name(name, each) for each in self.coords)

    @property
    def measured_covariates(self) -> list[str]:
        """Those that are neither a coordinate nor the time."""
        time = self.clock and self.clock.column
        return [name for name in self.covariates if name != time and not self.is_coordinate(name)]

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
        return len(self.responses) or len(self.coefficient_terms) + bool(self.coefficient_terms)

    @property
    def varying_names(self) -> tuple[str, ...]:
        """The terms with which the covariance varies."""
        return self._term_names(self.vary_with)

    def _term_names(self, names: tuple[str, ...]) -> tuple[str, ...]:
        terms: list[str] = []
        for name in names:
            levels = self.levels.get(name)
            terms += [name] if levels is None else [f"{name}={level}" for level in levels[1:]]
        return tuple(terms)

    def rows(
        self,
        frame: pd.DataFrame,
        *,
        with_noise: bool = True,
        response: int = 0,
        sample: np.ndarray | int = 0,
    ) -> Rows:
        """The frame's sites, covariates and, `with_noise`, known errors or sizes of counts."""
        known = np.zeros(len(frame))
        if self.noise_sd is not None and with_noise:
            series = columns.column(frame, self.noise_sd)
            known = columns.numbers(series)
            columns.refuse_rows(series, known < 0, "is a negative standard deviation")
        terms = [self._term(frame, name) for name in self.covariates]
        if self.harmonics:
            terms.append(spherical_harmonics(self.positions(frame), self.harmonics))
        covariates = np.column_stack([np.ones(len(frame)), *terms])
        if self.responses:
            covariates = np.kron(np.eye(len(self.responses))[response], covariates)
        sites, dimension = self.sites(frame, response, sample), len(self.coords) + self.lonlat
        size = None if self.family == "gaussian" else self.sizes(frame, with_noise)
        attributes = sites.shape[1] - dimension
        return Rows(sites, covariates, known**2, attributes, size, len(self.responses) or 1)

    def sizes(self, frame: pd.DataFrame, read: bool = True) -> Float[np.ndarray, " n"]:
        """The trials or exposures: one each, if there is no such column or it is not `read`."""
        if self.size is None or not read:
            return np.ones(len(frame))
        series = columns.column(frame, self.size)
        sizes = columns.numbers(series)
        if self.family == "binomial":
            columns.refuse_rows(series, (sizes < 0) | (sizes % 1 != 0), "is not a number of trials")
        else:
            columns.refuse_rows(series, sizes <= 0, "is not a positive exposure")
        return sizes

    def coefficient_rows(self, positions: Float[np.ndarray, "n d"], number: int) -> Rows:
        """Rows whose noise-free prediction is a varying coefficient; number 0 is the intercept."""
        assert self.coefficient_centres is not None
        z, term = np.r_[1.0, -self.coefficient_centres], 0
        if number:
            z = np.eye(self.entries)[number]
            term = 1 + self.trend_terms.index(self.coefficient_terms[number - 1])
        n, covariates = len(positions), np.eye(1 + len(self.trend_terms))[term]
        sites = np.c_[positions, np.tile(z, (n, 1))]
        return Rows(sites, np.tile(covariates, (n, 1)), np.zeros(n), len(z))

    def sites(
        self, frame: pd.DataFrame, response: int = 0, sample: np.ndarray | int = 0
    ) -> Float[np.ndarray, "n e"]:
        """The frame's positions, followed by whatever else the covariance reads."""
        attributes = [] if self.regions is None else [self._codes(frame, self.regions)]
        if self.responses:
            attributes.append(np.eye(self.entries)[np.full(len(frame), response)])
            attributes += [np.full(len(frame), sample)] * self.samples
        if self.coefficient_centres is not None:
            centred = self._terms(frame, self.varying_coefficients) - self.coefficient_centres
            attributes += [np.ones(len(frame)), centred]
        if self.clock is not None:
            attributes.append(self.clock(frame))
        if self.varying_scales is not None:
            mean, sd, least, greatest = self.varying_scales
            # Extrapolating a log-linear variance could give any size of error bar.
            terms = np.clip(self._terms(frame, self.vary_with), least, greatest)
            attributes.append((terms - mean) / sd)
        return np.column_stack([self.positions(frame), *attributes])

    def _terms(self, frame: pd.DataFrame, names: tuple[str, ...]) -> Float[np.ndarray, "n terms"]:
        return np.column_stack([self._term(frame, name) for name in names]).astype(float)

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
        return lonlat_to_cartesian(coordinates) if self.lonlat else coordinates

    def _term(self, frame: pd.DataFrame, name: str) -> np.ndarray:
        if self.clock is not None and name == self.clock.column:
            return self.clock.elapsed(frame)
        if name in self.levels:
            return self._codes(frame, name)[:, None] == np.arange(1, len(self.levels[name]))
        values = columns.numbers(columns.column(frame, name))
        if self.central_longitude is not None and name == self.coords[0]:
            return longitude_near(values, self.central_longitude)
        return values

    def _codes(self, frame: pd.DataFrame, name: str) -> np.ndarray:
        series, levels = columns.column(frame, name), self.levels[name]
        codes = pd.Index(levels).get_indexer(pd.Index(columns.labels(series)))
        advice = f"The fit saw only {', '.join(map(repr, levels[:20]))}."
        columns.refuse_rows(series, codes < 0, "has an unseen level", advice)
        return codes


def _levels(series: pd.Series) -> tuple[str, ...]:
    found = tuple(sorted(columns.labels(series).unique()))
    if len(found) == 1:
        raise InputError(f"The column {series.name!r} is constant ({found[0]!r}); leave it out.")
    if len(found) > _MOST_LEVELS:
        raise InputError(
            f"The column {series.name!r} has {len(found):,} different labels, such as "
            f"{found[0]!r}; at most {_MOST_LEVELS} are allowed. Is it an identifier or a date?"
        )
    return found


def with_response(frame: pd.DataFrame, name: str) -> tuple[pd.DataFrame, Float[np.ndarray, " n"]]:
    """The rows that have a response, still numbered as in `frame`, and their responses."""
    frame = frame.reset_index(drop=True)
    response = columns.numbers(columns.column(frame, name), allow_missing=True)
    present = ~np.isnan(response)
    if not present.any():
        raise InputError(f"No row has a value of the response {name!r}.")
    if not present.all():
        warn_of_data(
            f"Dropped {np.sum(~present):,} of {len(frame):,} rows, where {name!r} is missing."
        )
    return frame[present], response[present]
