"""Peeling a strip from a region's border, and rejoining it.

A strip with another range loosens the tie across a border. The guide cannot see that, so that a
prune, whose ratio needs the guide to propose the strip, all but never removes one.
"""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from bigspatial_jax.models.treed.guide import Cells, Guide, Normal, Partition, normal
from bigspatial_jax.models.treed.metropolis import Candidate, candidate
from bigspatial_jax.models.treed.tree import Tree
from bigspatial_jax.models.treed.tree_moves import (
    Node,
    Rule,
    growable,
    merged,
    pick,
    prunable,
    split,
)
from bigspatial_jax.runtime import AnyArray

# A strip's share of the width is log-uniform, from about that of the least sites up to this.
WIDEST = 0.25
# Its parameters are Student's t about its region's. The log range has this spread besides.
_FREEDOM, _RANGE_SPREAD = 5, 0.7
# The share of the proposals that follow a sighting, if there are any.
_SIGHTED = 0.6


class Sightings(eqx.Module):
    """Likely strips, each on one side of the leaf that holds a centre.

    The least and the greatest of its `widths`, and its `own` parameters, replace the usual ones.
    """

    centres: Float[AnyArray, "strips axes"]
    axes: Int[AnyArray, " strips"]
    sides: Int[AnyArray, " strips"]
    widths: Float[AnyArray, "strips 2"]
    own: Float[AnyArray, "strips k"]
    chances: Float[AnyArray, " strips"]


def _borders(tree: Tree, cells: Cells) -> Bool[Array, "nodes axes 2"]:
    """The sides of each node's box that face another box."""
    low, high = tree.boxes(cells.low, cells.high)
    return jnp.stack([low > cells.low, high < cells.high], axis=2)


def peelable(tree: Tree, cells: Cells) -> Bool[Array, "nodes axes 2"]:
    """The sides of leaves on which a strip may be cut."""
    return _borders(tree, cells) & growable(tree)[:, None, None] & cells.may_split[:, None]


def _shares(tree: Tree, cells: Cells) -> Float[Array, "nodes 2"]:
    """Of each split's width, on either side of its cut."""
    own = np.arange(len(tree.axis)), tree.axis
    low, high = (corner[own] for corner in tree.boxes(cells.low, cells.high))
    return jnp.stack([tree.cut - low, high - tree.cut], axis=1) / (high - low)[:, None]


def _strips(tree: Tree, cells: Cells) -> Bool[Array, "nodes 2"]:
    borders = _borders(tree, cells)[np.arange(len(tree.axis)), tree.axis]
    return borders & prunable(tree)[:, None] & (_shares(tree, cells) < WIDEST)


def _ways(
    whole: Partition, cells: Cells, seen: Sightings | None
) -> Float[Array, "ways nodes axes 2"]:
    """The chance of proposing each side: unprompted, and then by each sighting."""
    allowed = peelable(whole.tree, cells)
    anywhere = allowed[None] / jnp.maximum(allowed.sum(), 1)
    if seen is None:
        return anywhere
    nodes = jnp.argmax(whole.tree.region == jax.vmap(whole.tree.locate)(seen.centres)[:, None], 1)
    places = np.arange(len(nodes)), nodes, seen.axes, seen.sides
    sighted = jnp.zeros((len(nodes), *allowed.shape)).at[places].set(seen.chances)
    return jnp.r_[(1 - _SIGHTED) * anywhere, _SIGHTED * sighted * allowed]


