"""Reversible-jump moves on a tree (Konomi, Sang and Mallick 2014, section 4.2).

Each comes as a function of its random choices, and as a `Move` that draws them. The ratios take
a move and its reverse to be tried equally often. A forbidden tree is left to the prior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from bigspatial_jax.models.treed.guide import BINS, Guide, Normal, Partition, normal, times
from bigspatial_jax.models.treed.moves.metropolis import Candidate, Move, candidate
from bigspatial_jax.models.treed.tree import Tree
from bigspatial_jax.runtime.transforms import AnyArray

Node = Int[Array, ""]
Nodes = Bool[AnyArray, " nodes"]

# Knitted regions resist differing along their border, which the guide cannot see. So the contrast
# between two children is a mixture over precisions that tie them. The last two parts trust the
# guide less: they have a share of its precision, and one is centred on no contrast at all.
_TIES = np.array([0.0, 30.0, 1e3, 3e4, 0.0, 0.0])
_SHARES = np.array([1.0, 1.0, 1.0, 1.0, 0.35, 0.5])
_PULLS = np.array([1.0, 1.0, 1.0, 1.0, 1.0, 0.0])
_WEIGHTS = np.array([0.35, 0.2, 0.1, 0.05, 0.2, 0.1])
# An inserted leaf is drawn from the guide with one of these multiples of its spread.
_SPREADS = np.array([1.0, 1.6])
# A shift has a log-uniform length between these shares of its node's width.
_SHORTEST, _LONGEST = 3e-4, 0.3
# A nudge passes a log-uniform number of sites, from one up to about so many.
_MOST_PASSED = 30.0


class Rule(NamedTuple):
    axis: Int[Array, ""]
    cut: Float[Array, ""]


def growable(tree: Tree) -> Nodes:
    """Leaves above the depth cap."""
    return (tree.region >= 0) & (tree.depths < tree.max_depth)


def prunable(tree: Tree) -> Nodes:
    """Nodes whose children are both leaves."""
    twins = jnp.all(tree.region.reshape(-1, 2) >= 0, axis=1)
    return jnp.pad(twins, (0, len(twins)))


def removable(tree: Tree) -> Nodes:
    """Leaves whose sibling splits."""
    return (tree.region >= 0) & (tree.axis.reshape(-1, 2)[:, ::-1].ravel() >= 0)


def swappable(tree: Tree) -> Nodes:
    """Splits on another axis than their parent's."""
    parents = jnp.repeat(tree.axis, 2)[: len(tree.axis)]
    return (tree.axis >= 0) & (parents >= 0) & (tree.axis != parents)


def transposable(tree: Tree) -> Nodes:
    """Splits whose children both split on one other axis."""
    children = tree.axis.reshape(-1, 2)
    alike = swappable(tree)[::2] & (children[:, 0] == children[:, 1])
    return jnp.pad(alike, (0, len(alike)))


def rotatable(tree: Tree) -> Nodes:
    """Splits on the same axis as their parent's."""
    return (tree.axis >= 0) & (tree.axis == jnp.repeat(tree.axis, 2)[: len(tree.axis)])


def pick(key: PRNGKeyArray, nodes: Nodes) -> Node:
    """One of those that are true, uniformly."""
    return jnp.argmax(jnp.cumsum(nodes) > jax.random.uniform(key) * nodes.sum())


def _choice_ratio(forward: Nodes, backward: Nodes, log_ratio: Array | float) -> Array:
    total = jnp.log(forward.sum()) - jnp.log(backward.sum()) + log_ratio
    return jnp.where(forward.any(), total, -jnp.inf)


def _rule_at(tree: Tree, node: Node) -> Rule:
    return Rule(jnp.asarray(tree.axis)[node], jnp.asarray(tree.cut)[node])


def _edit(tree: Tree, node: Array, axis: Array | int, cut: Array | float, region: Array) -> Tree:
    fields = zip((tree.axis, tree.cut, tree.region), (axis, cut, region), strict=True)
    return Tree(*(jnp.asarray(field).at[node].set(value) for field, value in fields))


def _with_rule(tree: Tree, node: Node, rule: Rule) -> Tree:
    return _edit(tree, node, *rule, jnp.asarray(-1))


def split(tree: Tree, node: Node, rule: Rule, pair: Int[Array, "2"]) -> Tree:
    """A leaf cut into this pair of regions."""
    return _edit(_with_rule(tree, node, rule), 2 * node + jnp.arange(2), -1, 0.0, pair)


def merged(tree: Tree, node: Node, region: Int[Array, ""]) -> Tree:
    """A node's two leaves as one region."""
    bare = _edit(tree, 2 * node + jnp.arange(2), -1, 0.0, jnp.asarray(-1))
    return _edit(bare, node, -1, 0.0, region)


