"""What a covariance is, and how covariances combine."""

import abc
import numbers
from functools import reduce
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from bigspatial_jax.base.errors import InputError

Site = Float[Array, " d"]
Value = Float[Array, ""]
# What `localize` makes of a site: any tree of arrays.
Local = Any
# For a field's `metadata`, when a covariance is fitted: its arrays are not parameters, or they are
# parameters that may have either sign.
SETTING, SIGNED = {"setting": True}, {"signed": True}
# Under this context distances are rounded to float32. Rounding the sites would lose far more.
SINGLE_DISTANCES = jax.make_user_context(False)


class Summand(NamedTuple):
    """One of the independent terms of a field: at site i it is weights[i] · f(sites[i, columns]).

    The field f has this `covariance`. Which columns it reads never depends on the parameters.
    """

    covariance: "AbstractCovariance"
    columns: tuple[int, ...]
    weights: Float[Array, " n"]

    def scaled(self, factors: Float[Array, " n"]) -> "Summand":
        """The same term, multiplied by a factor at each site."""
        return self._replace(weights=self.weights * factors)


class AbstractCovariance(eqx.Module):
    """A covariance function of one pair of sites.

    A subclass defines `pair`. Work that concerns one site belongs in `localize`, and work that
    concerns none in `precompute`: solvers run them once a site and once an evaluation.
    """

    def precompute(self) -> Self:
        """This module, with whatever depends on its parameters alone worked out."""
        return self

    def localize(self, site: Site) -> Local:
        """Map a site to all that `pair` needs to know of it. By default, the site itself."""
        return site

    def rounded(self, sites: Local, near: Local) -> Local:
        """Localized sites in float32 if they can be, for pairs among those `near` one site."""
        return sites

    @abc.abstractmethod
    def pair(self, a: Local, b: Local) -> Value:
        """The covariance of two localized sites."""

    def summands(self, sites: Float[Array, "n d"]) -> list[Summand]:
        """The independent terms whose sum is this field at the sites. By default there is one.

        A large simulation draws each term apart, since no one set of neighbours suits them all.
        """
        return [Summand(self, tuple(range(sites.shape[1])), jnp.ones(len(sites)))]

    def __call__(self, a: ArrayLike, b: ArrayLike) -> Value:
        """The covariance of two sites."""
        ready = precomputed(self)
        a, b = (jnp.atleast_1d(jnp.asarray(site, dtype=float)) for site in (a, b))
        return ready.pair(ready.localize(a), ready.localize(b))

    def matrix(self, rows: ArrayLike, columns: ArrayLike | None = None) -> Float[Array, "n m"]:
        """The dense covariance of sites (n, d) with sites (m, d), by default with themselves."""
        ready = precomputed(self)
        left = localize_all(ready, rows)
        return cross(ready, left, left if columns is None else localize_all(ready, columns))

    def __add__(self, other: "AbstractCovariance") -> "Sum":
        return Sum(self, other) if isinstance(other, AbstractCovariance) else NotImplemented

    def __mul__(self, other: "AbstractCovariance") -> "Product":
        return Product(self, other) if isinstance(other, AbstractCovariance) else NotImplemented


class _AbstractCombination(AbstractCovariance):
    left: AbstractCovariance
    right: AbstractCovariance

    def localize(self, site: Site) -> Local:
        return self.left.localize(site), self.right.localize(site)


class Sum(_AbstractCombination):
    """left + right: the covariance of the sum of two independent fields."""

    def pair(self, a: Local, b: Local) -> Value:
        return self.left.pair(a[0], b[0]) + self.right.pair(a[1], b[1])

    def summands(self, sites: Float[Array, "n d"]) -> list[Summand]:
        return self.left.summands(sites) + self.right.summands(sites)


class Product(_AbstractCombination):
    """left × right."""

    def pair(self, a: Local, b: Local) -> Value:
        return self.left.pair(a[0], b[0]) * self.right.pair(a[1], b[1])


class WhiteNoise(AbstractCovariance):
    """One between equal sites, and zero between any others."""

    def pair(self, a: Site, b: Site) -> Value:
        return 1.0 * jnp.all(a == b)


def precomputed(covariance: AbstractCovariance) -> AbstractCovariance:
    """Run `precompute` on a covariance and on every covariance inside it, innermost first."""
    if not isinstance(covariance, AbstractCovariance):
        raise InputError(
            f"A covariance must subclass AbstractCovariance and define pair(a, b); "
            f"got {type(covariance).__name__}."
        )

    def nested(node: Any) -> bool:
        return node is not covariance and isinstance(node, AbstractCovariance)

    return jax.tree.map(
        lambda node: precomputed(node) if nested(node) else node, covariance, is_leaf=nested
    ).precompute()


def localize_all(covariance: AbstractCovariance, sites: ArrayLike) -> Local:
    """Localize sites (n, d), or (n,) on the line; every leaf gains a leading axis."""
    sites = jnp.asarray(sites, dtype=float)
    return jax.vmap(covariance.localize)(sites[:, None] if sites.ndim == 1 else sites)


def cross(covariance: AbstractCovariance, rows: Local, columns: Local) -> Float[Array, "n m"]:
    """The covariance matrix of two lists of localized sites."""
    matrix = jax.vmap(jax.vmap(covariance.pair, (None, 0)), (0, None))(rows, columns)
    if matrix.ndim != 2:
        raise InputError(
            f"{type(covariance).__name__} gives an array of shape {matrix.shape[2:]} for a pair of "
            f"sites, and not one number. Make each parameter a scalar, as by jnp.squeeze."
        )
    return matrix


def squared_distance(a: Site, b: Site) -> Value:
    """‖a − b‖²."""
    # Written out, because a reduction over so short an axis stops XLA from vectorising.
    steps = [x - y for x, y in zip(jnp.unstack(a), jnp.unstack(b), strict=True)]
    if SINGLE_DISTANCES.value:
        steps = [step.astype(jnp.float32) for step in steps]
    return reduce(jnp.add, (step**2 for step in steps))


@jax.custom_jvp
def safe_root(squared: Value) -> Value:
    """The square root, with a derivative of zero at zero."""
    return jnp.sqrt(squared)


@safe_root.defjvp
def _safe_root_jvp(primals: tuple[Value], tangents: tuple[Value]) -> tuple[Value, Value]:
    root = safe_root(*primals)
    apart = root > 0
    return root, tangents[0] * jnp.where(apart, 0.5 / jnp.where(apart, root, 1.0), 0.0)


def distance(a: Site, b: Site) -> Value:
    """‖a − b‖, with a gradient of zero, not NaN, where the sites coincide."""
    return safe_root(squared_distance(a, b))


def require_positive(name: str, value: Any, most: float = np.inf) -> None:
    """Refuse a parameter outside (0, most]. JAX values may be traced, and pass unchecked."""
    if isinstance(value, numbers.Real | np.ndarray):
        number = np.asarray(value)
        if not np.all((number > 0) & (number <= most) & np.isfinite(number)):
            bound = "" if most == np.inf else f" and at most {most:g}"
            raise InputError(f"{name} must be positive{bound}, not {value}.")
