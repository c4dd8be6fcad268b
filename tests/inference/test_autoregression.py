"""The proposal for the parameters of a latent field."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from bigspatial_jax.inference.proposal import Autoregression
from tests import monte_carlo as mc

CENTRE, SCALE = np.array([1.0, -2.0]), np.array([[2.0, 0.0], [1.5, 0.5]])


@pytest.mark.statistical
def test_its_steps_keep_the_student_t_and_its_ratio_cancels_that_density():
    exact = stats.multivariate_t(CENTRE, SCALE @ SCALE.T, df=6)
    rng, proposal = np.random.default_rng(0), Autoregression.about(CENTRE, SCALE, 1.0)
    old, normal = exact.rvs(80_000, rng), rng.standard_normal((80_000, 2))
    stride = jnp.array([[3.0, 0.2], [2.0, 0.4]])
    step = jax.vmap(lambda key, point, normal: proposal.step(key, point, stride, normal))
    new, ratio = step(jax.random.split(jax.random.key(0), len(old)), old, normal)
    np.testing.assert_allclose(ratio, exact.logpdf(old) - exact.logpdf(new), atol=1e-9)
    before, after = (np.linalg.solve(SCALE, (each - CENTRE).T) for each in (old, new))
    squares = [np.sum(each**2, axis=0) for each in (before, after)]
    assert stats.kstest(squares[1] / 2, stats.f(2, 6).cdf).pvalue > mc.FALSE_ALARMS
    # It is reversible: a step out is as likely as the same step in.
    assert stats.ks_2samp(squares[0] - squares[1], squares[1] - squares[0]).pvalue > mc.FALSE_ALARMS


def test_pooling_gives_the_moments_of_all_the_chains_points():
    points = np.random.default_rng(0).standard_normal((3, 20, 2)) + np.arange(3)[:, None, None]
    chains = [Autoregression.about(CENTRE + k, SCALE, 0.0) for k in range(3)]
    for step in points.swapaxes(0, 1):
        chains = [each.told(point, 1.0) for each, point in zip(chains, step, strict=True)]
    pooled = jax.tree.map(lambda *each: np.stack(each), *chains).pooled(np.zeros((3, 2, 2)))
    flat = points.reshape(-1, 2)
    np.testing.assert_allclose(pooled.centre[1], flat.mean(axis=0))
    np.testing.assert_allclose(pooled.scale[2] @ pooled.scale[2].T, np.cov(flat.T, bias=True))
