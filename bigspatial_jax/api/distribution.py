"""A plan and a covariance as a numpyro distribution, for use inside a user's own model."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import Distribution, constraints

from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.approximation.simulation import draw_under_plan
from bigspatial_jax.base.errors import InputError
from bigspatial_jax.covariance.base import AbstractCovariance
from bigspatial_jax.runtime.transforms import floats_to_arrays


class GaussianProcess(Distribution):
    """N(mean, Σ + nugget) at the n sites of a plan, for Σ as the plan approximates it.

    `nugget` and `mean` have shape () or (n,). It may be observed or latent.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = constraints.real_vector
    pytree_data_fields = ("plan", "covariance", "nugget", "loc")

    def __init__(
        self,
        plan: Plan,
        covariance: AbstractCovariance,
        nugget: ArrayLike = 0.0,
        mean: ArrayLike = 0.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(plan, Plan):
            raise InputError("GaussianProcess needs a plan, such as FSA().prepare(coords).")
        n = len(plan.coords)
        for name, value in (("nugget", nugget), ("mean", mean)):
            if np.shape(value) not in ((), (n,)):
                raise InputError(f"The {name} has shape {np.shape(value)}; give one value, or {n}.")
        if not isinstance(nugget, jax.core.Tracer):
            least = np.min(np.asarray(nugget))
            if not least >= 0:
                raise InputError("The nugget is a variance, so it must be zero or more.")
            if least == 0 and not plan.residual:
                raise InputError("The plain predictive process has no density without a nugget.")
        self.plan, self.covariance = plan, floats_to_arrays(covariance)
        self.nugget, self.loc = jnp.asarray(nugget, dtype=float), jnp.asarray(mean, dtype=float)
        super().__init__(event_shape=(n,), validate_args=validate_args)

    @property
    def mean(self) -> Float[Array, " n"]:
        return jnp.broadcast_to(self.loc, self.event_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        def one(y: Array) -> Array:
            return self.plan.log_likelihood(self.covariance, self.nugget, y)

        centred = jnp.asarray(value) - self.loc
        if centred.ndim <= 1:
            return one(centred)
        return jax.lax.map(one, centred.reshape(-1, centred.shape[-1])).reshape(centred.shape[:-1])

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        count = int(np.prod(sample_shape))
        fields = draw_under_plan(key, self.plan, self.covariance, self.nugget, count)
        return self.loc + fields.T.reshape(*sample_shape, -1)
