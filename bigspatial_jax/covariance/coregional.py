"""The linear model of coregionalization (Banerjee et al. 2008, section 3).

Both several responses and varying coefficients observe zᵀw(s), for a vector process w(s) of q
entries. So a site is its position followed by z, and the process is a scalar one again.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.covariance.base import (
    AbstractCovariance,
    Local,
    Site,
    Summand,
    Value,
    WhiteNoise,
    squared_distance,
)
from bigspatial_jax.covariance.fields import AbstractField, as_field
from bigspatial_jax.runtime.linalg import small_product


class Coregionalized(AbstractCovariance):
    """The covariance of zᵀ A(s) v(s), where the entries of v are independent `processes`.

    The `loadings` A have shape (q, processes), and may be a field. To observe response i, z is
    the i-th unit vector. For varying coefficients, z holds the covariates.
    """

    processes: tuple[AbstractCovariance, ...]
    loadings: AbstractField

    def __init__(
        self, processes: Sequence[AbstractCovariance], loadings: AbstractField | ArrayLike
    ) -> None:
        self.processes = tuple(processes)
        listed = isinstance(loadings, list | tuple)
        self.loadings = as_field(jnp.asarray(loadings, dtype=float) if listed else loadings)

    def own_ranks(self) -> dict[str, int | None]:
        """The loadings are a matrix at each site; see `batches`."""
        return {"loadings": 2}

    def localize(self, site: Site) -> Local:
        loadings = self.loadings(site)
        if loadings.shape[1:] != (len(self.processes),) or len(loadings) >= len(site):
            raise InputError(
                f"With {len(self.processes)} processes, the loadings need shape "
                f"(q, {len(self.processes)}), and a site its position and then q entries. They "
                f"have shapes {loadings.shape} and {site.shape}."
            )
        position = site[: -len(loadings)]
        weights = small_product(site[-len(loadings) :], loadings)
        return [(each.localize(position), weights[k]) for k, each in enumerate(self.processes)]

    def pair(self, a: Local, b: Local) -> Value:
        terms = zip(self.processes, a, b, strict=True)
        return sum(each.pair(p[0], q[0]) * p[1] * q[1] for each, p, q in terms)  # type: ignore[return-value]

    def summands(self, sites: Float[Array, "n d"]) -> list[Summand]:
        positions = sites[:, : -len(self.loadings(sites[0]))]
        weights = jax.vmap(lambda site: [weight for _, weight in self.localize(site)])(sites)
        return [
            term.scaled(weight)
            for process, weight in zip(self.processes, weights, strict=True)
            for term in process.summands(positions)
        ]


class SharedNoise(AbstractCovariance):
    """`base`, plus noise zᵀ Ψ z′ between the measurements of one sample, for Ψ = factor factorᵀ.

    A site is its position, z, and the number of its sample at that position. Sample 0 has no noise.
    """

    base: AbstractCovariance
    factor: Float[Array, "q q"]

    def localize(self, site: Site) -> Local:
        q = len(self.factor)
        sample = jnp.concatenate([site[: -q - 1], site[-1:]])
        weights = small_product(site[-q - 1 : -1], jnp.asarray(self.factor)) * (site[-1] != 0)
        return self.base.localize(site[:-1]), sample, list(weights)

    def pair(self, a: Local, b: Local) -> Value:
        noise = sum(p * q for p, q in zip(a[2], b[2], strict=True))
        return self.base.pair(a[0], b[0]) + noise * (squared_distance(a[1], b[1]) == 0)

    def summands(self, sites: Float[Array, "n d"]) -> list[Summand]:
        last = sites.shape[1] - 1
        sample = (*range(last - len(self.factor)), last)
        weights = jax.vmap(lambda site: self.localize(site)[2])(sites)
        noise = [Summand(WhiteNoise(), sample, weight) for weight in weights]
        return self.base.summands(sites[:, :-1]) + noise
