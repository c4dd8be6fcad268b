"""The likelihood at fixed parameters, updated as one knot is deleted, added or moved.

The basis is B = C(sites, knots) Wᵀ, for any W with WᵀW = C(knots, knots)⁻¹. Deleting knot j takes
the direction of W's column j out of it, and adding a knot puts its standardised residual into a
direction that is free. W does not stay triangular, and need not.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bigspatial_jax.approximation.gram import Gram, Sites
from bigspatial_jax.approximation.process import KNOT_JITTER
from bigspatial_jax.approximation.weights import integrate_weights
from bigspatial_jax.covariance.base import AbstractCovariance, Local
from bigspatial_jax.knots.residuals import AbstractResidual, Columns, Rows, residual_of
from bigspatial_jax.posterior import GaussianModel, Values
from bigspatial_jax.runtime import fenced

Square = Float[Array, "cap cap"]


class _Small(NamedTuple):
    """What does not grow with the sites. `free` has a direction for each empty slot."""

    knots: Local
    whitener: Square
    free: Square
    gram: Gram


class Change(NamedTuple):
    """A proposal. The basis loses `lost` along the first of `directions`, and gains likewise."""

    log_density: Float[Array, ""]
    small: _Small
    lost: Rows
    gained: Rows
    directions: Float[Array, "2 columns"]


class KnotBasis(eqx.Module):
    """`columns` is [B | values]. `log_density` is the log-likelihood, the trend integrated out."""

    model: GaussianModel
    covariance: AbstractCovariance
    local: Local
    real: Bool[Array, " rows"]
    columns: Columns
    residual: AbstractResidual
    small: _Small
    log_density: Float[Array, ""]

    @classmethod
    def at(cls, model: GaussianModel, values: Values) -> Self:
        """Computed in full. The `values` hold `knots` and `n_knots`."""
        plan, kind = model.plan, residual_of(model.plan)
        process, local, noise, data, within = model.at_sites(values)
        rows, cap = kind.rows(plan), process.n_knots
        sites = Sites(local, noise, data, process.basis(local))
        sites = jax.tree.map(lambda leaf: leaf[jnp.maximum(rows, 0)], sites)
        columns = (rows >= 0)[:, None] * jnp.c_[sites.basis, sites.values]
        residual, gram = kind.start(plan, process, sites, columns)
        gram = gram.with_repeats(within)
        small = _Small(process.knots, process.knot_whitener, jnp.eye(cap), gram)
        density = integrate_weights(gram, len(model.values))[0]
        held = sites.local, rows >= 0, columns, residual
        return cls(model, process.covariance, *held, small, density)

    def proposed(
        self, slot: Int[Array, ""], deleting: Array, adding: Array, place: Float[Array, " k"]
    ) -> Change:
        """The knot in a `slot` deleted, or one added there at a `place` in the cube, or both."""
        (knots, whitener, free, gram), model = self.small, self.model
        assert model.knot_prior is not None
        here, size = jnp.arange(len(free)) == slot, self.columns.shape[1]
        column = whitener[:, slot]
        out = jnp.where(deleting, column / jnp.linalg.norm(column), 0.0)
        into = jnp.where(deleting, out, free[:, slot])
        whitener = (whitener - jnp.outer(out, out @ whitener)) * ~here

        new = self.covariance.localize(model.knot_prior.sites(place[None], model.plan.coords)[0])
        with_new = jax.vmap(self.covariance.pair, (0, None))
        knots = jax.tree.map(lambda every, one: every.at[slot].set(one), knots, new)
        among = with_new(knots, new)
        loadings = whitener @ among
        left = among[slot] * (1 + KNOT_JITTER) - loadings @ loadings
        scale = jnp.where(adding, jax.lax.rsqrt(left), 0.0)
        whitener += scale * jnp.outer(into, here - loadings @ whitener)

        vectors = jnp.pad(jnp.stack([out, into, loadings]), ((0, 0), (0, size - len(free))))
        out, into, loadings = vectors
        lost, explained = self.columns @ out, self.columns @ loadings
        gained = scale * (self.real * fenced(with_new, self.local, new) - explained)
        wider = self.residual.gram(self.columns, gram, lost, gained)
        turn = jnp.r_[jnp.eye(size) - jnp.outer(out, out), into[None]]
        gram = Gram(turn.T @ wider.matrix @ turn, wider.log_determinant)
        small = _Small(knots, whitener, free.at[:, slot].set(into[: len(free)]), gram)
        density = integrate_weights(gram, len(model.values))[0]
        return Change(density, small, lost, gained, vectors[:2])

    def accepted(self, change: Change) -> Self:
        """The same after a change."""
        (out, into), lost, gained = change.directions, change.lost, change.gained
        columns = self.columns + gained[:, None] * into - lost[:, None] * out
        held = self.model, self.covariance, self.local, self.real, columns
        residual = self.residual.changed(lost, gained)
        return type(self)(*held, residual, change.small, change.log_density)
