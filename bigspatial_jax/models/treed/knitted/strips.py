"""Peeling a strip from a region's border, and rejoining it.

A strip with another range loosens the tie across a border. The guide cannot see that, so that a
prune, whose ratio needs the guide to propose the strip, all but never removes one.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from bigspatial_jax.models.treed.guide import Cells, Guide, Normal, Partition, normal
from bigspatial_jax.models.treed.moves.metropolis import Candidate, Move, candidate
from bigspatial_jax.models.treed.moves.region_moves import chosen, steps_by_region
from bigspatial_jax.models.treed.moves.tree_moves import (
    Rule,
    growable,
    merged,
    pick,
    prunable,
    split,
)
from bigspatial_jax.models.treed.tree import Tree
from bigspatial_jax.runtime import AnyArray

# A strip has less than this share of its region's width, and its cut is proposed in so many bins.
WIDEST, BINS = 0.5, 128
# Its parameters are Student's t. Unless it was sighted, the log range has this spread besides.
_FREEDOM, _RANGE_SPREAD = 5, 0.7

Sides = Bool[Array, "nodes axes 2"]


class Sightings(eqx.Module):
    """Likely strips of a `tree`, each on one side of whichever leaf holds a centre.

    A cut is uniform between two `edges`, since its likelihood jumps by nats from site to site.
    The other regions take `steps` with it. What the `chances` lack of one goes to any other strip.
    """

    tree: Tree
    centres: Float[AnyArray, "strips axes"]
    axes: Int[AnyArray, " strips"]
    sides: Int[AnyArray, " strips"]
    edges: Float[AnyArray, "strips bins_and_one"]
    masses: Float[AnyArray, "strips bins"]
    means: Float[AnyArray, "strips k"]
    precisions: Float[AnyArray, "strips k k"]
    steps: Float[AnyArray, "strips regions k"]
    chances: Float[AnyArray, " strips"]


def _borders(tree: Tree, cells: Cells) -> Sides:
    """The sides of each node's box that face another box."""
    low, high = tree.boxes(cells.low, cells.high)
    return jnp.stack([low > cells.low, high < cells.high], axis=2)


def peelable(tree: Tree, cells: Cells) -> Sides:
    """The sides of leaves on which a strip may be cut."""
    return _borders(tree, cells) & growable(tree)[:, None, None] & cells.may_split[:, None]


def _strips(tree: Tree, cells: Cells) -> Sides:
    """The sides of splits on which a strip lies."""
    low, high = tree.boxes(cells.low, cells.high)
    widths = jnp.stack([tree.cut[:, None] - low, high - tree.cut[:, None]], axis=2)
    narrow = (widths > 0) & (widths < WIDEST * (high - low)[..., None])
    across = prunable(tree)[:, None] & (tree.axis[:, None] == np.arange(low.shape[1]))
    return _borders(tree, cells) & narrow & across[..., None]


class Way(NamedTuple):
    """How a strip is proposed: as the sighting of this `number`, or past the last, anywhere.

    `ranges` are their places among a region's parameters.
    """

    seen: Sightings | None
    number: Int[Array, ""]
    ranges: Sequence[int]

    def either(self, name: str, otherwise: AnyArray) -> Array:
        """The sighting's field of this name, if there is one."""
        if self.seen is None:
            return jnp.asarray(otherwise)
        sighted = jnp.asarray(getattr(self.seen, name))[self.number]
        return jnp.where(self.number < len(self.seen.chances), sighted, otherwise)

    def among(self, sides: Sides, tree: Tree, cells: Cells) -> Sides:
        """Those of some sides that it proposes."""
        if self.seen is None:
            return sides
        low, high = tree.boxes(cells.low, cells.high)
        centre = self.either("centres", np.full(low.shape[1], np.nan))
        holds = ~jnp.any(((centre <= low) | (centre > high)) & cells.may_split, axis=1)
        axes, ends = np.arange(low.shape[1]), np.arange(2)
        same = (self.either("axes", axes) == axes)[:, None] & (self.either("sides", ends) == ends)
        return sides & holds[:, None, None] & same

    def steps(self, whole: Partition, guide: Guide) -> Float[Array, "regions k"]:
        """Of the regions of a tree that is without the strip."""
        steps = self.either("steps", jnp.zeros_like(whole.own))
        return steps if self.seen is None else steps_by_region(whole, guide, self.seen.tree, steps)


