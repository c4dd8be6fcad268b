"""How the whitened effects should follow a step Δ of the parameters, learnt from such steps.

A whitening is never exact, so the mean and the spread of the whitened effects z still change with
the parameters, and a step that holds z still is refused far more often than the parameters' own
posterior warrants. The map

    z′ = (z + Δ·shift / 2) exp(Δ·stretch) + Δ·shift / 2

takes out the part that is linear in Δ, entry by entry. The step −Δ undoes it. Since z is nearly
standard normal, what it has missed shows as a change r in the gradient: r in the mean, and r z / 2
in the logarithm of the sd. Both slopes are least-squares fits to those.
"""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bigspatial_jax.runtime import AnyArray

Step = Float[Array, " d"]
Whitened = Float[AnyArray, " effects"]

# A step counts for less once its |r|² is over this, so that no wild one decides the fit.
_ORDINARY = 50.0
# The share of the sums that is kept at each fit, and a ridge in steps of the usual length.
_REMEMBERED, _RIDGE = 0.5, 2.0


class Carriage(eqx.Module):
    """`slopes` are the shift and the stretch; `products` and `squares`, their normal equations."""

    slopes: Float[AnyArray, "*chains 2 d effects"]
    products: Float[AnyArray, "*chains 2 d effects"]
    squares: Float[AnyArray, "*chains d d"]

    @classmethod
    def still(cls, parameters: int, effects: int) -> Self:
        """One that moves nothing."""
        slopes = np.zeros((2, parameters, effects))
        return cls(slopes, slopes, np.zeros((parameters, parameters)))

    def __call__(self, standard: Whitened, step: Step) -> tuple[Whitened, Float[Array, ""]]:
        """z′, and the logarithm of the map's Jacobian."""
        shift, stretch = step @ self.slopes
        return (standard + shift / 2) * jnp.exp(stretch) + shift / 2, stretch.sum()

    def told(self, standard: Whitened, step: Step, before: Whitened, after: Whitened) -> Self:
        """With one more step in its sums, given the gradients at z and at z′."""
        shift, stretch = step @ self.slopes
        change = after * jnp.exp(stretch) - before
        weight = jnp.nan_to_num(1 / (1 + change @ change / _ORDINARY))
        wanted = jnp.where(
            weight > 0, jnp.stack([shift + change, stretch + change * standard / 2]), 0
        )
        products = self.products + weight * step[:, None] * wanted[:, None]
        squares = self.squares + weight * jnp.outer(step, step)
        return dataclasses.replace(self, products=products, squares=squares)

    def pooled(self, strides: Float[np.ndarray, "chains d d"]) -> Self:
        """On the host: each chain's is fitted to the steps of all."""
        products, squares = (np.mean(each, axis=0) for each in (self.products, self.squares))
        ridge = _RIDGE / len(strides) * np.mean(strides @ strides.mT, axis=0)
        slopes = np.linalg.inv(squares + ridge) @ products
        parts = slopes, _REMEMBERED * products, _REMEMBERED * squares
        return type(self)(*(np.stack([each] * len(strides)) for each in parts))
