"""The training sites on which a prediction at a new site is conditioned.

New sites fall into groups that share one set, so that one factorisation serves many of them. A
site's set depends on that site and the training sites only, never on what else is predicted.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from bigspatial_jax.geometry.blocks import block_numbers
from bigspatial_jax.geometry.neighbors import first_new
from bigspatial_jax.geometry.ordering import maxmin_order
from bigspatial_jax.geometry.sites import distinct
from bigspatial_jax.geometry.spacing import search_tree
from bigspatial_jax.runtime.devices import in_threads

# The nearest sites in a set, and the further ones from ever thinner copies of the data.
NEAR, FAR = 128, 128
_OF_EACH_KIND, _THINNING, _LEAST_QUOTA = 24, 4, 4
# A site is in a gap, or at its edge, if the mean direction to so many of its nearest training sites
# is this long. At a straight edge it is 0.64, and among even data about 0.25.
_SURROUNDING, _ONE_SIDED = 16, 0.5
# It is in a hole if the nearest of them is this share as far as the furthest.
_HOLE = 0.48


class Groups(NamedTuple):
    """Each new site's group, and a function from groups to their sets (−1 pads), `size` wide."""

    labels: Int[np.ndarray, " n"]
    sets: Callable[[Int[np.ndarray, " g"]], Int[np.ndarray, "g size"]]
    size: int


def shared_set(n_sites: int, members: Int[np.ndarray, " size"]) -> Groups:
    """Every new site is conditioned on the same training sites, which may be none."""
    group_of = np.zeros(n_sites, dtype=int)
    return Groups(group_of, lambda groups: np.tile(members, (len(groups), 1)), len(members))


def united(first: Groups, second: Groups) -> Groups:
    """Each site is conditioned on both of its sets."""
    pairs, labels = distinct(np.c_[first.labels, second.labels].astype(float))

    def sets(groups: np.ndarray) -> np.ndarray:
        one, two = pairs[groups].astype(int).T
        chosen = first.sets(one)
        return np.c_[chosen, first_new(second.sets(two), chosen, second.size)]

    return Groups(labels, sets, first.size + second.size)


def nearest_block(
    training: Float[np.ndarray, "n d"],
    blocks: Int[np.ndarray, "blocks size"],
    sites: Float[np.ndarray, "new d"],
) -> Groups:
    """A new site joins the block of its nearest training site."""
    nearest = KDTree(training).query(sites, workers=-1)[1]
    return Groups(block_numbers(blocks)[nearest], lambda groups: blocks[groups], blocks.shape[1])


