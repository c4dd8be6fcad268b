"""The numbers that a model is fitted to."""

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

    @property
    def response_of(self) -> Int[np.ndarray, " n"]:
        """The number of each row's response."""
        return np.zeros(len(self.sites), int) if self.responses == 1 else self.marked(self.sites)

    def marked(self, sites: Float[np.ndarray, "m d"]) -> Int[np.ndarray, " m"]:
        """Which of several responses each of some sites like these is for."""
        marks = sites[:, -(self.marks or self.attributes) :][:, : self.responses * self.stride]
        return np.abs(marks).argmax(axis=1) // self.stride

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

    def take(self, index: np.ndarray) -> "Observations":
        """Some of the rows."""
        return Observations(self.rows.take(index), self.response[index])

    def by_response(self) -> list["Observations"]:
        """The rows of each response, with its own covariates alone."""
        rows, parts = self.rows, []
        if rows.responses == 1:
            return [self]
        for number, block in enumerate(np.split(rows.covariates, rows.responses, axis=1)):
            own = rows.response_of == number
            alone = Rows(rows.sites[own], block[own], rows.known_variance[own], rows.attributes)
            parts.append(Observations(alone, self.response[own]))
        return parts

    def residual(self) -> Float[np.ndarray, " n"]:
        """The response less its least-squares trend; for several, one after another."""
        if self.rows.responses > 1:
            return np.concatenate([each.residual() for each in self.by_response()])
        slopes = self.rows.covariates[:, 1:]
        slopes = (slopes - slopes.mean(axis=0)) / slopes.std(axis=0)
        centred = self.response - self.response.mean()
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
        variance = np.mean(self.residual() ** 2) if self.rows.size is None else 1.0
        return Scales(float(variance), float(diameter))

    def distinct_sites(self) -> tuple[Float[np.ndarray, "sites d"], np.ndarray | None]:
        """The sites without repeats, and each row's site; None if no site repeats."""
        if np.diff(np.sort(self.rows.sites[:, 0])).all():
            return self.rows.sites, None
        sites, site_of = distinct(self.rows.sites)
        return (self.rows.sites, None) if len(sites) == len(site_of) else (sites, site_of)

    def site_numbers(self) -> Int[np.ndarray, " n"]:
        """Each row's place among `distinct_sites`, whether or not any repeats."""
        site_of = self.distinct_sites()[1]
        return np.arange(len(self.response)) if site_of is None else site_of
