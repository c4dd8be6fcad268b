"""A varying model whose basis has been evaluated once, at the sites of one fit."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bigspatial_jax.covariance.base import AbstractCovariance
from bigspatial_jax.covariance.basis import AbstractBasis, BasisField
from bigspatial_jax.covariance.fields import AbstractField, RegionField
from bigspatial_jax.posterior import Values
from bigspatial_jax.posterior.covariance_model import AbstractCovarianceModel, AbstractWrapper
from bigspatial_jax.runtime import device_count, fenced

# A gigabyte, among all the devices' copies.
_MOST_ENTRIES = 2**28


def _is_field(node: Any) -> bool:
    return isinstance(node, BasisField)


@jax.custom_vjp
def _product(weights: Float[Array, "k functions"], table: Array) -> Float[Array, "k n"]:
    """The table is a constant. Its rows lead in the gradient, which is then twice as fast."""
    return jnp.matmul(weights, table, precision="highest")


def _pulled_back(table: Array, to_product: Array) -> tuple[Array, None]:
    return fenced(partial(jnp.matmul, precision="highest"), table, to_product.T).T, None


_product.defvjp(lambda weights, table: (_product(weights, table), table), _pulled_back)


class TabulatedBasis(AbstractWrapper):
    """`within`, for sites whose last entry is their number among the columns of `table`."""

    within: AbstractCovarianceModel
    table: Float[Array, "functions n"]

    def with_nugget(self, values: Values) -> tuple[AbstractCovariance, AbstractField]:
        leaves, structure = jax.tree.flatten(self.within.with_nugget(values), _is_field)
        # One product for all the fields, so that the table is read once.
        weights = jnp.vstack([field.weights for field in filter(_is_field, leaves)])
        changes = iter(_product(weights.astype(self.table.dtype), self.table))

        def looked_up(field: BasisField) -> AbstractField:
            shape = field.weights.shape[:-1]
            own = jnp.stack([next(changes) for _ in np.ndindex(shape)], axis=1)
            return RegionField(field.linked(own.reshape(-1, *shape).astype(float)))

        found = [looked_up(leaf) if _is_field(leaf) else leaf for leaf in leaves]
        return jax.tree.unflatten(structure, found)

    def build(self, values: Values) -> AbstractCovariance:
        return self.with_nugget(values)[0]

    def nugget(self, values: Values) -> AbstractField:
        return self.with_nugget(values)[1]


@jax.jit
def _table(basis: AbstractBasis, sites: Float[Array, "n e"]) -> Float[Array, "functions n"]:
    covariates = sites[:, sites.shape[1] - basis.covariates :]
    return jnp.hstack([part.astype(jnp.float32) for part in (basis.matrix(sites), covariates)]).T


def with_table(
    model: AbstractCovarianceModel, basis: AbstractBasis, sites: Float[Array, "n e"]
) -> tuple[AbstractCovarianceModel, Array]:
    """For a model whose fields all have this basis. It stays as it is if the table is too large."""
    if len(sites) * basis.size * device_count() > _MOST_ENTRIES:
        return model, sites
    return TabulatedBasis(model, _table(basis, sites)), jnp.c_[sites, jnp.arange(len(sites))]