class _Proposal:
    """Of a strip at a `place`, which is a node, an axis and a side.

    Unless it was sighted, its width is log-uniform from about that of the least sites. Its
    parameters lie about the region's, as so many sites would leave them, but wider in the ranges.
    """

    def __init__(self, way: Way, whole: Partition, guide: Guide, place: Sequence[Array]) -> None:
        cells, (node, axis, side), k = guide.cells, place, whole.own.shape[1]
        low, high = (corner[node] for corner in guide.boxes(whole.tree))
        inside = 1.0 * jnp.all((low <= cells.centres) & (cells.centres <= high), axis=1)
        self.information = jnp.tensordot(inside, guide.terms, 1)[:k, :k]
        self.way, self.prior = way, jnp.diag(cells.prior_precision[:k])
        self.border, other = jnp.stack([low[axis], high[axis]])[jnp.stack([side, 1 - side])]
        self.across = other - self.border

        narrowest = jnp.minimum(0.7 * max(cells.min_sites, 1) / (inside @ cells.sizes), WIDEST / 4)
        shares = WIDEST * (narrowest / WIDEST) ** np.linspace(0, 1, BINS + 1)
        edges = self.border + self.across * jnp.where(side, shares, shares[::-1])
        self.edges, self.masses = (
            way.either("edges", edges),
            way.either("masses", np.full(BINS, 1 / BINS)),
        )
        self.mean = way.either("means", whole.own[whole.tree.region[node]])

    def about(self, cut: Array) -> Normal:
        precision = jnp.abs((cut - self.border) / self.across) * self.information + self.prior
        ranges = self.way.ranges
        log_range = np.isin(range(len(precision)), ranges) / len(ranges)
        variance = log_range @ normal(jnp.asarray(log_range), precision).mean
        excess = 1 / variance - 1 / (variance + _RANGE_SPREAD**2)
        precision -= excess * np.outer(log_range, log_range)
        return normal(self.mean, self.way.either("precisions", precision))._replace(mean=self.mean)

    def draw(self, key: PRNGKeyArray) -> tuple[Array, Float[Array, " k"]]:
        """The cut and the parameters."""
        (bin_key, cut_key, normal_key), k = jax.random.split(key, 3), len(self.prior)
        which = jax.random.choice(bin_key, BINS, p=self.masses)
        cut = jax.random.uniform(cut_key, (), float, *self.edges[which + np.arange(2)])
        standard, spare = jnp.split(jax.random.normal(normal_key, (k + _FREEDOM,)), [k])
        return cut, self.about(cut).place(standard / jnp.sqrt(jnp.mean(spare**2)))

    def log_density(self, cut: Array, own: Array) -> Array:
        about, k = self.about(cut), len(own)
        squares, power = jnp.sum(about.standardize(own) ** 2), (_FREEDOM + k) / 2
        constant = gammaln(power) - gammaln(_FREEDOM / 2) - k / 2 * np.log(_FREEDOM * np.pi)
        within = (self.edges[:-1] <= cut) & (cut < self.edges[1:])
        height = jnp.sum(self.masses / jnp.diff(self.edges), where=within)
        return jnp.log(height) + constant + about.log_root() - power * jnp.log1p(squares / _FREEDOM)


def _picked(key: PRNGKeyArray, sides: Sides) -> tuple[Array, ...]:
    return jnp.unravel_index(pick(key, sides.ravel()), sides.shape)


