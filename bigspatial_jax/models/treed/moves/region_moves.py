"""Moves of the parameters, given the tree: of one region's, or of all of them together."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from bigspatial_jax.models.treed.guide import Guide, Partition, normal, times
from bigspatial_jax.models.treed.moves.metropolis import Candidate, candidate
from bigspatial_jax.models.treed.tree import Tree
from bigspatial_jax.runtime import AnyArray

# The kinds of step for one region: whether it is drawn towards the guide's mean, and the a and κ
# of a precision aP + κI that ties it to the present value. The first is an independence proposal.
KINDS = np.r_[
    [(1, 0, 0), (1, 1, 0), (1, 5, 0), (1, 0, 30), (1, 1, 100), (1, 0, 1e3), (1, 1, 3e3)],
    [(1, 0, 3e4), (0, 1, 0), (0, 2, 1e3), (0, 20, 0)],
]
# To cover the tails, a redrawn region has this share of the guide's information, and Student's t.
_TRUST, _FREEDOM = 0.9, 7


def update_region(
    key: PRNGKeyArray, partition: Partition, guide: Guide, region: Int[Array, ""], kind: Array
) -> Candidate:
    """With the guide's N(μ, P⁻¹) and a tie T, solve (P + T)(θ′ − θ) = P(μ − θ) + N(0, P + 2T).

    This Crank-Nicolson step is reversible for the guide. Without the pull, it is a random walk.
    """
    pull, share, tie = jnp.asarray(KINDS)[kind]
    about, now = guide.regions(partition).take(region), partition.own[region]
    first, second = jax.random.normal(key, (2, len(now)))
    noise = jnp.sqrt(1 + 2 * share) * times(about.root.T, first) + jnp.sqrt(2 * tie) * second
    force = pull * times(about.precision, about.mean - now) + noise
    new = now + normal(force, (1 + share) * about.precision + tie * jnp.eye(len(now))).mean
    moved = Partition(partition.tree, partition.own.at[region].set(new), partition.shared)
    return candidate(moved, pull * (about.log_density(now) - about.log_density(new)), False)


def _stride(key: PRNGKeyArray) -> Float[Array, ""]:
    """In sds, to either side. On a line, short steps are wasted (Yang and Rodríguez 2013)."""
    sign_key, length_key = jax.random.split(key)
    return jax.random.rademacher(sign_key, ()) * jax.random.uniform(length_key, (), float, 1, 2.6)


def slide_region(key: PRNGKeyArray, partition: Partition, guide: Guide, region: Array) -> Candidate:
    """A random walk of one parameter, most often the least known, which the others follow.

    It leaves the long tail of a range, in which steps that are drawn towards the guide stick.
    """
    which_key, length_key = jax.random.split(key)
    scale = guide.regions(partition).take(region).scale
    sds = jnp.linalg.norm(scale, axis=1)
    j = jax.random.categorical(which_key, jnp.log(sds))
    own = partition.own.at[region].add(_stride(length_key) * times(scale, scale[j]) / sds[j])
    return candidate(Partition(partition.tree, own, partition.shared), screened=False)


class Straightened(eqx.Module):
    """A guide's `terms` in which the nugget, at `place`, stands as itself and not as its logarithm.

    The likelihood is far nearer a Gaussian in it. Its `log_prior` is known on a `grid` of logs.
    """

    terms: Float[Array, "cells parameters parameters_and_one"]
    grid: Float[Array, " grid"]
    log_prior: Float[Array, " grid"]
    place: int = eqx.field(static=True)


def redraw_region(
    key: PRNGKeyArray, partition: Partition, guide: Guide, straight: Straightened, region: Array
) -> Candidate:
    """An independence proposal: the nugget from its skewed marginal, and the others given it."""
    cells, now, j = guide.cells, partition.own[region], straight.place
    k, inside = len(now), jax.vmap(partition.tree.locate)(cells.centres) == region
    sums = _TRUST * jnp.tensordot(1.0 * inside, straight.terms, 1)[:k]
    linear, rest = sums[:, -1] - times(sums[:, k:-1], partition.shared), np.delete(np.arange(k), j)
    given = normal(
        (linear + (cells.prior_precision * cells.prior_mean)[:k])[rest],
        (sums[:, :k] + jnp.diag(cells.prior_precision[:k]))[np.ix_(rest, rest)],
    )
    slope = given.solve(sums[rest, j])
    pull, precision = linear[j] - sums[rest, j] @ given.mean, sums[j, j] - sums[rest, j] @ slope

    # The density of the logarithm is constant between edges, which are close where the data speak.
    close = jnp.log(pull / precision + np.linspace(-6, 6, 49) * jax.lax.rsqrt(precision))
    close = jnp.clip(jnp.nan_to_num(close, nan=-np.inf), straight.grid[0], straight.grid[-1])
    edges = jnp.sort(jnp.r_[straight.grid, close])
    middles, widths = (edges[1:] + edges[:-1]) / 2, jnp.diff(edges)
    heights = jnp.exp(middles) * (pull - 0.5 * precision * jnp.exp(middles))
    heights += jnp.interp(middles, straight.grid, straight.log_prior)

    def log_density(theta: Array) -> Array:
        height = jnp.r_[-np.inf, heights, -np.inf][jnp.sum(edges < theta[j])]
        standard = given.standardize(theta[rest] + slope * jnp.exp(theta[j]))
        return height - (_FREEDOM + k - 1) / 2 * jnp.log1p(standard @ standard / _FREEDOM)

    bin_key, place_key, rest_key = jax.random.split(key, 3)
    which = jax.random.categorical(bin_key, heights + jnp.log(widths))
    nugget = edges[which] + widths[which] * jax.random.uniform(place_key)
    standard, spare = jnp.split(jax.random.normal(rest_key, (k - 1 + _FREEDOM,)), [k - 1])
    others = given.place(standard * jax.lax.rsqrt(jnp.mean(spare**2))) - slope * jnp.exp(nugget)
    new = now.at[rest].set(others).at[j].set(nugget)
    moved = Partition(partition.tree, partition.own.at[region].set(new), partition.shared)
    return candidate(moved, log_density(now) - log_density(new), False)


def update_all(key: PRNGKeyArray, partition: Partition, guide: Guide) -> Candidate:
    """A random walk. Knitted regions can move far along the variance-range ridge only together."""
    length_key, step_key = jax.random.split(key)
    about, k = guide.common(partition), partition.own.shape[1]
    size = len(about.mean)
    length = 2.4 / np.sqrt(max(size, 1)) * 0.4 ** jax.random.uniform(length_key)
    step = about.place(length * jax.random.normal(step_key, (size,)))
    used = partition.tree.used(len(partition.own))[:, None]
    moved = Partition(partition.tree, partition.own + used * step[:k], partition.shared + step[k:])
    return candidate(moved, screened=False)


class Coupled(eqx.Module):
    """Steps of one posterior sd that the regions of a `tree` take together.

    The `chances` that each is tried add up to at most one.
    """

    tree: Tree
    own: Float[AnyArray, "directions regions k"]
    shared: Float[AnyArray, "directions s"]
    chances: Float[AnyArray, " directions"]


def chosen(key: PRNGKeyArray, chances: Float[AnyArray, " ways"]) -> Int[Array, ""]:
    """One of some ways; or their number, with what their chances lack of one."""
    return jnp.sum(jnp.cumsum(chances) < jax.random.uniform(key))


def steps_by_region(
    partition: Partition, guide: Guide, other: Tree, steps: Float[AnyArray, "regions k"]
) -> Float[Array, "regions k"]:
    """Each region takes the step of the `other` tree's region that holds its centre."""
    tree, (low, high) = partition.tree, guide.boxes(partition.tree)
    by_node = steps[jax.vmap(other.locate)((low + high) / 2)]
    places = jnp.where(tree.region >= 0, tree.region, len(partition.own))
    return jnp.zeros_like(partition.own).at[places].set(by_node, mode="drop")


def update_coupled(
    key: PRNGKeyArray, partition: Partition, guide: Guide, coupled: Coupled
) -> Candidate:
    """A random walk along one direction."""
    which_key, length_key = jax.random.split(key)
    which, length = chosen(which_key, coupled.chances), _stride(length_key)
    steps = steps_by_region(partition, guide, coupled.tree, coupled.own[which])
    own, shared = partition.own + length * steps, partition.shared + length * coupled.shared[which]
    log_ratio = jnp.where(which < len(coupled.chances), 0.0, -jnp.inf)
    return candidate(Partition(partition.tree, own, shared), log_ratio, screened=False)
