"""The map that takes whitened effects along with a step of the parameters, and its fit."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bigspatial_jax.latent.carriage import Carriage


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1))
def test_the_opposite_step_undoes_it_and_its_jacobian_is_right(seed):
    rng = np.random.default_rng(seed)
    carriage = Carriage(rng.standard_normal((2, 3, 5)), np.zeros((2, 3, 5)), np.zeros((3, 3)))
    standard, step = rng.standard_normal(5), rng.standard_normal(3)
    moved, log_jacobian = carriage(standard, step)
    np.testing.assert_allclose(carriage(moved, -step)[0], standard, atol=1e-10)
    jacobian = jax.jacfwd(lambda z: carriage(z, step)[0])(standard)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(jacobian)[1])


def test_it_learns_how_the_mean_and_the_spread_change():
    """Given θ, z is normal with the mean θ·shift and the sd exp(θ·stretch)."""
    rng = np.random.default_rng(0)
    truth = shift, stretch = 0.3 * rng.standard_normal((2, 2, 6))
    carriage, told = Carriage.still(2, 6), jax.jit(Carriage.told)
    for _ in range(8):
        for step in 0.3 * rng.standard_normal((100, 2)):
            standard = rng.standard_normal(6)
            moved = np.asarray(carriage(standard, step)[0])
            after = (step @ shift - moved) * np.exp(-2 * step @ stretch)
            carriage = told(carriage, standard, step, -standard, after)
        # A step at which the density fails must leave no trace.
        carriage = told(carriage, standard, step, -standard, np.nan * after)
        chains = jax.tree.map(lambda leaf: np.asarray(leaf)[None], carriage)
        carriage = jax.tree.map(lambda leaf: leaf[0], chains.pooled(0.3 * np.eye(2)[None]))
    np.testing.assert_allclose(carriage.slopes, truth, atol=0.03)
