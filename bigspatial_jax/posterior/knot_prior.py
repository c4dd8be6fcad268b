"""The prior of random knots: a count, and places that are uniform on a box about the sites."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.geometry.sphere import EARTH_RADIUS_KM, cartesian_to_lonlat
from bigspatial_jax.runtime.transforms import AnyArray

# Of each side. It gives Katzfuss's −9 to 522 for sites from 1 to 512.
_MARGIN = 0.02


class KnotPrior(eqx.Module):
    """`log_mass` is that of 0, 1, … up to the cap.

    On the sphere the box is in longitude and the sine of latitude, so that it is uniform by area.
    """

    log_mass: Float[np.ndarray, " counts"]
    low: Float[np.ndarray, " k"]
    high: Float[np.ndarray, " k"]
    lonlat: bool = eqx.field(static=True)

    @classmethod
    def around(
        cls, positions: Float[np.ndarray, "n d"], lonlat: bool, count: Distribution, cap: int
    ) -> Self:
        """For these sites, with the distribution of the `count` cut off at `cap`."""
        if not isinstance(count, Distribution) or not count.support.is_discrete or count.shape():
            raise InputError("The prior of n_knots must be discrete, such as Poisson(10).")
        counts = np.arange(cap + 1)
        allowed = np.asarray(count.support(counts))
        log_mass = np.full(cap + 1, -np.inf)
        log_mass[allowed] = count.log_prob(counts[allowed])
        if not np.isfinite(log_mass).any():
            raise InputError(f"The prior of n_knots allows no count up to max_knots, {cap}.")
        points = cartesian_to_lonlat(positions) if lonlat else positions
        margin = _MARGIN * np.ptp(points, axis=0)
        low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
        if lonlat:
            high[0] = min(high[0], low[0] + 360)
            lon, lat = np.array([low, high]).T
            low, high = np.c_[np.radians(lon), np.sin(np.radians(np.clip(lat, -90, 90)))]
        return cls(log_mass - np.logaddexp.reduce(log_mass), low, high, lonlat)

    @property
    def cap(self) -> int:
        return len(self.log_mass) - 1

    def start(self) -> tuple[Float[np.ndarray, "cap k"], np.ndarray]:
        """Evenly spread points of the unit cube, and a count that the prior allows."""
        allowed = np.flatnonzero(np.isfinite(self.log_mass))
        # A prior of few knots says little of how many the data want, and spare ones go quickly.
        wanted = max(int(np.argmax(self.log_mass)), self.cap // 2)
        points = scipy.stats.qmc.Halton(len(self.low), scramble=False).random(self.cap + 1)[1:]
        return points, np.asarray(allowed[np.abs(allowed - wanted).argmin()])

    def positions(self, unit: Float[AnyArray, "... k"]) -> Float[Array, "... d"]:
        """The places of points of the unit cube."""
        point = jnp.asarray(unit) * (self.high - self.low) + self.low
        if not self.lonlat:
            return point
        lon, height = point[..., 0], point[..., 1]
        radius = jnp.sqrt(jnp.maximum(1 - height**2, 0.0))
        return EARTH_RADIUS_KM * jnp.stack(
            [radius * jnp.cos(lon), radius * jnp.sin(lon), height], -1
        )

    def sites(self, unit: Float[AnyArray, "cap k"], data: Float[Array, "n e"]) -> Array:
        """The same with any attributes, such as a region, of the nearest of the `data`."""
        places = self.positions(unit)
        dimension = places.shape[1]
        if dimension == data.shape[1]:
            return places
        nearest = jax.lax.map(
            lambda place: jnp.argmin(jnp.sum((data[:, :dimension] - place) ** 2, axis=1)), places
        )
        return jnp.concatenate([places, data[nearest, dimension:]], axis=1)
