"""The numbers that a model is fitted to."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from bigspatial_jax.geometry.sites import distinct

_FEW_COVARIATES = 32


class Scales(NamedTuple):
    """The response's variance about its least-squares trend, and the size of the domain."""

    variance: float
    diameter: float


class Rows(eqx.Module):
    """Sites, covariates (the first is the constant) and known error variances, a row each."""

    sites: Float[np.ndarray, "n d"]
    covariates: Float[np.ndarray, "n p"]
    known_variance: Float[np.ndarray, " n"]
    # How many of a site's last entries are not coordinates, such as the number of its region.
    attributes: int = eqx.field(static=True, default=0)
    # For counts: the trials or the exposure.
    size: Float[np.ndarray, " n"] | None = None
    # With several, each has its own covariates. The last `marks` attributes (by default, all)
    # then begin with `stride` for each response, which are zero but for the row's own.
    responses: int = eqx.field(static=True, default=1)
    marks: int = eqx.field(static=True, default=0)
    stride: int = eqx.field(static=True, default=1)
    # So many of each response's last covariates are shrunk; and after those may come an offset.
    shrunk: int = eqx.field(static=True, default=0)
    offset: bool = eqx.field(static=True, default=False)
    # For each group among the covariates: 0, or the number of the row's label if that is new.
    unseen: Int[np.ndarray, "n groups"] | None = None

    @property
    def response_of(self) -> Int[np.ndarray, " n"]:
        """The number of each row's response."""
        return np.zeros(len(self.sites), int) if self.responses == 1 else self.marked(self.sites)

    def marked(self, sites: Float[np.ndarray, "m d"]) -> Int[np.ndarray, " m"]:
        """Which of several responses each of some sites like these is for."""
        marks = sites[:, -(self.marks or self.attributes) :][:, : self.responses * self.stride]
        return np.abs(marks).argmax(axis=1) // self.stride

    def shifted(self, steps: int) -> "Rows":
        """The same rows of one response, as those of the response that is so many `steps` on."""
        sites, width = self.sites.copy(), self.covariates.shape[1] // self.responses
        if steps:
            marks = sites[:, -self.marks :][:, : self.responses * self.stride]
            marks[:] = np.roll(marks, steps * self.stride, axis=1)
        covariates = np.roll(self.covariates, steps * width, axis=1)
        return dataclasses.replace(self, sites=sites, covariates=covariates)

    @property
    def plain(self) -> Float[np.ndarray, "n plain"]:
        """Of one response: the covariates that have a wide prior, without the constant."""
        return self.covariates[:, 1 : self.covariates.shape[1] - self.shrunk - self.offset]

    def take(self, index: np.ndarray) -> "Rows":
        """Some of the rows."""
        return jax.tree.map(lambda leaf: leaf[index], self)

    @property
    def positions(self) -> Float[np.ndarray, "n dimension"]:
        """The sites without their attributes."""
        return self.sites[:, : self.sites.shape[1] - self.attributes]


class Observations(eqx.Module):
    """Rows with their responses."""

    rows: Rows
    response: Float[np.ndarray, " n"]
    # If any response is only a limit: −1 where the value is at most that, and 1 at least.
    sides: Int[np.ndarray, " n"] | None = None
    # Although the rows have sizes, these responses are modelled in their own units.
    in_units: tuple[int, ...] = eqx.field(static=True, default=())

    def take(self, index: np.ndarray) -> "Observations":
        """Some of the rows."""
        return jax.tree.map(lambda leaf: leaf[index], self)

    def by_response(self) -> list["Observations"]:
        """The rows of each response, with its own covariates alone."""
        rows, parts = self.rows, []
        if rows.responses == 1:
            return [self]
        for number, block in enumerate(np.split(rows.covariates, rows.responses, axis=1)):
            own = rows.response_of == number
            size = None if rows.size is None else rows.size[own]
            given = rows.sites[own], block[own], rows.known_variance[own], rows.attributes, size
            alone = Rows(*given, shrunk=rows.shrunk, offset=rows.offset)
            parts.append(
                Observations(alone, self.response[own], None, (0,) * (number in self.in_units))
            )
        return parts

    def residual(self) -> Float[np.ndarray, " n"]:
        """The response less its least-squares trend; for several, one after another."""
        if self.rows.responses > 1:
            return np.concatenate([each.residual() for each in self.by_response()])
        slopes, linked = self.rows.plain, self.rows.size is not None and not self.in_units
        response = self.response - (self.rows.offset and not linked) * self.rows.covariates[:, -1]
        slopes = (slopes - slopes.mean(axis=0)) / slopes.std(axis=0)
        centred = response - response.mean()
        if slopes.shape[1] <= _FEW_COVARIATES:
            return centred - slopes @ np.linalg.lstsq(slopes, centred)[0]
        # The normal equations are many times faster, and a second round mends their rounding.
        products = slopes.T @ slopes
        for _ in range(2):
            centred -= slopes @ np.linalg.lstsq(products, slopes.T @ centred)[0]
        return centred

    def scales(self) -> Scales:
        """What default priors are scaled by. For counts, the link's scale has no units."""
        # The diagonal, if the sites fill a box; unlike a bounding box, it is the same at any turn.
        diameter = np.sqrt(12 * self.rows.positions.var(axis=0).sum())
        in_units = self.rows.size is None or len(self.in_units) == self.rows.responses
        variance = np.mean(self.residual() ** 2) if in_units else 1.0
        return Scales(float(variance), float(diameter))

    def distinct_sites(self) -> tuple[Float[np.ndarray, "sites d"], np.ndarray | None]:
        """The sites without repeats, and each row's site; None if no site repeats."""
        if np.diff(np.sort(self.rows.sites[:, 0])).all():
            return self.rows.sites, None
        sites, site_of = distinct(self.rows.sites)
        return (self.rows.sites, None) if len(sites) == len(site_of) else (sites, site_of)

    def times(self) -> Float[np.ndarray, " times"]:
        """Of a fit in time: the distinct ones, as the model sees them."""
        return np.unique(self.rows.sites[:, -1 - self.rows.marks])

    def site_numbers(self) -> Int[np.ndarray, " n"]:
        """Each row's place among `distinct_sites`, whether or not any repeats."""
        site_of = self.distinct_sites()[1]
        return np.arange(len(self.response)) if site_of is None else site_of
