"""Dimension expansion (Bornn, Shaddick and Zidek 2012; Yang and Bradley, section 2)."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from bigspatial_jax.covariance.base import SIGNED, AbstractCovariance, Local, Site, Value
from bigspatial_jax.covariance.basis import AbstractBasis


class DimensionExpansion(AbstractCovariance):
    """base((s, f(s)), (s′, f(s′))), with further coordinates f(s) = weights · basis(s).

    Sites that f sets apart are less correlated, so the range is short where f is steep. `weights`
    has a row for each extra dimension, in the units of s. Zero weights give `base` itself.
    """

    base: AbstractCovariance
    weights: Float[Array, "extra size"] = eqx.field(
        converter=lambda w: jnp.atleast_2d(jnp.asarray(w, dtype=float)), metadata=SIGNED
    )
    basis: AbstractBasis

    def extra(self, site: Site) -> Float[Array, " extra"]:
        """f(s)."""
        return self.basis.combine(self.weights, site)

    def localize(self, site: Site) -> Local:
        position = site[: self.basis.centres.shape[1]]
        return self.base.localize(jnp.concatenate([position, self.extra(site)]))

    def pair(self, a: Local, b: Local) -> Value:
        return self.base.pair(a, b)
