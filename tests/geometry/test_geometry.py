import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import bigspatial_jax as bsj
from bigspatial_jax.geometry import blocks, conditioning, ordering
from bigspatial_jax.geometry.blocks import block_numbers, ordered_blocks, tiles
from bigspatial_jax.geometry.neighbors import earlier_neighbors
from bigspatial_jax.geometry.ordering import SLACK, maxmin_order
from bigspatial_jax.geometry.sites import distinct
from bigspatial_jax.geometry.sphere import regional_axes


@st.composite
def point_sets(draw):
    """Scattered, clustered, or on a coarse lattice with ties and repeats."""
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    points = rng.random((draw(st.integers(1, 200)), draw(st.integers(1, 3))))
    return draw(st.sampled_from([points, points**8, np.round(6 * points)]))


@given(st.lists(st.integers(-2, 5), min_size=1, max_size=60), st.integers(1, 9))
def test_tiles_hold_each_row_once_within_one_label_and_with_the_least_padding(labels, width):
    labels = np.array(labels)
    members = tiles(labels, width)
    assert sorted(members[members >= 0]) == list(range(len(labels)))
    assert list(labels[members[block_numbers(members), 0]]) == list(labels)
    assert len(members) == np.ceil(np.unique(labels, return_counts=True)[1] / width).sum()


@given(point_sets())
def test_every_pick_is_nearly_the_farthest(points):
    order = maxmin_order(points)
    assert sorted(order) == list(range(len(points)))
    nearest = np.minimum.accumulate(cdist(points[order], points[order]), axis=0)
    for k in range(1, len(points)):
        assert nearest[k - 1, k] >= SLACK * nearest[k - 1, k:].max() - 1e-12


@given(point_sets(), st.integers(1, 20), st.integers(0, 30), st.booleans())
def test_blocks_partition_the_sites_and_neighbours_are_the_nearest_earlier(
    points, size, count, multiscale
):
    blocks = ordered_blocks(points, size, multiscale=multiscale)
    assert sorted(blocks[blocks >= 0]) == list(range(len(points)))
    assert (blocks[:-1] >= 0).all()
    for k, found in enumerate(earlier_neighbors(points, blocks, count)):
        earlier, found = blocks[:k].ravel(), found[found >= 0]
        distance = cdist(points[blocks[k][blocks[k] >= 0]], points).min(axis=0)
        assert len(set(found)) == len(found)
        assert set(found) <= set(earlier)
        np.testing.assert_allclose(distance[found], np.sort(distance[earlier])[:count])


def test_conditioning_sets_hold_the_nearest_sites_and_surround_a_gap():
    rng = np.random.default_rng(0)
    training = rng.random((20_000, 2))
    training = training[np.linalg.norm(training - 0.5, axis=1) > 0.2]
    sites = np.r_[[[0.42, 0.5]], 0.3 * rng.random((200, 2))]
    groups = conditioning.multiscale(training, sites)
    sets = groups.sets(groups.labels)
    for members, distance in zip(sets[1:], cdist(sites[1:], training), strict=True):
        assert len(set(members[members >= 0])) == np.sum(members >= 0)
        assert set(np.argsort(distance)[:16]) <= set(members)
    assert training[sets[0][sets[0] >= 0], 0].max() > 0.7


def test_chordal_distance_and_spellings_of_a_place():
    points = bsj.lonlat_to_cartesian(
        [[20.1, 5], [380.1, 5], [179.5, 0], [-179.5, 0], [0, 90], [77, 90]]
    )
    np.testing.assert_array_equal(points[0], points[1])
    np.testing.assert_array_equal(points[4], points[5])
    assert np.linalg.norm(points[2] - points[3]) == pytest.approx(111.19, abs=0.01)


def test_regional_axes_point_east_and_north():
    points = bsj.lonlat_to_cartesian([[179, 40], [-179, 40], [180, 39], [180, 41]])
    steps = regional_axes(points) @ (points[1::2] - points[::2]).T
    np.testing.assert_allclose(steps / np.linalg.norm(steps, axis=0), np.eye(2), atol=1e-3)
    assert regional_axes(bsj.lonlat_to_cartesian([[0, 0], [100, 0]])) is None


def test_a_station_beside_a_dense_cluster_is_conditioned_on_itself():
    rng = np.random.default_rng(0)
    clusters = rng.random((20, 1, 2)) + rng.normal(0, 0.003, (20, 500, 2))
    stations = rng.random((1000, 2))
    groups = conditioning.multiscale(np.r_[stations, clusters.reshape(-1, 2)], stations)
    assert (groups.sets(groups.labels) == np.arange(1000)[:, None]).any(axis=1).all()


def test_the_short_cuts_for_large_data_keep_the_order_even_and_the_blocks_compact(monkeypatch):
    monkeypatch.setattr(ordering, "_SAMPLE", 200)
    monkeypatch.setattr(blocks, "_SORTED", 300)
    points = np.random.default_rng(0).random((3001, 2))
    order = ordering.maxmin_order(points, 700)
    assert sorted(order) == list(range(3001))
    for count in (40, 700):
        apart = cdist(points, points[order[:count]])
        assert np.sort(apart[order[:count]])[:, 1].min() > 0.4 * apart.min(axis=1).max()
    found = blocks.compact_blocks(points, 8)
    assert sorted(found.ravel()) == [-1] * 7 + list(range(3001))
    assert np.ptp(points[found[:-1]], axis=1).max() < 0.16


def test_distinct_rows_are_numpys():
    points = np.random.default_rng(0).integers(-2, 3, (200, 3)) * 1.0
    for found, expected in zip(
        distinct(points), np.unique(points, axis=0, return_inverse=True), strict=True
    ):
        np.testing.assert_array_equal(found.ravel(), expected.ravel())
