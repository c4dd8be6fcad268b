"""A prior of the anisotropy that a few wild sites cannot overturn.

A Gaussian likelihood gains about z²/2 if it can explain a value z standard deviations out by
another like it. A thin enough ellipse joins any two sites, and passes between all the others. So
the prior must ask more for a thin ellipse than the wildest few sites can give.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betaln, gammaln
from jaxtyping import Array, ArrayLike
from numpyro.distributions import Distribution, constraints
from scipy.special import ndtri

from bigspatial_jax.data.linked import Linked
from bigspatial_jax.geometry.sites import distinct

# The bulk's standard deviation is judged by this quantile of the absolute residuals.
_BULK = 0.9
# A wild row is so many of those beyond the largest that a Gaussian sample would have.
_MARGIN = 1.5
# More wild sites than this along one line are evidence of a real direction.
_FEW_SITES = 4
# What a lone wild site counts for: it too lets the bulk be joined by chance.
_LONE_GAIN = 2.0


def wild_gain(linked: Linked) -> float:
    """Estimate the log-likelihood that a stripe through the wildest few sites could gain."""
    residual = linked.residual - np.median(linked.residual)
    bulk = np.quantile(np.abs(residual), _BULK) / ndtri((1 + _BULK) / 2)
    limit = np.sqrt(2 * np.log(len(residual))) + _MARGIN
    wild = residual**2 > limit**2 * np.maximum(bulk**2, linked.noise)
    if not wild.any():
        return 0.0
    gains = residual[wild] ** 2 / np.maximum(residual.var(), linked.noise[wild]) / 2
    by_site = np.sort(np.bincount(distinct(linked.rows.positions[wild])[1], gains))[::-1]
    # The wildest site explains the others, and gains nothing itself.
    return _LONE_GAIN + float(by_site[1:_FEW_SITES].sum())


class FlatTopped(Distribution):
    """A density of vectors that is proportional to (1 + ‖x / scale‖⁴)^(−power).

    It is nearly flat about zero, and `power` sets how fast it falls beyond `scale`.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        "power": constraints.positive,
        "scale": constraints.positive,
    }
    support = constraints.real_vector

    def __init__(
        self, power: ArrayLike, scale: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        self.power, self.scale = jnp.asarray(power), jnp.asarray(scale)
        super().__init__(event_shape=self.scale.shape, validate_args=validate_args)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        quarter = self.event_shape[0] / 4
        sphere = 2 * quarter * np.log(np.pi) + np.log(2) - gammaln(2 * quarter)
        radial = betaln(quarter, self.power - quarter) - np.log(4)
        squared = jnp.sum((value / self.scale) ** 2, axis=-1)
        return -self.power * jnp.log1p(squared**2) - sphere - radial - jnp.log(self.scale).sum()

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """The fourth power of the radius has a beta prime distribution."""
        quarter, (radius_key, direction_key) = self.event_shape[0] / 4, jax.random.split(key)
        share = jax.random.beta(radius_key, quarter, self.power - quarter, (*sample_shape, 1))
        direction = jax.random.normal(direction_key, (*sample_shape, *self.event_shape))
        direction /= jnp.linalg.norm(direction, axis=-1, keepdims=True)
        return self.scale * direction * (share / (1 - share)) ** 0.25