class _Proposal:
    """Of a strip of one leaf, along one axis. Each way has its own `limits` and `means`."""

    def __init__(
        self,
        whole: Partition,
        guide: Guide,
        place: tuple[Node, Array],
        ranges: Sequence[int],
        seen: Sightings | None,
    ) -> None:
        cells, (node, axis), k = guide.cells, place, whole.own.shape[1]
        low, high = (corner[node] for corner in guide.boxes(whole.tree))
        inside = 1.0 * jnp.all((low <= cells.centres) & (cells.centres <= high), axis=1)
        narrowest = 0.7 * max(cells.min_sites, 1) / jnp.maximum(inside @ cells.sizes, 1)
        self.information = jnp.tensordot(inside, guide.terms, 1)[:k, :k]
        self.prior, self.along = jnp.diag(cells.prior_precision[:k]), np.isin(range(k), ranges)
        self.ends = jnp.stack([low[axis], high[axis]])
        self.limits = jnp.array([[jnp.minimum(narrowest, WIDEST / 4), WIDEST]])
        self.means = whole.own[whole.tree.region[node], None]
        if seen is not None:
            self.limits = jnp.r_[self.limits, seen.widths / jnp.ptp(self.ends)]
            self.means = jnp.r_[self.means, seen.own]

    def spread(self, share: Array) -> Normal:
        """That of so many sites' posterior, but wider in the ranges, which the others follow."""
        precision = share * self.information + self.prior
        if self.along.any():
            log_range = self.along / self.along.sum()
            variance = log_range @ normal(log_range, precision).mean
            excess = 1 / variance - 1 / (variance + _RANGE_SPREAD**2)
            precision -= excess * np.outer(log_range, log_range)
        return normal(jnp.zeros(len(precision)), precision)

    def log_density(self, chances: Float[Array, " ways"], share: Array, own: Array) -> Array:
        """Of the side, the cut and the parameters."""
        spread, k, (least, most) = self.spread(share), len(own), self.limits.T
        squares, power = jnp.sum(spread.standardize(own - self.means) ** 2, 1), (_FREEDOM + k) / 2
        constant = gammaln(power) - gammaln(_FREEDOM / 2) - k / 2 * np.log(_FREEDOM * np.pi)
        logs = constant + spread.log_root() - power * jnp.log1p(squares / _FREEDOM)
        logs += jnp.log(chances / (share * jnp.log(most / least) * jnp.ptp(self.ends)))
        return jax.nn.logsumexp(logs, where=(least <= share) & (share <= most))


def peel(
    key: PRNGKeyArray,
    partition: Partition,
    guide: Guide,
    ranges: Sequence[int],
    seen: Sightings | None,
) -> Candidate:
    """The rest of the region keeps its parameters, so that only the strip is recomputed.

    `ranges` are their places among a region's parameters.
    """
    way_key, share_key, normal_key = jax.random.split(key, 3)
    tree, own, ways = partition.tree, partition.own, _ways(partition, guide.cells, seen)
    # The chances fall short of one where a sighted strip cannot be cut.
    passed = jnp.sum(jnp.cumsum(ways.ravel()) <= jax.random.uniform(way_key))
    way, node, axis, side = jnp.unravel_index(passed, ways.shape)
    proposal, k = _Proposal(partition, guide, (node, axis), ranges, seen), own.shape[1]
    share = jnp.exp(jax.random.uniform(share_key, (), float, *jnp.log(proposal.limits[way])))
    standard, spare = jnp.split(jax.random.normal(normal_key, (k + _FREEDOM,)), [k])
    drawn = proposal.spread(share).place(standard / jnp.sqrt(jnp.mean(spare**2)))
    drawn, new = drawn + proposal.means[way], jnp.argmin(tree.used(len(own)))
    cut = (1 - share) * proposal.ends[side] + share * proposal.ends[1 - side]
    grown = split(
        tree, node, Rule(axis, cut), jnp.where(jnp.arange(2) == side, new, tree.region[node])
    )
    forward = proposal.log_density(ways[:, node, axis, side], share, drawn)
    log_ratio = -jnp.log(_strips(grown, guide.cells).sum()) - forward
    log_ratio = jnp.where((passed < ways.size) & (share < WIDEST), log_ratio, -jnp.inf)
    return candidate(Partition(grown, own.at[new].set(drawn), partition.shared), log_ratio, False)


def rejoin(
    key: PRNGKeyArray,
    partition: Partition,
    guide: Guide,
    ranges: Sequence[int],
    seen: Sightings | None,
) -> Candidate:
    """The reverse of `peel`."""
    tree, own, strips = partition.tree, partition.own, _strips(partition.tree, guide.cells)
    node, side = divmod(pick(key, strips.ravel()), 2)
    strip, axis, share = 2 * node + side, tree.axis[node], _shares(tree, guide.cells)[node, side]
    whole = Partition(merged(tree, node, tree.region[strip ^ 1]), own, partition.shared)
    proposal = _Proposal(whole, guide, (node, axis), ranges, seen)
    chances = _ways(whole, guide.cells, seen)[:, node, axis, side]
    log_ratio = jnp.log(strips.sum()) + proposal.log_density(
        chances, share, own[tree.region[strip]]
    )
    return candidate(whole, jnp.where(strips.any(), log_ratio, -jnp.inf), False)
