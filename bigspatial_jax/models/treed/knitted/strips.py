"""Peeling a strip from a region's border, and rejoining it.

A strip with another range loosens the tie across a border. The guide cannot see that, so that a
prune, whose ratio needs the guide to propose the strip, all but never removes one.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from bigspatial_jax.models.treed.guide import Guide, Normal, Partition, normal
from bigspatial_jax.models.treed.metropolis import Candidate, candidate
from bigspatial_jax.models.treed.tree import Tree
from bigspatial_jax.models.treed.tree_moves import (
    Node,
    Rule,
    choice_ratio,
    growable,
    merged,
    pick,
    prunable,
    split,
)

# A strip's share of the width is log-uniform, from about that of the least sites up to this.
_WIDEST = 0.25
# Its parameters are Student's t about its region's. The log range has this spread besides.
_FREEDOM, _RANGE_SPREAD = 5, 0.8


def _borders(tree: Tree, guide: Guide) -> Bool[Array, "nodes axes 2"]:
    """The sides of each node's box that face another box."""
    low, high = guide.boxes(tree)
    return jnp.stack([low > guide.cells.low, high < guide.cells.high], axis=2)


def _peelable(tree: Tree, guide: Guide) -> Bool[Array, "nodes axes 2"]:
    return _borders(tree, guide) & growable(tree)[:, None, None] & guide.cells.may_split[:, None]


def _shares(tree: Tree, guide: Guide) -> Float[Array, "nodes 2"]:
    """Of each split's width, on either side of its cut."""
    low, high = (corner[np.arange(len(tree.axis)), tree.axis] for corner in guide.boxes(tree))
    return jnp.stack([tree.cut - low, high - tree.cut], axis=1) / (high - low)[:, None]


def _strips(tree: Tree, guide: Guide) -> Bool[Array, "nodes 2"]:
    borders = _borders(tree, guide)[np.arange(len(tree.axis)), tree.axis]
    return borders & prunable(tree)[:, None] & (_shares(tree, guide) < _WIDEST)


class _Proposal:
    """Of a strip of the leaf at `node`. `ranges` are their places among a region's parameters."""

    def __init__(
        self, whole: Partition, guide: Guide, node: Node, axis: Array, ranges: Sequence[int]
    ) -> None:
        cells, region, k = guide.cells, whole.tree.region[node], whole.own.shape[1]
        low, high = (corner[node] for corner in guide.boxes(whole.tree))
        inside = 1.0 * jnp.all((low <= cells.centres) & (cells.centres <= high), axis=1)
        narrowest = 0.7 * max(cells.min_sites, 1) / jnp.maximum(inside @ cells.sizes, 1)
        self.span = jnp.log(_WIDEST / jnp.minimum(narrowest, _WIDEST / 4))
        self.information = jnp.tensordot(inside, guide.terms, 1)[:k, :k]
        self.prior, self.along = jnp.diag(cells.prior_precision[:k]), np.isin(range(k), ranges)
        self.mean, self.ends = whole.own[region], jnp.stack([low[axis], high[axis]])

    def about(self, share: Array) -> Normal:
        """So many sites' posterior, but wider in the ranges. The others follow those."""
        precision = share * self.information + self.prior
        if self.along.any():
            log_range = self.along / self.along.sum()
            variance = log_range @ normal(log_range, precision).mean
            excess = 1 / variance - 1 / (variance + _RANGE_SPREAD**2)
            precision -= excess * np.outer(log_range, log_range)
        return normal(self.mean, precision)._replace(mean=self.mean)

    def log_density(self, share: Array, own: Array) -> Array:
        """Of the cut and the parameters."""
        about, k = self.about(share), len(own)
        squares, power = jnp.sum(about.standardize(own) ** 2), (_FREEDOM + k) / 2
        constant = gammaln(power) - gammaln(_FREEDOM / 2) - k / 2 * np.log(_FREEDOM * np.pi)
        total = constant + about.log_root() - power * jnp.log1p(squares / _FREEDOM)
        total -= jnp.log(share * self.span * jnp.ptp(self.ends))
        return jnp.where(jnp.log(_WIDEST / share) < self.span, total, -jnp.inf)


def _picked(key: PRNGKeyArray, allowed: Bool[Array, "..."]) -> tuple[Int[Array, ""], ...]:
    return jnp.unravel_index(pick(key, allowed.ravel()), allowed.shape)


def peel(key: PRNGKeyArray, partition: Partition, guide: Guide, ranges: Sequence[int]) -> Candidate:
    """The rest of the region keeps its parameters, so that only the strip is recomputed."""
    side_key, share_key, normal_key = jax.random.split(key, 3)
    tree, own = partition.tree, partition.own
    node, axis, side = _picked(side_key, sides := _peelable(tree, guide))
    proposal, new = _Proposal(partition, guide, node, axis, ranges), jnp.argmin(tree.used(len(own)))
    share = _WIDEST * jnp.exp(-proposal.span * jax.random.uniform(share_key))
    k = own.shape[1]
    standard, spare = jnp.split(jax.random.normal(normal_key, (k + _FREEDOM,)), [k])
    drawn = proposal.about(share).place(standard / jnp.sqrt(jnp.mean(spare**2)))
    cut = (1 - share) * proposal.ends[side] + share * proposal.ends[1 - side]
    pair = jnp.where(jnp.arange(2) == side, new, tree.region[node])
    grown = split(tree, node, Rule(axis, cut), pair)
    log_ratio = choice_ratio(sides, _strips(grown, guide), -proposal.log_density(share, drawn))
    return candidate(Partition(grown, own.at[new].set(drawn), partition.shared), log_ratio, False)


def rejoin(
    key: PRNGKeyArray, partition: Partition, guide: Guide, ranges: Sequence[int]
) -> Candidate:
    """The reverse of `peel`."""
    tree, own = partition.tree, partition.own
    node, side = _picked(key, strips := _strips(tree, guide))
    strip = 2 * node + side
    whole = Partition(merged(tree, node, tree.region[strip ^ 1]), own, partition.shared)
    proposal = _Proposal(whole, guide, node, tree.axis[node], ranges)
    backward = proposal.log_density(_shares(tree, guide)[node, side], own[tree.region[strip]])
    return candidate(whole, choice_ratio(strips, _peelable(whole.tree, guide), backward), False)