class Multiscale:
    """Searches among the training sites, and among ever thinner copies of them.

    If the sites are of several `kinds`, each adds its own nearest, since a rare one would be
    crowded out.
    """

    def __init__(
        self, training: Float[np.ndarray, "n d"], kinds: Int[np.ndarray, " n"] | None = None
    ) -> None:
        self.tree = search_tree(training)
        self._order = maxmin_order(training, max(len(training) // _THINNING, 2 * FAR))
        self._level = cache(lambda size: search_tree(training[self._order[:size]]))
        own = [] if kinds is None else [np.flatnonzero(kinds == each) for each in np.unique(kinds)]
        self._kinds = [(each, search_tree(training[each])) for each in own]

    def depths(self, sites: Float[np.ndarray, "new d"]) -> Float[np.ndarray, " new"]:
        """The distance from the data of each site that lies in a gap; zero for those among them."""

        def of(some: np.ndarray) -> np.ndarray:
            distance, nearest = self.tree.query(some, _SURROUNDING)
            pull = np.einsum(
                "nk,nkd->nd", 1 / (distance + 1e-100), self.tree.data[nearest] - some[:, None]
            )
            edge = np.linalg.norm(pull, axis=1) > _ONE_SIDED * _SURROUNDING
            return distance[:, 0] * (edge | (distance[:, 0] > _HOLE * distance[:, -1]))

        return np.concatenate(in_threads(of, np.array_split(sites, 1 + len(sites) // 8192)))

    def groups(self, sites: Float[np.ndarray, "new d"], near: int, far: int) -> Groups:
        """Condition on the `near` nearest sites and on `far` more from coarser and coarser scales.

        Deep in a gap the nearest sites all lie on one short stretch of its edge; the coarse ones
        surround it. Sites share the set of the centre of their cell in a dyadic grid.
        """
        if self.tree.n <= near + far:
            return shared_set(len(sites), np.arange(self.tree.n))
        centres, labels = distinct(_cell_centres(self.tree, sites, near))
        sizes = [self.tree.n // _THINNING]
        while sizes[-1] > 2 * far and len(sizes) < far // _LEAST_QUOTA:
            sizes.append(sizes[-1] // _THINNING)
        levels = [self._level(max(size, far)) for size in sizes]
        quotas = [len(share) for share in np.array_split(np.arange(far), len(levels))]
        of_kinds = [min(tree.n, _OF_EACH_KIND) for _, tree in self._kinds]

        def sets(groups: np.ndarray) -> np.ndarray:
            points = centres[groups]
            chosen = self.tree.query(points, k=near, workers=-1)[1]
            for (members, tree), quota in zip(self._kinds, of_kinds, strict=True):
                found = tree.query(points, k=np.arange(1, min(tree.n, 2 * quota) + 1))[1]
                chosen = np.c_[chosen, first_new(members[found], chosen, quota)]
            for level, quota in zip(levels, quotas, strict=True):
                depth = min(level.n, quota + max(far, near // 2))
                candidates = self._order[level.query(points, k=depth, workers=-1)[1]]
                chosen = np.c_[chosen, first_new(candidates, chosen, quota)]
            return chosen

        return Groups(labels, sets, near + far + sum(of_kinds))


def multiscale(
    training: Float[np.ndarray, "n d"],
    sites: Float[np.ndarray, "new d"],
    near: int = NEAR,
    far: int = FAR,
    kinds: Int[np.ndarray, " n"] | None = None,
) -> Groups:
    """`Multiscale.groups`, for one set of new sites."""
    return Multiscale(training, kinds).groups(sites, near, far)


def _cell_centres(
    tree: KDTree, sites: Float[np.ndarray, "new d"], near: int
) -> Float[np.ndarray, "new d"]:
    """The centre of each site's cell, which is about as wide as a quarter of its `near` sites."""
    distance, closest = tree.query(sites, k=[1, 2, 3, 4, near // 4], workers=-1)
    reach = np.maximum(distance[:, -1], 1e-9 * np.max(tree.maxes - tree.mins))
    # In a gap all those neighbours are about equally far, and a cell must be small beside that.
    remoteness = distance[:, 0] / reach
    reach *= 1 - 0.75 * remoteness**2
    side = 2.0 ** np.floor(np.log2(2.0 * reach / np.sqrt(tree.m)))[:, None]

    # Beside a dense cluster, the centre's neighbours may all be in the cluster and miss those of
    # the site that stand out from the rest. Such a cell is halved until they do not.
    essential = distance[:, :-1] <= 0.8 * distance[:, -1:]
    centres, pending = sites.copy(), np.arange(len(sites))
    for _ in range(8):
        trial = tree.mins + side[pending] * (
            np.floor((sites[pending] - tree.mins) / side[pending]) + 0.5
        )
        cells, which = distinct(trial)
        radius = tree.query(cells, k=[near], workers=-1)[0][which]
        outside = (
            np.linalg.norm(tree.data[closest[pending, :-1]] - trial[:, None], axis=-1) >= radius
        )
        missed = (outside & essential[pending]).any(axis=1)
        centres[pending[~missed]] = trial[~missed]
        pending, side = pending[missed], side / 2
        if not len(pending):
            break
    return centres
