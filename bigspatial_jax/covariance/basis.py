"""Radial bases, and parameters that vary smoothly through one (Katzfuss 2013, equation 15)."""

import abc
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, ArrayLike, Float

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.covariance.base import SETTING, SIGNED, Site, require_positive, safe_root
from bigspatial_jax.covariance.fields import AbstractField

Link = Literal["log", "identity"] | tuple[float, float]
# Of an exponent. It keeps subnormal numbers, which are very slow, out of the product with weights.
_FLOOR = 60.0


class AbstractBasis(eqx.Module):
    """A function of ‖s − centre‖ / width for each centre; then a site's last `covariates`."""

    centres: Float[np.ndarray, "bumps d"] = eqx.field(metadata=SETTING)
    widths: Float[np.ndarray, " bumps"] = eqx.field(metadata=SETTING)
    covariates: int = eqx.field(static=True, default=0)

    def __init__(self, centres: ArrayLike, widths: ArrayLike, covariates: int = 0) -> None:
        centres, widths = np.asarray(centres, dtype=float), np.asarray(widths, dtype=float)
        if centres.ndim not in (1, 2) or widths.shape not in ((), centres.shape[:1]):
            raise InputError(
                f"A basis needs centres of shape (k, d), and one width or k; got shapes "
                f"{centres.shape} and {widths.shape}."
            )
        require_positive("A basis function's width", widths)
        self.centres = centres[:, None] if centres.ndim == 1 else centres
        self.widths = widths * np.ones(len(centres))
        self.covariates = covariates

    @property
    def size(self) -> int:
        return len(self.centres) + self.covariates

    @abc.abstractmethod
    def profile(self, squared: Array) -> Array:
        """The value at a squared distance from the centre, in widths."""

    def bumps(self, site: Site) -> Float[Array, " bumps"]:
        """Each centre's function at a site."""
        centres = jnp.asarray(self.centres)
        squared = sum((site[axis] - centres[:, axis]) ** 2 for axis in range(centres.shape[1]))
        return self.profile(squared * self.widths**-2.0)

    def matrix(self, sites: ArrayLike) -> Float[Array, "n bumps"]:
        """`bumps` at sites (n, d)."""
        return _matrix(self, jnp.asarray(sites, dtype=float))

    def combine(self, weights: Float[Array, "... size"], site: Site) -> Array:
        """weights · b(site)."""
        bumps, dimension = self.centres.shape
        if weights.shape[-1:] != (self.size,) or len(site) < dimension + self.covariates:
            raise InputError(
                f"The basis has {self.size} functions of {dimension + self.covariates} entries, "
                f"but the weights have shape {weights.shape} and the sites {len(site)} entries."
            )
        total = weights[..., :bumps] @ self.bumps(site)
        if self.covariates:
            total += weights[..., bumps:] @ site[-self.covariates :]
        return total


@jax.jit
def _matrix(basis: AbstractBasis, sites: Array) -> Array:
    return jax.vmap(basis.bumps)(sites.reshape(len(sites), -1))


class GaussianBasis(AbstractBasis):
    """exp(−(distance / width)²)."""

    def profile(self, squared: Array) -> Array:
        return jnp.exp(-jnp.minimum(squared, _FLOOR))


class ExponentialBasis(AbstractBasis):
    """exp(−distance / width)."""

    def profile(self, squared: Array) -> Array:
        return jnp.exp(-jnp.minimum(safe_root(squared), _FLOOR))


class BisquareBasis(AbstractBasis):
    """(1 − (distance / width)²)², and zero beyond one width."""

    def profile(self, squared: Array) -> Array:
        return jnp.maximum(1 - squared, 0.0) ** 2


class BasisField(AbstractField):
    """g(g⁻¹(baseline) + weights · b(s)), which is `baseline` where the weights are zero.

    With the `link` "log", g is exp. With a pair (low, high), g is low + (high − low) Φ.
    """

    baseline: ArrayLike
    weights: Float[Array, "... size"] = eqx.field(
        converter=lambda w: jnp.asarray(w, dtype=float), metadata=SIGNED
    )
    basis: AbstractBasis
    link: Link = eqx.field(static=True, default="log")

    def __check_init__(self) -> None:
        if self.link not in ("log", "identity") and np.shape(self.link) != (2,):
            raise InputError(f"link must be 'log', 'identity' or (low, high), not {self.link!r}.")

    def __call__(self, site: Site) -> Array:
        return self.linked(self.basis.combine(self.weights, site))

    def linked(self, change: Array) -> Array:
        """The value where weights · b(s) is this."""
        if isinstance(self.link, str):
            return jnp.exp(change) * self.baseline if self.link == "log" else change + self.baseline
        low, high = self.link
        return low + (high - low) * ndtr(ndtri((self.baseline - low) / (high - low)) + change)


def _is_basis(node: Any) -> bool:
    return isinstance(node, AbstractBasis)


def has_basis(tree: Any) -> bool:
    """Whether localizing a site needs room for a whole row of some basis."""
    return any(map(_is_basis, jax.tree.leaves(tree, is_leaf=_is_basis)))
