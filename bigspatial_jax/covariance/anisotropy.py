"""Geometric anisotropy: a covariance applied to linearly mapped coordinates."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.covariance.base import AbstractCovariance, Local, Site, Value, require_positive
from bigspatial_jax.runtime.linalg import small_product


class Transformed(AbstractCovariance):
    """base(A s, A s′) for any matrix A of shape (k, d). A row may also pick out one axis."""

    base: AbstractCovariance
    transform: Float[Array, "k d"]

    def localize(self, site: Site) -> Local:
        return self.base.localize(_apply(jnp.asarray(self.transform), site))

    def pair(self, a: Local, b: Local) -> Value:
        return self.base.pair(a, b)


class Anisotropic(AbstractCovariance):
    """`base` with its range multiplied by `stretch[i]` along the i-th of a set of rotated axes.

    In the plane, `angle` turns the first axis anticlockwise from x, in radians. In three
    dimensions it is one turn about z, or three successive turns about z, the new y and the new x.
    """

    base: AbstractCovariance
    stretch: Float[Array, " d"]
    angle: ArrayLike

    def __init__(
        self, base: AbstractCovariance, stretch: ArrayLike, angle: ArrayLike = 0.0
    ) -> None:
        for value in jax.tree.leaves(stretch):
            require_positive("stretch", value)
        self.base = base
        self.stretch = jnp.atleast_1d(jnp.asarray(stretch, dtype=float))
        self.angle = jnp.asarray(angle, dtype=float)

    def own_ranks(self) -> dict[str, int | None]:
        """In three dimensions, one list of angles may be three turns or a batch; see `batches`."""
        if self.stretch.shape[-1] != 3:
            return {"angle": 0}
        return {"angle": None if jnp.ndim(self.angle) == 1 else 1}

    def localize(self, site: Site) -> Local:
        transform = rotation(self.angle, len(self.stretch)).T / self.stretch[:, None]
        return self.base.localize(_apply(transform, site))

    def pair(self, a: Local, b: Local) -> Value:
        return self.base.pair(a, b)


def rotation(angle: ArrayLike, dimension: int) -> Float[Array, "d d"]:
    """The matrix whose columns are the rotated axes; see `Anisotropic`."""
    angles = jnp.atleast_1d(angle)
    if len(angles) != 1 and (dimension, len(angles)) != (3, 3):
        raise InputError(f"{len(angles)} angles do not define a rotation of {dimension} axes.")
    axes = jnp.eye(dimension)
    for turn, (i, j) in zip(
        angles, [(0, 1), (2, 0), (1, 2)] if dimension > 1 else [], strict=False
    ):
        cos, sin = jnp.cos(turn), jnp.sin(turn)
        first, second = axes[:, i], axes[:, j]
        axes = (
            axes.at[:, i].set(cos * first + sin * second).at[:, j].set(cos * second - sin * first)
        )
    return axes


def _apply(transform: Float[Array, "k d"], site: Site) -> Float[Array, " k"]:
    if transform.shape[1] != len(site):
        raise InputError(
            f"The anisotropy has {transform.shape[1]} axes, but the sites have {len(site)}."
        )
    # A rough covariance is sensitive to a distance of 1e-16 between a site and itself.
    return small_product(site, transform.T)
