"""Named parameters with numpyro priors, and the unconstrained vector that stands for them."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import Distribution, biject_to

# Arrays, on the device or the host.
Values = dict[str, Any]


class ParameterSpace(eqx.Module):
    """Free parameters, each with its prior, and fixed ones. The vector holds them in name order."""

    priors: dict[str, Distribution]
    fixed: Values

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {
            name: biject_to(prior.support).inverse_shape(prior.shape())
            for name, prior in sorted(self.priors.items())
        }

    @property
    def dimension(self) -> int:
        return sum(math.prod(shape) for shape in self._shapes().values())

    def places(self) -> dict[str, np.ndarray]:
        """The indices of each free parameter's entries in the vector."""
        places, start = {}, 0
        for name, shape in self._shapes().items():
            places[name] = start + np.arange(math.prod(shape)).reshape(shape)
            start += math.prod(shape)
        return places

    def constrain(self, position: Float[Array, " dimension"]) -> tuple[Values, Float[Array, ""]]:
        """All parameters' values, and the log prior density of the position."""
        values, log_prior, start = dict(self.fixed), jnp.zeros(()), 0
        for name, shape in self._shapes().items():
            prior = self.priors[name]
            transform = biject_to(prior.support)
            free = position[start : start + math.prod(shape)].reshape(shape)
            values[name] = value = transform(free)
            log_prior += (
                prior.log_prob(value).sum() + transform.log_abs_det_jacobian(free, value).sum()
            )
            start += free.size
        return values, log_prior

    @eqx.filter_jit
    def unconstrain(self, values: Mapping[str, ArrayLike]) -> Float[Array, " dimension"]:
        """The position of some values. One that is absent or outside its prior's support gets 0."""
        parts = [jnp.zeros(0)]
        for name, shape in self._shapes().items():
            prior = self.priors[name]
            free = jnp.zeros(shape)
            if name in values:
                free = biject_to(prior.support).inv(jnp.broadcast_to(values[name], prior.shape()))
            # At a bound, some transforms clip to a huge number instead of failing.
            parts.append(jnp.where(jnp.abs(free) < 300, free, 0.0).ravel())
        return jnp.concatenate(parts)
