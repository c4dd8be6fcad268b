"""Named parameters with numpyro priors, and the unconstrained vector that stands for them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from numpyro.distributions import Distribution, biject_to

# Arrays, on the device or the host.
Values = dict[str, Any]


@dataclass
class _Ordered:
    """A distribution whose leaves are in the order of their names. It unflattens to that alone."""

    prior: Any


def _wrapped(tree: Any) -> Any:
    def is_prior(node: Any) -> bool:
        return isinstance(node, Distribution)

    return jax.tree.map(lambda n: _Ordered(n) if is_prior(n) else n, tree, is_leaf=is_prior)


def _flatten(ordered: _Ordered) -> tuple[list[Any], Any]:
    kind, (children, rest) = type(ordered.prior), ordered.prior.tree_flatten()
    names = kind.gather_pytree_data_fields()
    order = np.argsort(names) if len(names) == len(children) else np.arange(len(children))
    return _wrapped([children[k] for k in order]), (kind, rest, tuple(np.argsort(order).tolist()))


def _unflatten(about: Any, children: Any) -> Distribution:
    kind, rest, places = about
    return kind.tree_unflatten(rest, [children[k] for k in places])


class Priors(dict[str, Distribution]):
    """Priors by name, whose leaves are in the same order in every process.

    numpyro lists them in the order of a set. The compiled programs would then differ from process
    to process: the cache would miss, and hosts would wait for each other for ever.
    """


jax.tree_util.register_pytree_node(_Ordered, _flatten, _unflatten)
jax.tree_util.register_pytree_node(
    Priors, lambda priors: ([_wrapped(dict(priors))], None), lambda _, parts: Priors(*parts)
)


class ParameterSpace(eqx.Module):
    """Free parameters, each with its prior, and fixed ones. The vector holds them in name order."""

    priors: dict[str, Distribution] = eqx.field(converter=Priors)
    fixed: Values

    @classmethod
    def __restored__(cls, stored: dict[str, Any]) -> dict[str, Any]:
        return stored | {"priors": Priors(stored["priors"])}

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        ordered = sorted(self.priors.items())
        return {name: biject_to(p.support).inverse_shape(p.shape()) for name, p in ordered}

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
        pieces = self.pieces(position)
        log_prior = sum((density.sum() for _, density in pieces.values()), jnp.zeros(()))
        return self.fixed | {name: value for name, (value, _) in pieces.items()}, log_prior

    def pieces(self, position: Float[Array, " dimension"]) -> dict[str, tuple[Array, Array]]:
        """Each free parameter's value, and the log prior density of each entry of its batch."""
        found = {}
        for name, places in self.places().items():
            prior, start = self.priors[name], places.min(initial=self.dimension)
            transform = biject_to(prior.support)
            free = position[start : start + places.size].reshape(places.shape)
            value = transform(free)
            jacobian = jnp.reshape(
                transform.log_abs_det_jacobian(free, value), (*prior.batch_shape, -1)
            )
            found[name] = value, prior.log_prob(value) + jacobian.sum(axis=-1)
        return found

    @eqx.filter_jit
    def moments(self, entries: Int[np.ndarray, " k"], start: Array) -> tuple[Array, Array]:
        """The prior mean and sd of some entries of the vector, sought about a position."""

        def narrow(_: int, found: tuple[Array, Array]) -> tuple[Array, Array]:
            mean, sd = found
            grid = mean[:, None] + sd[:, None] * np.linspace(-8, 8, 129)
            centre = start.at[entries].set(mean)

            def log_density(entry: Any, value: Array) -> Array:
                return self.constrain(centre.at[entry].set(value))[1]

            density = jax.vmap(jax.vmap(log_density, (None, 0)))(entries, grid)
            weight = jax.nn.softmax(jnp.nan_to_num(density, nan=-jnp.inf), axis=1)
            mean = jnp.sum(weight * grid, axis=1)
            variance = jnp.sum(weight * (grid - mean[:, None]) ** 2, axis=1)
            return mean, jnp.sqrt(variance + (sd / 16) ** 2)

        return jax.lax.fori_loop(0, 4, narrow, (start[entries], jnp.full(len(entries), 6.0)))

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