def peel(key: PRNGKeyArray, partition: Partition, guide: Guide, way: Way) -> Candidate:
    """Cut a strip from a leaf. The rest keeps its parameters, but for a sighting's steps."""
    (side_key, strip_key), tree, cells = jax.random.split(key), partition.tree, guide.cells
    sides = way.among(peelable(tree, cells), tree, cells)
    node, axis, side = place = _picked(side_key, sides)
    proposal = _Proposal(way, partition, guide, place)
    (cut, drawn), new = proposal.draw(strip_key), jnp.argmin(tree.used(len(partition.own)))
    pair = jnp.where(jnp.arange(2) == side, new, tree.region[node])
    grown = split(tree, node, Rule(axis, cut), pair)
    own = (partition.own + way.steps(partition, guide)).at[new].set(drawn)
    strips = way.among(_strips(grown, cells), grown, cells)
    forward = proposal.log_density(cut, drawn)
    possible = sides.any() & strips[place] & jnp.isfinite(forward)
    log_ratio = jnp.where(possible, jnp.log(sides.sum() / strips.sum()) - forward, -jnp.inf)
    return candidate(Partition(grown, own, partition.shared), log_ratio, screened=False)


class _Taken:
    """One of the `count` strips that a way could have peeled, and the `whole` before that."""

    def __init__(self, key: PRNGKeyArray, partition: Partition, guide: Guide, way: Way) -> None:
        tree, own, shared = partition.tree, partition.own, partition.shared
        strips = way.among(_strips(tree, guide.cells), tree, guide.cells)
        node, _, side = place = _picked(key, strips)
        self.count, self.cut, self.region = (
            strips.sum(),
            tree.cut[node],
            tree.region[2 * node + side],
        )
        bare = merged(tree, node, tree.region[2 * node + 1 - side])
        self.whole = Partition(bare, own - way.steps(Partition(bare, own, shared), guide), shared)
        self.proposal = _Proposal(way, self.whole, guide, place)


def rejoin(key: PRNGKeyArray, partition: Partition, guide: Guide, way: Way) -> Candidate:
    """The reverse of `peel`."""
    strip, cells = _Taken(key, partition, guide, way), guide.cells
    sides = way.among(peelable(strip.whole.tree, cells), strip.whole.tree, cells)
    backward = strip.proposal.log_density(strip.cut, partition.own[strip.region])
    log_ratio = jnp.where(strip.count > 0, jnp.log(strip.count / sides.sum()) + backward, -jnp.inf)
    return candidate(strip.whole, log_ratio, screened=False)


def stir(key: PRNGKeyArray, partition: Partition, guide: Guide, way: Way) -> Candidate:
    """A random walk of a strip's parameters, whose spread the guide misjudges."""
    (side_key, step_key), k = jax.random.split(key), partition.own.shape[1]
    strip = _Taken(side_key, partition, guide, way)
    step = strip.proposal.about(strip.cut).scale @ jax.random.normal(step_key, (k,))
    own = partition.own.at[strip.region].add(2.4 / np.sqrt(k) * step)
    log_ratio = jnp.where(strip.count > 0, 0.0, -jnp.inf)
    return candidate(Partition(partition.tree, own, partition.shared), log_ratio, screened=False)


# Each move's rate, beside one for all the other moves of the tree. Its reverse has the same.
RATES = {peel: 0.25, rejoin: 0.25, stir: 0.6}


def moves(ranges: Sequence[int], seen: Sightings | None) -> dict[str, Move]:
    """Each in a way that is drawn afresh, whatever the tree."""

    def by(move: Callable, key: PRNGKeyArray, partition: Partition, guide: Guide) -> Candidate:
        way_key, key = jax.random.split(key)
        number = chosen(way_key, np.zeros(0) if seen is None else seen.chances)
        return move(key, partition, guide, Way(seen, number, ranges))

    return {move.__name__: partial(by, move) for move in RATES}
