"""The vectorised logarithm, against NumPy's."""

import jax
import jax.numpy as jnp
import numpy as np

from bigspatial_jax.runtime.logarithm import finite_log


def test_it_is_right_to_rounding_at_every_scale_and_has_the_slope():
    rng = np.random.default_rng(0)
    near = np.multiply.outer([0.5**0.5, 1, 2**0.5], 1 + np.arange(-9, 10) * 2e-16)
    x = np.r_[np.exp(rng.uniform(-700, 700, 9000)), rng.uniform(0.5, 2, 9000), near.ravel()]
    np.testing.assert_allclose(jax.jit(finite_log)(x), np.log(x), rtol=1e-15)
    np.testing.assert_allclose(jax.vmap(jax.grad(finite_log))(x), 1 / x, rtol=1e-15)


def test_it_is_far_out_at_the_ends_and_passes_on_a_failure():
    found = np.asarray(finite_log(jnp.array([0.0, -0.0, np.inf, -1.0, np.nan])))
    assert (found[:3] * [-1, -1, 1] > 709).all()
    assert np.isnan(found[3:]).all()
