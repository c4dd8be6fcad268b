"""Fields of kernel matrices Σ(s), for local ranges that depend on direction."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from bigspatial_jax.covariance.base import SETTING, Site
from bigspatial_jax.covariance.fields import AbstractField
from bigspatial_jax.runtime import AnyArray, small_product

Matrix = Float[Array, "d d"]
Axes = Float[AnyArray, "2 d"]

# East has no meaning at a pole, so a stretch fades where cos(latitude) is less than about this.
_POLAR_FADE = 0.1


class StretchedKernel(AbstractField):
    """range(s)² · E(s) `shape` E(s), where E(s) stretches by exp(±asinh ‖stretch(s)‖).

    `stretch` gives two numbers: a stretch along the first of two unit `axes`, and one along their
    diagonal. They are regular at isotropy, where an angle is not. Without `axes`, the sites lie on
    a sphere, and the axes are east and north at each.
    """

    range: AbstractField
    shape: Matrix = eqx.field(metadata=SETTING)
    stretch: AbstractField | None = None
    axes: Axes | None = eqx.field(default=None, metadata=SETTING)

    def __call__(self, site: Site) -> Matrix:
        shape = jnp.asarray(self.shape)
        if self.stretch is not None:
            first, second = _east_and_north(site[:3]) if self.axes is None else self.axes
            along, across = self.stretch(site)
            one, two = jnp.outer(first, first), jnp.outer(second, second)
            mixed = jnp.outer(first, second) + jnp.outer(second, first)
            length = jnp.sum(first**2)
            size = (along**2 + across**2) * length
            swell = size / (1 + jnp.sqrt(1 + size * length))
            root = jnp.eye(len(shape)) + along * (one - two) + across * mixed + swell * (one + two)
            shape = small_product(small_product(root, shape), root)
        return self.range(site) ** 2 * shape


class AxesKernel(AbstractField):
    """`range_1` at `angle` degrees from the first of two unit `axes`, and `range_2` across it.

    Out of their plane, the range is the geometric mean of the two.
    """

    range_1: AbstractField
    range_2: AbstractField
    angle: AbstractField
    axes: Axes = eqx.field(metadata=SETTING)

    def __call__(self, site: Site) -> Matrix:
        one, two, turn = self.range_1(site), self.range_2(site), jnp.radians(self.angle(site))
        along = jnp.cos(turn) * self.axes[0] + jnp.sin(turn) * self.axes[1]
        across = jnp.cos(turn) * self.axes[1] - jnp.sin(turn) * self.axes[0]
        stretched = one * jnp.outer(along, along) - two * jnp.outer(across, across)
        return one * two * jnp.eye(len(along)) + (one - two) * stretched


def _east_and_north(point: Float[Array, " 3"]) -> tuple[Array, Array]:
    up = point / jnp.linalg.norm(point)
    east = jnp.array([-up[1], up[0], 0.0]) / jnp.sqrt(up[0] ** 2 + up[1] ** 2 + _POLAR_FADE**2)
    return east, jnp.cross(up, east)
