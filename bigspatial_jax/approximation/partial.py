"""The zero-mean log-likelihood as a sum of terms, of which only some need be computed again."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bigspatial_jax.approximation.gram import ChunkGram, Sites
from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.approximation.process import SplitProcess
from bigspatial_jax.approximation.tuning import Tuning, choose_tuning
from bigspatial_jax.covariance.base import Local
from bigspatial_jax.runtime import linalg, transforms


class Terms(NamedTuple):
    """Each block's log-density under the residual and noise, and the knots' Woodbury correction.

    Their sum is the log-likelihood, less a constant.
    """

    blocks: Float[Array, " blocks"]
    knots: Float[Array, ""]


class Labelled(NamedTuple):
    """A covariance sees each site with its label appended."""

    labels: Int[Array, " n"]
    noise: Float[Array, " n"]
    y: Float[Array, " n"]


class PartialPass(eqx.Module):
    """A pass on one device, over those of a plan's blocks whose systems hold a changed site."""

    plan: Plan
    systems: Int[Array, "blocks system"]
    # The same, with each block's first site in place of its padding.
    filled: Int[Array, "system blocks"]
    tuning: Tuning = eqx.field(static=True)

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.systems = plan.index.transpose(0, 2, 1).reshape(-1, plan.system)
        first = self.systems[:, -plan.block_size]
        self.filled = jnp.where(self.systems.T >= 0, self.systems.T, first)
        self.tuning = choose_tuning(
            len(plan.layout.blocks), plan.system, len(plan.knots), often=True, devices=1
        )

    def zeros(self) -> Terms:
        """Terms of the right shapes."""
        return Terms(jnp.zeros(len(self.systems)), jnp.zeros(()))

    def update(
        self,
        terms: Terms,
        process: SplitProcess,
        rows: Labelled,
        changed: Bool[Array, " n"],
        alike: SplitProcess | None = None,
    ) -> Terms:
        """The terms after a change. Without knots, `alike` may serve the systems of one label.

        With knots, all the sites have changed or none has.
        """
        if self.plan.taper is not None:
            local = self._localized(process, rows, jnp.arange(len(rows.y)))
            gram = self.plan.gram(process, rows.noise, rows.y[:, None], local)
            whole = -0.5 * (gram.matrix[-1, -1] + gram.log_determinant)
            return Terms(whole[None], _woodbury(gram.matrix))

        blocks, (touched, mixed) = terms.blocks, self._touched_and_mixed(rows.labels, changed)
        if alike is not None:
            blocks, touched = self._pass(blocks, touched & ~mixed, alike, rows)[0], touched & mixed
        blocks, matrix = self._pass(blocks, touched, process, rows)
        return Terms(blocks, jnp.where(touched.any(), _woodbury(matrix), terms.knots))

    def _touched_and_mixed(self, labels: Array, changed: Array) -> tuple[Array, Array]:
        """The systems that hold a changed site, and those that hold two labels, by one gather."""
        codes = jnp.append(2 * labels + changed, 0).astype(jnp.int32)
        seen = transforms.fenced(lambda codes: codes[self.filled], codes)
        some, every = jnp.bitwise_or.reduce(seen, axis=0), jnp.bitwise_and.reduce(seen, axis=0)
        return some & 1 == 1, some >> 1 != every >> 1

    def among(self, label: Array, process: SplitProcess, rows: Labelled) -> Float[Array, ""]:
        """The sum of the terms if there were only the sites of one label. Not for a taper."""
        inside, members = rows.labels == label, self.systems[:, -self.plan.block_size :]
        touched = jnp.any(inside[members] & (members >= 0), axis=1)
        blocks, matrix = self._pass(self.zeros().blocks, touched, process, rows, inside)
        return blocks.sum() + _woodbury(matrix)

    def _localized(self, process: SplitProcess, rows: Labelled, some: Array) -> Local:
        sites = jnp.c_[self.plan.coords[some], rows.labels[some]]
        return transforms.fenced(lambda sites: process.localize(sites), sites)

    def _pass(
        self,
        terms: Float[Array, " blocks"],
        touched: Bool[Array, " blocks"],
        process: SplitProcess,
        rows: Labelled,
        inside: Bool[Array, " n"] | None = None,
    ) -> tuple[Float[Array, " blocks"], Float[Array, "columns columns"]]:
        """The blocks' terms with the `touched` ones renewed, and the Gram matrix of those."""
        plan, lanes, count = self.plan, self.tuning.lanes, len(self.systems)
        order = jnp.flatnonzero(touched, size=count + -count % lanes, fill_value=count)
        whiten = ChunkGram(plan.block_size, plan.residual, self.tuning.lanewise).whitened

        def step(number: Array, total: tuple[Array, Array]) -> tuple[Array, Array]:
            blocks = jax.lax.dynamic_slice_in_dim(order, number * lanes, lanes)
            chunk = self.systems.at[blocks].get(mode="fill", fill_value=-1).T
            some = jnp.maximum(chunk, 0)
            local = jax.tree.map(
                lambda leaf: leaf.reshape(*some.shape, *leaf.shape[1:]),
                self._localized(process, rows, some.ravel()),
            )
            sites = Sites(local, rows.noise[some], rows.y[some][..., None], None)
            real = chunk >= 0 if inside is None else (chunk >= 0) & inside[some]
            whitened, log_determinant = whiten(process, sites, real)
            own = -0.5 * (jnp.sum(whitened[:, -1] ** 2, axis=0) + log_determinant)
            matrix = total[1]
            if process.n_knots:
                matrix += jnp.einsum("bil,bjl->ij", whitened, whitened)
            return total[0].at[blocks].set(own, mode="drop"), matrix

        start = terms, jnp.zeros((process.n_knots + 1,) * 2)
        return jax.lax.fori_loop(0, -(-touched.sum() // lanes), step, start)


def _woodbury(gram: Float[Array, "columns columns"]) -> Float[Array, ""]:
    if len(gram) == 1:
        return jnp.zeros(())
    factor = linalg.cholesky(gram[:-1, :-1] + jnp.eye(len(gram) - 1))
    projected = linalg.solve_lower(factor, gram[:-1, -1:], False)[:, 0]
    return 0.5 * (projected @ projected - linalg.log_determinant(factor))
