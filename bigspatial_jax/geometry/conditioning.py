"""The training sites on which a prediction at a new site is conditioned.

New sites fall into groups that share one set, so that one factorisation serves many of them. A
site's set depends on that site and the training sites only, never on what else is predicted.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from bigspatial_jax.geometry.blocks import block_numbers
from bigspatial_jax.geometry.neighbors import first_new
from bigspatial_jax.geometry.ordering import maxmin_order

# The nearest sites in a set, and the further ones from ever thinner copies of the data.
NEAR, FAR = 128, 128
_OF_EACH_KIND, _THINNING = 24, 4


class Groups(NamedTuple):
    """Each new site's group, and a function from groups to their sets (−1 pads), `size` wide."""

    labels: Int[np.ndarray, " n"]
    sets: Callable[[Int[np.ndarray, " g"]], Int[np.ndarray, "g size"]]
    size: int


def shared_set(n_sites: int, members: Int[np.ndarray, " size"]) -> Groups:
    """Every new site is conditioned on the same training sites, which may be none."""
    group_of = np.zeros(n_sites, dtype=int)
    return Groups(group_of, lambda groups: np.tile(members, (len(groups), 1)), len(members))


def nearest_block(
    training: Float[np.ndarray, "n d"],
    blocks: Int[np.ndarray, "blocks size"],
    sites: Float[np.ndarray, "new d"],
) -> Groups:
    """A new site joins the block of its nearest training site."""
    nearest = KDTree(training).query(sites, workers=-1)[1]
    return Groups(block_numbers(blocks)[nearest], lambda groups: blocks[groups], blocks.shape[1])


def multiscale(
    training: Float[np.ndarray, "n d"],
    sites: Float[np.ndarray, "new d"],
    near: int = NEAR,
    far: int = FAR,
    kinds: Int[np.ndarray, " n"] | None = None,
) -> Groups:
    """Condition on the `near` nearest sites and on `far` more from coarser and coarser scales.

    Deep in a gap the nearest sites all lie on one short stretch of its edge; the coarse ones
    surround it. Sites share the set of the centre of their cell in a dyadic grid. If the training
    sites are of several `kinds`, each adds its own nearest, since a rare one would be crowded out.
    """
    n = len(training)
    if n <= near + far:
        return shared_set(len(sites), np.arange(n))
    tree = KDTree(training)
    centres, labels = np.unique(_cell_centres(tree, sites, near), axis=0, return_inverse=True)

    order = maxmin_order(training)
    sizes = [n // _THINNING]
    while sizes[-1] > 2 * far:
        sizes.append(sizes[-1] // _THINNING)
    levels = [KDTree(training[order[: max(size, far)]]) for size in sizes]
    quotas = [len(share) for share in np.array_split(np.arange(far), len(levels))]
    members = [] if kinds is None else [np.flatnonzero(kinds == each) for each in np.unique(kinds)]
    own = [(each, KDTree(training[each]), min(len(each), _OF_EACH_KIND)) for each in members]

    def sets(groups: np.ndarray) -> np.ndarray:
        points = centres[groups]
        chosen = tree.query(points, k=near, workers=-1)[1]
        for sites_of_kind, searched, quota in own:
            found = searched.query(points, k=np.arange(1, min(searched.n, 2 * quota) + 1))[1]
            chosen = np.concatenate(
                [chosen, first_new(sites_of_kind[found], chosen, quota)], axis=1
            )
        for level, quota in zip(levels, quotas, strict=True):
            depth = min(level.n, quota + far)
            candidates = order[level.query(points, k=depth, workers=-1)[1]]
            chosen = np.concatenate([chosen, first_new(candidates, chosen, quota)], axis=1)
        return chosen

    return Groups(labels.ravel(), sets, near + far + sum(quota for *_, quota in own))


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
        distinct, which = np.unique(trial, axis=0, return_inverse=True)
        radius = tree.query(distinct, k=[near], workers=-1)[0][which.ravel()]
        outside = (
            np.linalg.norm(tree.data[closest[pending, :-1]] - trial[:, None], axis=-1) >= radius
        )
        missed = (outside & essential[pending]).any(axis=1)
        centres[pending[~missed]] = trial[~missed]
        pending, side = pending[missed], side / 2
        if not len(pending):
            break
    return centres