class _Rules(NamedTuple):
    """The guide's proposal of a rule for one box."""

    chance: Float[Array, "axes bins"]
    low: Float[Array, " axes"]
    width: Float[Array, " axes"]

    def draw(self, key: PRNGKeyArray) -> Rule:
        bin_key, cut_key = jax.random.split(key)
        axis, place = divmod(jax.random.categorical(bin_key, jnp.log(self.chance).ravel()), BINS)
        share = (place + jax.random.uniform(cut_key)) / BINS
        return Rule(axis.astype(int), self.low[axis] + share * self.width[axis])

    def log_density(self, rule: Rule) -> Array:
        width = self.width[rule.axis]
        place = jnp.clip((rule.cut - self.low[rule.axis]) / width * BINS, 0, BINS - 1).astype(int)
        return jnp.log(self.chance[rule.axis, place] * BINS / width)


def _rules(partition: Partition, guide: Guide, node: Node) -> _Rules:
    low, high = (corner[node] for corner in guide.boxes(partition.tree))
    return _Rules(guide.rules(partition, node), low, high - low)


def _siblings(partition: Partition, guide: Guide, pair: Array) -> tuple[Array, Normal]:
    """W, such that the parent's θ is Wθ₁ + (I − W)θ₂; and the mixture that proposes θ₁ − θ₂."""
    both = guide.regions(partition).take(pair)
    total = normal(both.mean[0], both.precision.sum(axis=0))
    weight = total.scale @ total.scale.T @ both.precision[0]
    precision = both.precision[1] @ weight
    precision = 0.5 * (precision + precision.T) * _SHARES[:, None, None]
    linear = _PULLS[:, None] * times(precision, both.mean[0] - both.mean[1])
    return weight, normal(linear, precision + _TIES[:, None, None] * jnp.eye(len(weight)))


def _log_contrast(mixture: Normal, contrast: Array) -> Array:
    return jax.nn.logsumexp(mixture.log_density(contrast), b=_WEIGHTS)


def grow(
    partition: Partition, guide: Guide, node: Node, rule: Rule, part: Array, standard: Array
) -> Candidate:
    """Split a leaf. The children keep their parent's parameters as their weighted mean.

    Their contrast is at `standard` in one `part` of its mixture. The Jacobian is one.
    """
    tree, own = partition.tree, partition.own
    pair = jnp.stack([jnp.asarray(tree.region)[node], jnp.argmin(tree.used(len(own)))])
    grown = split(tree, node, rule, pair)
    weight, mixture = _siblings(Partition(grown, own, partition.shared), guide, pair)
    contrast = mixture.take(part).place(standard)
    second = own[pair[0]] - weight @ contrast
    own = own.at[pair].set(jnp.stack([second + contrast, second]))
    forward = _rules(partition, guide, node).log_density(rule) + _log_contrast(mixture, contrast)
    log_ratio = _choice_ratio(growable(tree), prunable(grown), -forward)
    return candidate(Partition(grown, own, partition.shared), log_ratio)


def prune(partition: Partition, guide: Guide, node: Node) -> Candidate:
    """Merge two leaves: the reverse of `grow`."""
    tree, own, children = partition.tree, partition.own, 2 * node + jnp.arange(2)
    pair = jnp.asarray(tree.region)[children]
    pruned = merged(tree, node, pair[0])
    weight, mixture = _siblings(partition, guide, pair)
    contrast = own[pair[0]] - own[pair[1]]
    own = own.at[pair[0]].set(own[pair[1]] + weight @ contrast)
    backward = _rules(partition, guide, node).log_density(_rule_at(tree, node))
    backward += _log_contrast(mixture, contrast)
    log_ratio = _choice_ratio(prunable(tree), growable(pruned), backward)
    return candidate(Partition(pruned, own, partition.shared), log_ratio)


def _carried(partition: Partition, guide: Guide, tree: Tree) -> tuple[Partition, Array]:
    """Under a new tree, each region keeps its standardised place in the guide's posterior.

    The second result is the log Jacobian.
    """
    old = guide.regions(partition)
    new = guide.regions(Partition(tree, partition.own, partition.shared))
    # A region with the same cells as before must keep its very bits, or it would be recomputed.
    same = jnp.all(old.mean == new.mean, axis=1, keepdims=True)
    same &= jnp.all(old.precision == new.precision, axis=(1, 2))[:, None]
    own = jnp.where(same, partition.own, new.place(old.standardize(partition.own)))
    return Partition(tree, own, partition.shared), jnp.sum(old.log_root() - new.log_root())


def change(partition: Partition, guide: Guide, node: Node, rule: Rule) -> Candidate:
    """Give a split a new rule, and carry the parameters of the regions below it along."""
    tree, rules = partition.tree, _rules(partition, guide, node)
    changed, log_ratio = _carried(partition, guide, _with_rule(tree, node, rule))
    log_ratio += rules.log_density(_rule_at(tree, node)) - rules.log_density(rule)
    return candidate(changed, _choice_ratio(tree.axis >= 0, tree.axis >= 0, log_ratio))


