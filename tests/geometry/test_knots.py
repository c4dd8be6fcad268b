import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist

import bigspatial_jax as bsj
from bigspatial_jax.geometry.knots import DESIGNS, place_knots_on_sphere
from bigspatial_jax.options.declared import CHOICES

SQUARE = np.array([[0.0, 0.0], [1000.0, 1000.0]])
LATTICE = bsj.place_knots(SQUARE, 196, "lattice")


def test_the_command_offers_every_design():
    assert set(CHOICES["knot_design"]) == set(DESIGNS)


@pytest.mark.parametrize(("count", "spacing"), [(144, 90.9), (256, 66.7), (529, 45.5)])
def test_lattices_have_the_spacing_of_banerjee_et_al(count, spacing):
    knots = bsj.place_knots(SQUARE, count, "lattice")
    assert len(knots) == count
    assert pdist(knots).min() == pytest.approx(spacing, abs=0.05)


def test_a_lattice_follows_the_shape_of_the_domain():
    knots = bsj.place_knots(SQUARE * [4, 1], 100, "lattice")
    assert [len(set(axis)) for axis in knots.T] == [20, 5]


def test_close_pairs_are_a_14_by_14_lattice_and_60_partners():
    knots = bsj.place_knots(SQUARE, 256, "close-pairs")
    np.testing.assert_array_equal(knots[:196], LATTICE)
    distance = cdist(knots[196:], LATTICE)
    assert len(set(distance.argmin(axis=1))) == 60
    assert 0 < distance.min(axis=1).max() <= 1000 / 13 / 3


def test_infill_is_a_14_by_14_lattice_and_60_half_steps():
    knots = bsj.place_knots(SQUARE, 256, "infill")
    np.testing.assert_array_equal(knots[:196], LATTICE)
    half_steps = knots[196:] / (1000 / 26)
    np.testing.assert_allclose(half_steps, np.round(half_steps), atol=1e-9)
    assert 12 <= np.sum((np.round(half_steps) % 2 == 1).all(axis=1)) <= 15


@given(st.sampled_from(list(DESIGNS)), st.integers(1, 3), st.integers(40, 150))
def test_knots_are_distinct_and_about_as_many_as_asked(design, dimension, count):
    knots = bsj.place_knots(np.random.default_rng(count).random((300, dimension)), count, design)
    assert len(knots) == count or (design == "lattice" and 0.7 * count < len(knots) < count)
    assert pdist(knots).min() > 0


def test_kmeans_follows_the_data_and_space_filling_covers_it():
    sites = np.random.default_rng(0).random((2000, 2)) ** 3
    kmeans, filling = (
        cdist(sites, bsj.place_knots(sites, 30, d)).min(axis=1) for d in ("kmeans", "space-filling")
    )
    assert np.mean(kmeans**2) < np.mean(filling**2)
    assert filling.max() < 0.25


@pytest.mark.parametrize("design", DESIGNS)
def test_on_the_sphere_knots_stay_on_it_and_near_sites_across_the_date_line(design):
    sites = bsj.lonlat_to_cartesian(
        np.random.default_rng(0).uniform([170, 50], [190, 60], (500, 2))
    )
    knots = place_knots_on_sphere(sites, 50, design)
    np.testing.assert_allclose(np.linalg.norm(knots, axis=1), 6371)
    assert cdist(knots, sites).min(axis=1).max() < 200
