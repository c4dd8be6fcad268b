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
    Rule,
    growable,
    merged,
    pick,
    prunable,
    split,
)
from bigspatial_jax.runtime import AnyArray

# A strip's share of the width is log-uniform, from about that of the least sites up to this.
WIDEST, BINS = 0.25, 128
# Its parameters are Student's t about its region's. The log range has this spread besides.
_FREEDOM, _RANGE_SPREAD = 5, 0.7
# The share of the proposals that follow a sighting, if there are any.
_SIGHTED = 0.6


class Sightings(eqx.Module):
    """Likely strips, each on one side of the leaf that holds a centre.

    A cut is uniform between two `edges`, since its likelihood jumps by nats from site to site.
    """

    centres: Float[AnyArray, "strips axes"]
    axes: Int[AnyArray, " strips"]
    sides: Int[AnyArray, " strips"]
    edges: Float[AnyArray, "strips bins_and_one"]
    masses: Float[AnyArray, "strips bins"]
    means: Float[AnyArray, "strips k"]
    precisions: Float[AnyArray, "strips k k"]
    chances: Float[AnyArray, " strips"]


def _borders(tree: Tree, cells: Cells) -> Bool[Array, "nodes axes 2"]:
    """The sides of each node's box that face another box."""
    low, high = tree.boxes(cells.low, cells.high)
    return jnp.stack([low > cells.low, high < cells.high], axis=2)


def peelable(tree: Tree, cells: Cells) -> Bool[Array, "nodes axes 2"]:
    """The sides of leaves on which a strip may be cut."""
    return _borders(tree, cells) & growable(tree)[:, None, None] & cells.may_split[:, None]


def _strips(tree: Tree, cells: Cells) -> Bool[Array, "nodes 2"]:
    """The sides of each split on which lies a strip."""
    own = np.arange(len(tree.axis)), tree.axis
    low, high = (corner[own] for corner in tree.boxes(cells.low, cells.high))
    shares = jnp.stack([tree.cut - low, high - tree.cut], axis=1) / (high - low)[:, None]
    return _borders(tree, cells)[own] & prunable(tree)[:, None] & (shares > 0) & (shares < WIDEST)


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
    """Of a strip on one side of one leaf. The first row of each array is the unprompted way's."""

    def __init__(
        self,
        whole: Partition,
        guide: Guide,
        place: Sequence[Array],
        ranges: Sequence[int],
        seen: Sightings | None,
    ) -> None:
        cells, (node, axis, side), k = guide.cells, place, whole.own.shape[1]
        low, high = (corner[node] for corner in guide.boxes(whole.tree))
        inside = 1.0 * jnp.all((low <= cells.centres) & (cells.centres <= high), axis=1)
        self.information = jnp.tensordot(inside, guide.terms, 1)[:k, :k]
        self.prior, self.along = jnp.diag(cells.prior_precision[:k]), np.isin(range(k), ranges)
        self.border, other = jnp.stack([low[axis], high[axis]])[jnp.stack([side, 1 - side])]
        self.across, self.seen = other - self.border, seen

        narrowest = jnp.minimum(0.7 * max(cells.min_sites, 1) / (inside @ cells.sizes), WIDEST / 4)
        edges = self.border + self.across * WIDEST * (narrowest / WIDEST) ** np.linspace(
            0, 1, BINS + 1
        )
        self.edges = jnp.where(side, edges, edges[::-1])[None]
        self.masses, self.means = (
            jnp.full((1, BINS), 1 / BINS),
            whole.own[whole.tree.region[node], None],
        )
        if seen is not None:
            self.edges, self.masses = (
                jnp.r_[self.edges, seen.edges],
                jnp.r_[self.masses, seen.masses],
            )
            self.means = jnp.r_[self.means, seen.means]

    def about(self, cut: Array) -> Normal:
        """Unprompted: so many sites' posterior, but wider in the ranges, which the rest follow."""
        precision = jnp.abs((cut - self.border) / self.across) * self.information + self.prior
        if self.along.any():
            log_range = self.along / self.along.sum()
            variance = log_range @ normal(log_range, precision).mean
            excess = 1 / variance - 1 / (variance + _RANGE_SPREAD**2)
            precision -= excess * np.outer(log_range, log_range)
        every = (
            precision[None] if self.seen is None else jnp.r_[precision[None], self.seen.precisions]
        )
        return normal(self.means, every)._replace(mean=self.means)

    def draw(self, key: PRNGKeyArray, way: Array) -> tuple[Array, Float[Array, " k"]]:
        """The cut and the parameters."""
        (bin_key, cut_key, normal_key), k = jax.random.split(key, 3), len(self.prior)
        chosen = jax.random.choice(bin_key, BINS, p=self.masses[way])
        cut = jax.random.uniform(cut_key, (), float, *self.edges[way, chosen + np.arange(2)])
        standard, spare = jnp.split(jax.random.normal(normal_key, (k + _FREEDOM,)), [k])
        return cut, self.about(cut).take(way).place(standard / jnp.sqrt(jnp.mean(spare**2)))

    def log_density(self, chances: Float[Array, " ways"], cut: Array, own: Array) -> Array:
        """Of the side, the cut and the parameters."""
        about, k = self.about(cut), len(own)
        squares, power = jnp.sum(about.standardize(own) ** 2, axis=1), (_FREEDOM + k) / 2
        constant = gammaln(power) - gammaln(_FREEDOM / 2) - k / 2 * np.log(_FREEDOM * np.pi)
        logs = constant + about.log_root() - power * jnp.log1p(squares / _FREEDOM)
        within = (self.edges[:, :-1] <= cut) & (cut < self.edges[:, 1:])
        heights = jnp.sum(self.masses / jnp.diff(self.edges), axis=1, where=within)
        return jax.nn.logsumexp(logs + jnp.log(chances * heights))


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
    way_key, strip_key = jax.random.split(key)
    tree, own, ways = partition.tree, partition.own, _ways(partition, guide.cells, seen)
    # The chances fall short of one where a sighted strip cannot be cut.
    passed = jnp.sum(jnp.cumsum(ways.ravel()) <= jax.random.uniform(way_key))
    way, node, axis, side = jnp.unravel_index(passed, ways.shape)
    proposal = _Proposal(partition, guide, (node, axis, side), ranges, seen)
    (cut, drawn), new = proposal.draw(strip_key, way), jnp.argmin(tree.used(len(own)))
    grown = split(
        tree, node, Rule(axis, cut), jnp.where(jnp.arange(2) == side, new, tree.region[node])
    )
    forward = proposal.log_density(ways[:, node, axis, side], cut, drawn)
    strips = _strips(grown, guide.cells)
    possible = (passed < ways.size) & strips[node, side] & jnp.isfinite(forward)
    log_ratio = jnp.where(possible, -jnp.log(strips.sum()) - forward, -jnp.inf)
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
    strip, axis = 2 * node + side, tree.axis[node]
    whole = Partition(merged(tree, node, tree.region[strip ^ 1]), own, partition.shared)
    chances = _ways(whole, guide.cells, seen)[:, node, axis, side]
    backward = _Proposal(whole, guide, (node, axis, side), ranges, seen).log_density(
        chances, tree.cut[node], own[tree.region[strip]]
    )
    log_ratio = jnp.log(strips.sum()) + backward
    return candidate(whole, jnp.where(strips.any(), log_ratio, -jnp.inf), False)
