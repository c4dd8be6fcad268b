"""Parameter fields: a parameter's value as a function of the site."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from bigspatial_jax.covariance.base import Site


class AbstractField(eqx.Module):
    """A scalar or an array at every site."""

    @abc.abstractmethod
    def __call__(self, site: Site) -> Array:
        """The value at one site."""


class ConstantField(AbstractField):
    """The same value everywhere."""

    value: ArrayLike

    def __call__(self, site: Site) -> Array:
        return jnp.asarray(self.value, dtype=float)


class RegionField(AbstractField):
    """`values[r]` in region r. A site carries its region's number in `column`, after its position.

    A number that is not a region's gives NaN, and so a likelihood of zero.
    """

    values: Float[Array, "regions ..."] = eqx.field(converter=lambda v: jnp.asarray(v, dtype=float))
    column: int = eqx.field(static=True, default=-1)

    def __call__(self, site: Site) -> Array:
        region = site[self.column].astype(int)
        known = (region == site[self.column]) & (region >= 0) & (region < len(self.values))
        return jnp.where(known, self.values[region], jnp.nan)


def as_field(value: AbstractField | ArrayLike) -> AbstractField:
    """A field as it is; anything else as a constant."""
    return value if isinstance(value, AbstractField) else ConstantField(value)


class LeadingField(AbstractField):
    """`base` at a site without its last `dropped` entries."""

    base: AbstractField
    dropped: int = eqx.field(static=True)

    def __call__(self, site: Site) -> Array:
        return self.base(site[: len(site) - self.dropped])