def shift(partition: Partition, guide: Guide, node: Node, share: Array) -> Candidate:
    """Move a cut by a `share` of its node's width. Only the sites that it passes are touched."""
    tree, (axis, cut) = partition.tree, _rule_at(partition.tree, node)
    low, high = (corner[node, axis] for corner in guide.boxes(tree))
    moved = _with_rule(tree, node, Rule(axis, cut + share * (high - low)))
    log_ratio = _choice_ratio(tree.axis >= 0, tree.axis >= 0, 0.0)
    # The guide's cells are too coarse to judge it.
    return candidate(Partition(moved, partition.own, partition.shared), log_ratio, screened=False)


def swap(partition: Partition, guide: Guide, node: Node) -> Candidate:
    """Exchange the rules of a split and its parent: its own reverse."""
    tree = partition.tree
    swapped = _with_rule(tree, node, _rule_at(tree, node // 2))
    swapped = _with_rule(swapped, node // 2, _rule_at(tree, node))
    moved, log_jacobian = _carried(partition, guide, swapped)
    return candidate(moved, _choice_ratio(swappable(tree), swappable(swapped), log_jacobian))


def transpose(partition: Partition, guide: Guide, node: Node) -> Candidate:
    """Swap a split with both its children, whose cuts need not be equal: its own reverse.

    It takes their mean cut, and they lie about its cut as they lay about that mean. A needless
    split can thus sink past needed ones, down to where it can be pruned.
    """
    tree, children = partition.tree, 2 * node + jnp.arange(2)
    own, theirs = _rule_at(tree, node), _rule_at(tree, children)
    low, high = (corner[node] for corner in guide.boxes(tree))
    stretch = (high - low)[own.axis] / (high - low)[theirs.axis[0]]
    turned = _with_rule(tree, node, Rule(theirs.axis[0], theirs.cut.mean()))
    cuts = own.cut + stretch * (theirs.cut - theirs.cut.mean())
    turned = _with_rule(turned, children, Rule(own.axis, cuts))
    one, other = 4 * node + 1, 4 * node + 2
    moved, log_jacobian = _carried(partition, guide, _grafted(turned, (one, other), (other, one)))
    log_jacobian += jnp.log(stretch)
    return candidate(
        moved, _choice_ratio(transposable(tree), transposable(moved.tree), log_jacobian)
    )


def _grafted(tree: Tree, *grafts: tuple[Node, Node]) -> Tree:
    """For each (to, origin), the subtree at `origin` put at `to`, less what no longer fits."""
    source = nodes = jnp.arange(len(tree.axis))
    for to, origin in grafts:
        below = jnp.maximum(tree.depths - jnp.asarray(tree.depths)[to], 0)
        source = jnp.where(nodes >> below == to, nodes + ((origin - to) << below), source)
    source = jnp.where(source < len(nodes), source, 0)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[source], tree)


def rotate(partition: Partition, guide: Guide, node: Node) -> Candidate:
    """Lift a split above its parent, which leaves the regions as they are.

    The reverse lifts the node's sibling.
    """
    tree, sibling, side = partition.tree, node ^ 1, node & 1
    first, last = (node, 2 * node + side), (2 * sibling + 1 - side, sibling)
    rotated = _grafted(tree, first, (2 * sibling + side, 2 * node + 1 - side), last)
    rotated = _with_rule(rotated, node // 2, _rule_at(tree, node))
    rotated = _with_rule(rotated, sibling, _rule_at(tree, node // 2))
    fits = rotated.leaves == tree.leaves
    log_ratio = _choice_ratio(rotatable(tree), rotatable(rotated), jnp.where(fits, 0.0, -jnp.inf))
    return candidate(Partition(rotated, partition.own, partition.shared), log_ratio, screened=False)


def _log_insertion(guide: Guide, tree: Tree, node: Node, axis: Array, standard: Array) -> Array:
    """The density of a uniform side, axis and cut at a node, and of the leaf's `standard` place."""
    low, high = (corner[node, axis] for corner in guide.boxes(tree))
    parts = jax.scipy.stats.norm.logpdf(standard, scale=_SPREADS[:, None]).sum(axis=1)
    ways = 2 * len(_SPREADS) * jnp.sum(guide.cells.may_split)
    return jax.nn.logsumexp(parts) - jnp.log(ways * (high - low))


def insert(
    partition: Partition, guide: Guide, node: Node, rule: Rule, side: Array, standard: Array
) -> Candidate:
    """Cut a new leaf from one `side` of a node that splits already, whose subtree keeps the rest.

    The leaf's parameters are at `standard` in the guide's posterior, and the others are carried.
    """
    tree, leaf = partition.tree, 2 * node + side
    region = jnp.argmin(tree.used(len(partition.own)))
    grown = _grafted(tree, (leaf ^ 1, node), (leaf, jnp.asarray(len(tree.axis))))
    grown = _edit(_with_rule(grown, node, rule), leaf, -1, 0.0, region)
    empty = guide.regions(partition).take(region)
    own = partition.own.at[region].set(empty.place(standard))
    moved, log_ratio = _carried(Partition(tree, own, partition.shared), guide, grown)
    log_ratio -= empty.log_root() + _log_insertion(guide, tree, node, rule.axis, standard)
    log_ratio = jnp.where(grown.leaves == tree.leaves + 1, log_ratio, -jnp.inf)
    return candidate(moved, _choice_ratio(tree.axis >= 0, removable(grown), log_ratio))


def remove(partition: Partition, guide: Guide, leaf: Node) -> Candidate:
    """The reverse of `insert`. It frees a needless split that lies above needed ones."""
    tree, node = partition.tree, leaf // 2
    region = jnp.asarray(tree.region)[leaf]
    moved, log_ratio = _carried(partition, guide, _grafted(tree, (node, leaf ^ 1)))
    empty = guide.regions(moved).take(region)
    given = _rule_at(tree, node).axis, empty.standardize(moved.own[region])
    log_ratio += empty.log_root() + _log_insertion(guide, tree, node, *given)
    return candidate(moved, _choice_ratio(removable(tree), moved.tree.axis >= 0, log_ratio))


def _random_insert(key: PRNGKeyArray, partition: Partition, guide: Guide) -> Candidate:
    node_key, axis_key, cut_key, side_key, spread_key, normal_key = jax.random.split(key, 6)
    node = pick(node_key, partition.tree.axis >= 0)
    axis = pick(axis_key, jnp.asarray(guide.cells.may_split))
    low, high = (corner[node, axis] for corner in guide.boxes(partition.tree))
    rule = Rule(axis, jax.random.uniform(cut_key, (), float, low, high))
    standard = jax.random.normal(normal_key, partition.own.shape[1:])
    standard *= jax.random.choice(spread_key, _SPREADS)
    return insert(partition, guide, node, rule, jax.random.randint(side_key, (), 0, 2), standard)


def _random_grow(key: PRNGKeyArray, partition: Partition, guide: Guide) -> Candidate:
    node_key, rule_key, part_key, contrast_key = jax.random.split(key, 4)
    node = pick(node_key, growable(partition.tree))
    rule = _rules(partition, guide, node).draw(rule_key)
    part = jax.random.categorical(part_key, np.log(_WEIGHTS))
    standard = jax.random.normal(contrast_key, partition.own.shape[1:])
    return grow(partition, guide, node, rule, part, standard)


def _random_change(key: PRNGKeyArray, partition: Partition, guide: Guide) -> Candidate:
    node_key, rule_key = jax.random.split(key)
    node = pick(node_key, partition.tree.axis >= 0)
    return change(partition, guide, node, _rules(partition, guide, node).draw(rule_key))


def _random_shift(key: PRNGKeyArray, partition: Partition, guide: Guide) -> Candidate:
    node_key, length_key, step_key = jax.random.split(key, 3)
    length = _SHORTEST * (_LONGEST / _SHORTEST) ** jax.random.uniform(length_key)
    node = pick(node_key, partition.tree.axis >= 0)
    return shift(partition, guide, node, length * jax.random.normal(step_key))


def nudge(key: PRNGKeyArray, partition: Partition, guide: Guide) -> Candidate:
    """A shift past a few sites. On large data, a cut's whole posterior is no wider."""
    node_key, length_key, step_key = jax.random.split(key, 3)
    node, cells = pick(node_key, partition.tree.axis >= 0), guide.cells
    low, high = (corner[node] for corner in guide.boxes(partition.tree))
    inside = jnp.all((low <= cells.centres) & (cells.centres <= high), axis=1)
    sites = _MOST_PASSED ** jax.random.uniform(length_key) * jax.random.normal(step_key)
    return shift(partition, guide, node, sites / (1 + inside @ cells.sizes))


MOVES: dict[str, Move] = {
    "grow": _random_grow,
    "prune": lambda key, now, guide: prune(now, guide, pick(key, prunable(now.tree))),
    "change": _random_change,
    "shift": _random_shift,
    "swap": lambda key, now, guide: swap(now, guide, pick(key, swappable(now.tree))),
    "transpose": lambda key, now, guide: transpose(now, guide, pick(key, transposable(now.tree))),
    "rotate": lambda key, now, guide: rotate(now, guide, pick(key, rotatable(now.tree))),
    "insert": _random_insert,
    "remove": lambda key, now, guide: remove(now, guide, pick(key, removable(now.tree))),
}
