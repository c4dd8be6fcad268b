import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from bigspatial_jax.families.mixture import Mixture
from bigspatial_jax.inference.diagnostics import convergence
from bigspatial_jax.inference.thinning import representatives
from bigspatial_jax.prediction.scores import score


@given(st.integers(0, 999), st.integers(1, 6), st.floats(-4, 4))
def test_mixture_summaries_match_numerical_integration(seed, components, observed):
    rng = np.random.default_rng(seed)
    means, sds = rng.normal(size=(components, 1)), rng.uniform(0.3, 2, (components, 1))
    mixture = Mixture(means, sds**2)

    def cdf(x):
        return stats.norm.cdf(x, means, sds).mean(axis=0)

    below, above = np.linspace(-25, observed, 2001), np.linspace(observed, 25, 2001)
    crps = integrate.simpson(cdf(below) ** 2, x=below) + integrate.simpson(
        (1 - cdf(above)) ** 2, x=above
    )
    assert mixture.crps(np.array([observed]))[0] == pytest.approx(crps, rel=1e-6)
    assert cdf(mixture.quantile(0.025))[0] == pytest.approx(0.025, abs=1e-5)
    assert mixture.sd()[0] ** 2 == pytest.approx(np.mean(means**2 + sds**2) - means.mean() ** 2)


def test_scores_of_a_standard_normal_in_two_batches():
    standard = Mixture(np.zeros((1, 1)), np.ones((1, 1)))
    found = score([(standard, np.array([0.0])), (standard, np.array([3.0]))])
    interval = 2 * 1.959964 + 40 * (3 - 1.959964) / 2
    expected = {
        "mae": 1.5,
        "rmse": 4.5**0.5,
        "crps": (0.233695 + 2.436575) / 2,
        "interval_score": interval,
        "coverage": 0.5,
    }
    assert found == pytest.approx(expected, rel=1e-5)


def test_diagnostics_tell_good_chains_from_bad():
    good = np.random.default_rng(0).standard_normal((4, 500))
    rhat, ess = convergence(good)
    assert rhat < 1.01
    assert 1600 < ess < 2400
    assert convergence(good + np.arange(4)[:, None])[0] > 1.3
    assert convergence(good[:1] + np.linspace(0, 4, 500))[0] > 1.3
    assert convergence(np.ones((4, 500)))[0] == np.inf


def test_sixteen_representatives_beat_sixteen_random_draws():
    means, sds = [], []
    for seed in range(10):
        draws = np.random.default_rng(seed).standard_normal((1000, 5))
        chosen = draws[representatives(draws, 16)]
        means.append(chosen.mean(axis=0))
        sds.append(chosen.std(axis=0))
    assert np.std(means) < 0.4 / 16**0.5
    assert np.mean(sds) == pytest.approx(1.0, abs=0.12)
