"""The numbers that a model is fitted to."""

import equinox as eqx
import numpy as np
from jaxtyping import Float

from bigspatial_jax.models.priors import Scales

_FEW_COVARIATES = 32


class Rows(eqx.Module):
    """Sites, covariates (the first is the constant) and known error variances, a row each."""

    sites: Float[np.ndarray, "n d"]
    covariates: Float[np.ndarray, "n p"]
    known_variance: Float[np.ndarray, " n"]
    # How many of a site's last entries are not coordinates, such as the number of its region.
    attributes: int = eqx.field(static=True, default=0)

    @property
    def positions(self) -> Float[np.ndarray, "n dimension"]:
        """The sites without their attributes."""
        return self.sites[:, : self.sites.shape[1] - self.attributes]


class Observations(eqx.Module):
    """Rows with their responses."""

    rows: Rows
    response: Float[np.ndarray, " n"]

    def residual(self) -> Float[np.ndarray, " n"]:
        """The response less its least-squares trend."""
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
        """What default priors are scaled by."""
        # The diagonal, if the sites fill a box; unlike a bounding box, it is the same at any turn.
        diameter = np.sqrt(12 * self.rows.positions.var(axis=0).sum())
        return Scales(float(np.mean(self.residual() ** 2)), float(diameter))

    def distinct_sites(self) -> tuple[Float[np.ndarray, "sites d"], np.ndarray | None]:
        """The sites without repeats, and each row's site; None if no site repeats."""
        sites, site_of = np.unique(self.rows.sites, axis=0, return_inverse=True)
        return (self.rows.sites, None) if len(sites) == len(site_of) else (sites, site_of.ravel())
