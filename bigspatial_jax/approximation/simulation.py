"""Prior draws of a process, block after block."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from bigspatial_jax.approximation.layout import lay_out, with_views
from bigspatial_jax.approximation.methods import require_memory
from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.approximation.process import SplitProcess
from bigspatial_jax.base.errors import FitError
from bigspatial_jax.covariance.base import AbstractCovariance
from bigspatial_jax.geometry.sites import distinct
from bigspatial_jax.runtime import AnyArray, linalg

# For sites too many to draw exactly.
_BLOCK_SIZE, _NEIGHBORS = 32, 96
# Relative to the variance: without a nugget, a smooth process at close sites is singular.
_JITTER = 1e-9


class ResidualSimulator:
    """Draws what the knots leave of a process, at fixed sites. With no knots, the process."""

    def __init__(
        self,
        sites: Float[np.ndarray, "n d"],
        metric: Float[np.ndarray, "k d"],
        exact_up_to: int = 1500,
        views: Sequence[np.ndarray] = (),
    ) -> None:
        self._sites, self._inverse = distinct(sites)
        n = len(self._sites)
        sizes = (n, 0) if n <= exact_up_to else (_BLOCK_SIZE, _NEIGHBORS)
        self._layout = with_views(
            lay_out(self._sites @ metric.T, *sizes), [self._sites @ view.T for view in views]
        )

    def draw(
        self, key: PRNGKeyArray, process: SplitProcess, draws: int
    ) -> Float[np.ndarray, "n draws"]:
        """Independent draws, one a column."""
        field = np.asarray(_draw(key, process, self._sites, *self._layout, draws))
        if not np.isfinite(field).all():
            raise FitError("The covariance is not positive definite at the sites to be simulated.")
        return field[self._inverse]


@eqx.filter_jit
def _draw(
    key: PRNGKeyArray,
    process: SplitProcess,
    sites: Float[AnyArray, "n d"],
    blocks: Int[AnyArray, "blocks block_size"],
    neighbors: Int[AnyArray, "blocks neighbors"],
    draws: int,
    noise: Float[Array, " n"] | None = None,
) -> Float[Array, "n draws"]:
    given = neighbors.shape[1]

    def step(field: Array, inputs: tuple[PRNGKeyArray, AnyArray, AnyArray]) -> tuple[Array, None]:
        key, block, earlier = inputs
        members = jnp.concatenate([earlier, block])
        real = members >= 0
        known = process.at(sites[members])
        diagonal = _JITTER * process.variance(known[0]) + (0 if noise is None else noise[members])
        factor = process.factorize(known, diagonal, real)
        white = jax.random.normal(key, (len(block), draws))
        if given:
            past = linalg.solve_lower(factor[:given, :given], field[earlier], False)
            white = jnp.concatenate([past, white])
        return field.at[block].set(factor[given:] @ white), None

    # The extra last row is where padding (−1) reads and writes.
    start = jnp.zeros((len(sites) + 1, draws))
    return jax.lax.scan(step, start, (jax.random.split(key, len(blocks)), blocks, neighbors))[0][
        :-1
    ]


@eqx.filter_jit
def draw_under_plan(
    key: PRNGKeyArray, plan: Plan, covariance: AbstractCovariance, nugget: Array, draws: int
) -> Float[Array, "n draws"]:
    """Draws from the very Gaussian whose density is the plan's `log_likelihood`."""
    require_memory(plan.system, "sites in one block")
    process, (knot_key, rest_key) = plan.process(covariance), jax.random.split(key)
    noise = jnp.broadcast_to(nugget, len(plan.coords))
    smooth = process.at(plan.coords)[1] @ jax.random.normal(knot_key, (process.n_knots, draws))
    if not plan.residual:
        return smooth + jnp.sqrt(noise)[:, None] * jax.random.normal(rest_key, smooth.shape)
    return smooth + _draw(rest_key, process, plan.coords, *plan.layout, draws, noise)


def draw_field(
    seed: int,
    covariance: AbstractCovariance,
    sites: Float[np.ndarray, "n d"],
    metric: Float[np.ndarray, "k d"],
) -> Float[np.ndarray, " n"]:
    """One draw of a zero-mean process; exact up to 4,000 sites."""
    simulator = ResidualSimulator(sites, metric, exact_up_to=4000)
    return simulator.draw(jax.random.key(seed), SplitProcess(covariance, sites[:0]), 1)[:, 0]
