"""Fields of kernel matrices Σ(s), for local ranges that depend on direction."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from bigspatial_jax.covariance.base import SETTING, Site
from bigspatial_jax.covariance.fields import AbstractField
from bigspatial_jax.runtime import AnyArray
from bigspatial_jax.runtime.linalg import inverse_root, small_dot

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

    def own_ranks(self) -> dict[str, int | None]:
        """The ranks of its own fields at one site; see `batches`."""
        return {"range": 0, "stretch": 1}

    def __call__(self, site: Site) -> Matrix:
        # In scalars, which vectorise over the sites as small matrices do not.
        shape, square = [list(row) for row in jnp.asarray(self.shape)], self.range(site) ** 2
        if self.stretch is not None:
            first, second = _east_and_north(site[:3]) if self.axes is None else map(list, self.axes)
            along, across = self.stretch(site)
            length = small_dot(first, first)
            size = (along**2 + across**2) * length
            swell = size / (1 + jnp.sqrt(1 + size * length))
            axes = list(zip(first, second, strict=True))
            moved = [
                ((swell + along) * f + across * s, across * f + (swell - along) * s)
                for f, s in axes
            ]
            root = [
                [(i == j) + small_dot(a, b) for j, b in enumerate(axes)]
                for i, a in enumerate(moved)
            ]
            for _ in range(2):
                shape = [[small_dot(row, other) for other in shape] for row in root]
        return jnp.array([[square * entry for entry in row] for row in shape])


class AxesKernel(AbstractField):
    """`range_1` at `angle` degrees from the first of two unit `axes`, and `range_2` across it.

    Out of their plane, the range is the geometric mean of the two.
    """

    range_1: AbstractField
    range_2: AbstractField
    angle: AbstractField
    axes: Axes = eqx.field(metadata=SETTING)

    def own_ranks(self) -> dict[str, int | None]:
        """Its own fields are numbers at each site; see `batches`."""
        return dict.fromkeys(("range_1", "range_2", "angle"), 0)

    def __call__(self, site: Site) -> Matrix:
        one, two, turn = self.range_1(site), self.range_2(site), jnp.radians(self.angle(site))
        along = jnp.cos(turn) * self.axes[0] + jnp.sin(turn) * self.axes[1]
        across = jnp.cos(turn) * self.axes[1] - jnp.sin(turn) * self.axes[0]
        stretched = one * jnp.outer(along, along) - two * jnp.outer(across, across)
        return one * two * jnp.eye(len(along)) + (one - two) * stretched


def _east_and_north(point: Float[Array, " 3"]) -> tuple[list[Any], list[Any]]:
    x, y, z = point * inverse_root(small_dot(point, point))
    fade = inverse_root(x**2 + y**2 + _POLAR_FADE**2)
    return [-y * fade, x * fade, 0.0], [-z * x * fade, -z * y * fade, (x**2 + y**2) * fade]
