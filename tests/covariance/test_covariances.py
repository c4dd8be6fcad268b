import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import bigspatial_jax as bsj
from tests import reference

DISTANCES = np.r_[0.0, np.geomspace(1e-14, 300, 3000)][:, None]
ORIGIN = np.zeros((1, 1))
POINTS = np.random.default_rng(0).random((30, 3))


@jax.jit
def tabulated(smoothness):
    return bsj.Matern(1.0, 1.0, smoothness).matrix(DISTANCES, ORIGIN)


def test_matern_is_within_1e_7_of_scipy_for_every_smoothness():
    for smoothness in np.r_[np.linspace(0.1, 5, 50), 0.123, 12.0]:
        expected = reference.matern(DISTANCES, ORIGIN, 1.0, 1.0, smoothness)
        np.testing.assert_allclose(tabulated(smoothness), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
def test_closed_forms(smoothness):
    covariance = bsj.Matern(2.0, 0.7, smoothness)
    assert len(jax.tree.leaves(covariance)) == 2
    expected = reference.matern(DISTANCES, ORIGIN, 2.0, 0.7, smoothness)
    np.testing.assert_allclose(covariance.matrix(DISTANCES, ORIGIN), expected, atol=1e-12)


@pytest.mark.parametrize("smoothness", [0.1, 0.5, 1.0, 2.3, 5.0])
def test_matern_gradient_in_every_parameter(smoothness):
    theta = np.array([1.3, 0.4, smoothness])
    found = jax.grad(lambda t: bsj.Matern(*t).matrix(POINTS).sum())(theta)
    expected = reference.gradient(lambda t: reference.matern(POINTS, POINTS, *t).sum(), theta)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize(
    "covariance",
    [
        *(bsj.Matern(1.0, 0.3, smoothness) for smoothness in (0.1, 0.5, 0.8, 1.5, 2.5, 5.0)),
        bsj.SquaredExponential(1.0, 0.3),
        bsj.PoweredExponential(1.0, 0.3, 0.6),
        bsj.Anisotropic(bsj.Matern(), [2.0, 0.5], 0.3),
    ],
)
def test_gradients_at_distance_zero_are_those_of_the_variance(covariance):
    site = jnp.array([0.2, 0.9])
    gradients = jax.grad(lambda c, a: c(a, site), argnums=(0, 1))(covariance, site)
    flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(gradients)])
    np.testing.assert_array_equal(flat, np.eye(len(flat))[0])


def test_other_families_sums_and_products():
    d = cdist(POINTS, POINTS)
    squared, powered = 2 * np.exp(-0.5 * (d / 0.3) ** 2), 3 * np.exp(-((d / 0.5) ** 1.4))
    a, b = bsj.SquaredExponential(2.0, 0.3), bsj.PoweredExponential(3.0, 0.5, 1.4)
    expected = squared + powered * reference.matern(POINTS, POINTS, 1.0, 0.2, 0.8)
    np.testing.assert_allclose(
        (a + b * bsj.Matern(1.0, 0.2, 0.8)).matrix(POINTS), expected, atol=1e-8
    )


def test_the_angle_turns_the_first_axis_anticlockwise():
    covariance = bsj.Anisotropic(bsj.Matern(), [4.0, 0.5], np.radians(30))
    along, across = np.array([3**0.5 / 2, 0.5]), np.array([-0.5, 3**0.5 / 2])
    assert covariance(4 * along, np.zeros(2)) == pytest.approx(np.exp(-1))
    assert covariance(0.5 * across, np.zeros(2)) == pytest.approx(np.exp(-1))


def test_anisotropy_in_three_dimensions():
    angles, stretch = [0.3, -0.8, 1.1], np.array([2.0, 1.0, 0.3])
    mapped = POINTS @ Rotation.from_euler("ZYX", angles).as_matrix() / stretch
    found = bsj.Anisotropic(bsj.Matern(), stretch, angles).matrix(POINTS)
    np.testing.assert_allclose(found, np.exp(-cdist(mapped, mapped)), atol=1e-12)


@jax.jit
def matrix_at(sites, log_range, smoothness, power):
    range_ = jnp.exp(log_range)
    return (
        bsj.Matern(1.0, range_, smoothness) * bsj.PoweredExponential(1.0, 9 * range_, power)
    ).matrix(sites)


@given(
    st.integers(0, 999), st.integers(1, 4), st.floats(-4, 2), st.floats(0.1, 5), st.floats(0.2, 2)
)
def test_positive_semidefinite_on_the_line_plane_space_and_sphere(
    seed, space, log_range, smoothness, power
):
    rng = np.random.default_rng(seed)
    sites = rng.random((40, 3)) * (np.arange(3) < space)
    if space == 4:
        sites = bsj.lonlat_to_cartesian(rng.uniform([-180, -90], [180, 90], (40, 2)), radius=1.0)
    assert np.linalg.eigvalsh(matrix_at(sites, log_range, smoothness, power)).min() > -1e-8


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bsj.Matern(variance=-1.0), "variance must be positive"),
        (lambda: bsj.Matern(range=0.0), "range must be positive"),
        (lambda: bsj.Matern(smoothness=50.0), "at most 20"),
        (lambda: bsj.PoweredExponential(power=2.5), "at most 2"),
        (lambda: bsj.Anisotropic(bsj.Matern(), [1.0, -1.0]), "stretch must be positive"),
        (
            lambda: bsj.Anisotropic(bsj.Matern(), [1.0, 2.0]).matrix(POINTS),
            "2 axes, but the sites have 3",
        ),
    ],
)
def test_bad_parameters_are_named(make, message):
    with pytest.raises(bsj.InputError, match=message):
        make()
