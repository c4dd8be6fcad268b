"""A plan and a covariance as a numpyro distribution, for use inside a user's own model."""

import math
from collections.abc import Callable, Sequence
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
from bigspatial_jax.covariance.batches import described_leaves
from bigspatial_jax.runtime.transforms import floats_to_arrays

Shape = tuple[int, ...]


class GaussianProcess(Distribution):
    """N(mean, Σ + nugget) at the n sites of a plan, for Σ as the plan approximates it.

    Any leading axes of the covariance's parameters are a batch of processes, as under a plate.
    `nugget` and `mean` are numbers, or have the shape (..., n) or (..., 1), or that of the
    covariance's batch. It may be observed or latent.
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
        if not isinstance(covariance, AbstractCovariance):
            raise InputError("GaussianProcess needs a covariance, such as Matern(1.0, 0.3).")
        if not isinstance(nugget, jax.core.Tracer):
            least = np.min(np.asarray(nugget))
            if not least >= 0:
                raise InputError("The nugget is a variance, so it must be zero or more.")
            if least == 0 and not plan.residual:
                raise InputError("The plain predictive process has no density without a nugget.")
        n = len(plan.coords)
        self.plan, self.covariance = plan, floats_to_arrays(covariance)
        batches = [(leaf.name, leaf.batch_shape) for leaf in described_leaves(covariance)]
        batch = _common(batches)
        self.nugget = _by_site("nugget", nugget, n, batch)
        self.loc = _by_site("mean", mean, n, batch)
        batches += [("nugget", self.nugget.shape[:-1]), ("mean", self.loc.shape[:-1])]
        batch = _common(batches)
        super().__init__(batch_shape=batch, event_shape=(n,), validate_args=validate_args)
        self._require_unambiguous(batch)

    def expand(self, batch_shape: Sequence[int]) -> Distribution:
        """A plate calls this, and so makes its size known."""
        self._require_unambiguous(tuple(batch_shape))
        return super().expand(tuple(batch_shape))

    def _require_unambiguous(self, batch: Shape) -> None:
        """Refuse an array whose axes could be read in two ways in a batch of this shape."""
        for leaf in described_leaves(self.covariance):
            if leaf.rank is None and {*leaf.shape[:1]} & {*batch} - {1}:
                raise InputError(
                    f"{leaf.name} has shape {leaf.shape}, which may be one parameter, or one for "
                    f"each of a batch of shape {batch}. In a class of your own, annotate the field "
                    f'as float, or with its own shape, as in Float[Array, " d"]. Give angles in '
                    f"three dimensions the shape (..., 1) or (..., 3)."
                )
        for name, shape in (("nugget", self.nugget.shape), ("mean", self.loc.shape)):
            if 1 < len(shape) <= len(batch) and shape[-1] == 1 and shape[-2] == batch[-2] > 1:
                raise InputError(
                    f"The {name} may vary along either of the last two axes of a batch of shape "
                    f"{batch}. Give it all the batch's axes, and then one for the sites."
                )

    @property
    def mean(self) -> Float[Array, "*batch n"]:
        return jnp.broadcast_to(self.loc, self.shape())

    def _mapped(self, function: Callable[..., Array], batch: Shape, items: Array) -> Array:
        """Call `function(covariance, nugget, item)` for each process of a batch, in turn."""
        leaves, structure = jax.tree.flatten((self.covariance, self.nugget))
        batches = [leaf.batch_shape for leaf in described_leaves(self.covariance)]
        stacked = {
            number: _flattened(leaves[number], batch, leaves[number].shape[len(own) :])
            for number, own in enumerate([*batches, self.nugget.shape[:-1]])
            if own
        }

        def one(given: tuple[dict[int, Array], Array]) -> Array:
            own = [given[0].get(number, leaf) for number, leaf in enumerate(leaves)]
            covariance, nugget = jax.tree.unflatten(structure, own)
            return function(covariance, jnp.broadcast_to(nugget, self.event_shape), given[1])

        if not batch:
            return one(({}, items[0]))
        found = jax.lax.map(one, (stacked, items))
        return found.reshape(*batch, *found.shape[1:])

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        if np.shape(value)[-1:] != self.event_shape:
            raise InputError(
                f"The values have shape {np.shape(value)}, but the plan has "
                f"{self.event_shape[0]} sites, which go along the last axis."
            )
        centred = jnp.asarray(value) - self.loc
        batch = jnp.broadcast_shapes(centred.shape[:-1], self.batch_shape)
        if not batch:
            return self.plan.log_likelihood(self.covariance, self.nugget.squeeze(), centred)
        rows = _flattened(centred, batch, self.event_shape)
        return self._mapped(self.plan.log_likelihood, batch, rows)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        def fields(covariance: AbstractCovariance, nugget: Array, key: Array) -> Array:
            return draw_under_plan(key, self.plan, covariance, nugget, math.prod(sample_shape))

        batch = self.batch_shape
        keys = jax.random.split(key, math.prod(batch)) if batch else key[None]
        drawn = jnp.moveaxis(self._mapped(fields, batch, keys), -1, 0)
        return self.loc + drawn.reshape(self.shape(sample_shape))


def _common(batches: Sequence[tuple[str, Shape]]) -> Shape:
    """Broadcast the batch shapes of some named arrays."""
    try:
        return np.broadcast_shapes(*(shape for _, shape in batches))
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in batches if shape)
        raise InputError(f"The shapes of the batches do not match: {listed}.") from None


def _by_site(name: str, given: ArrayLike, n: int, batch: Shape) -> Array:
    """Give a number as it is, and anything else with a last axis for the sites."""
    value = jnp.asarray(given, dtype=float)
    if 0 < value.ndim <= len(batch) and value.shape[-1] == batch[-1] == n > 1:
        raise InputError(
            f"There are {n} sites and {n} processes, so the {name} may vary along either. Give it "
            f"all the batch's axes, and then one for the sites."
        )
    if value.shape[-1:] in ((), (1,), (n,)):
        return value
    if value.shape == batch[len(batch) - value.ndim :]:
        return value[..., None]
    raise InputError(
        f"The {name} has shape {value.shape}; give one value, or {n}. For one value for each "
        f"process of a batch, give it a last axis of length one: {name}[..., None]."
    )


def _flattened(array: Array, batch: Shape, own: Shape) -> Array:
    """Broadcast an array over a batch, and join the batch's axes into one."""
    return jnp.broadcast_to(array, (*batch, *own)).reshape(math.prod(batch), *own)
