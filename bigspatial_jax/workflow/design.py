"""From a data frame to a model's arrays, in the same way for training and for new sites."""

import dataclasses
import warnings
from typing import Self

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Float

from bigspatial_jax.errors import DataWarning, InputError
from bigspatial_jax.geometry.harmonics import harmonic_orders, spherical_harmonics
from bigspatial_jax.geometry.sphere import central_longitude, lonlat_to_cartesian
from bigspatial_jax.io import columns
from bigspatial_jax.models.observations import Rows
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

    @classmethod
    def learn(cls, frame: pd.DataFrame, options: Options) -> Self:
        """Find the text covariates of the training rows, and their levels."""
        given = {
            name: columns.column(frame, name) for name in options.covariates + options.vary_with
        }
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
            options.covariates,
            levels,
            options.regions,
            centre,
            options.vary_with,
            harmonics=options.harmonics or 0,
        )
        if not options.vary_with:
            return design
        terms = design._varying_terms(frame)
        for name in np.array(design.varying_names)[np.ptp(terms, axis=0) == 0]:
            raise InputError(f"The column {str(name)!r} is constant; leave it out of vary_with.")
        scales = np.array([measure(terms, axis=0) for measure in (np.mean, np.std, np.min, np.max)])
        return dataclasses.replace(design, varying_scales=scales)

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        waves = (f"Y{n},{m}" for n, m in harmonic_orders(self.harmonics))
        terms = (*self._term_names(self.covariates), *waves)
        return ("intercept", *(f"beta[{term}]" for term in terms))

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

    def rows(self, frame: pd.DataFrame, *, with_noise: bool = True) -> Rows:
        """The frame's sites, covariates and, `with_noise`, known errors."""
        known = np.zeros(len(frame))
        if self.noise_sd is not None and with_noise:
            series = columns.column(frame, self.noise_sd)
            known = columns.numbers(series)
            columns.refuse_rows(series, known < 0, "is a negative standard deviation")
        terms = [self._term(frame, name) for name in self.covariates]
        if self.harmonics:
            terms.append(spherical_harmonics(self.positions(frame), self.harmonics))
        attributes = (self.regions is not None) + len(self.varying_names)
        covariates = np.column_stack([np.ones(len(frame)), *terms])
        return Rows(self.sites(frame), covariates, known**2, attributes)

    def sites(self, frame: pd.DataFrame) -> Float[np.ndarray, "n e"]:
        """The frame's positions, followed by whatever else the covariance reads."""
        attributes = [] if self.regions is None else [self._codes(frame, self.regions)]
        if self.varying_scales is not None:
            mean, sd, least, greatest = self.varying_scales
            # Extrapolating a log-linear variance could give any size of error bar.
            attributes.append((np.clip(self._varying_terms(frame), least, greatest) - mean) / sd)
        return np.column_stack([self.positions(frame), *attributes])

    def _varying_terms(self, frame: pd.DataFrame) -> Float[np.ndarray, "n terms"]:
        return np.column_stack([self._term(frame, name) for name in self.vary_with]).astype(float)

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
        if name in self.levels:
            return self._codes(frame, name)[:, None] == np.arange(1, len(self.levels[name]))
        values = columns.numbers(columns.column(frame, name))
        if self.central_longitude is not None and name == self.coords[0]:
            return values - 360 * np.round((values - self.central_longitude) / 360)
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
        warnings.warn(
            f"Dropped {np.sum(~present):,} of {len(frame):,} rows, where {name!r} is missing.",
            DataWarning,
            stacklevel=4,
        )
    return frame[present], response[present]
