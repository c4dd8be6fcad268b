import numpy as np
import pandas as pd
import pytest

from bigspatial_jax.evaluation import folds
from bigspatial_jax.families.mixture import Mixture
from bigspatial_jax.families.rescaled import Rescaled
from tests import monte_carlo

MIXTURE = Mixture(np.array([[0.2, 2.0, 1.0], [-0.3, 2.5, 1.0]]), np.array([[0.5, 0.1, 0.01]] * 2))


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("name", "back"), [("log", np.exp), ("sqrt", lambda x: np.maximum(x, 0) ** 2)]
)
def test_a_back_transformed_mixture_against_simulation(name, back):
    rng, observed = np.random.default_rng(0), np.array([0.0, 6.0, 50.0])
    which = rng.integers(2, size=(2, 200_000))
    draws, others = back(rng.normal(MIXTURE.means[which], MIXTURE.variances[which] ** 0.5))
    found = Rescaled(MIXTURE, name)
    monte_carlo.assert_mean(draws, found.mean(), 0.02 * found.mean())
    monte_carlo.assert_sd(draws, found.sd(), 0.05)
    monte_carlo.assert_mean(draws <= found.quantile(0.9), 0.9, 0.005)
    crps, terms = found.crps(observed), np.abs(draws - observed) - np.abs(draws - others) / 2
    monte_carlo.assert_mean(terms, crps, 0.01 + 0.05 * crps, slack=0.002 * crps)
    for threshold in (-1.0, 0.0, 1.1):
        monte_carlo.assert_mean(draws > threshold, found.exceedance(threshold), 0.01, slack=1e-5)


@pytest.mark.parametrize("blocked", [True, False])
def test_folds_keep_places_together_and_blocks_whole(blocked):
    places = np.tile(np.random.default_rng(0).random((600, 2)), (2, 1))
    fold_of, block_of = folds.assign_folds(places, 5, 30, blocked, 0)
    assert np.bincount(fold_of).tolist() == [240] * 5
    np.testing.assert_array_equal(fold_of[:600], fold_of[600:])
    assert (pd.Series(fold_of).groupby(block_of).nunique().max() == 1) == blocked
    assert max(np.ptp(places[block_of == k], axis=0).max() for k in range(30)) < 0.45


def test_the_first_model_within_a_standard_error_is_recommended():
    blocks, shared = np.repeat(np.arange(4), 5), np.repeat([1.0, 2.0, 3.0, 6.0], 5)
    extra = {"worse": 0.5, "close": np.repeat([0.5, -0.3, 0.4, -0.4], 5), "best": 0.0}
    scored = {n: pd.DataFrame({"mae": 1, "rmse": 4, "crps": shared + e}) for n, e in extra.items()}
    table = folds.compare(scored, blocks)
    assert list(table["recommended"]) == [False, True, False]
    assert table.loc["best", "crps_se"] == pytest.approx(np.std([1, 2, 3, 6], ddof=1) / 2)
    assert table.loc["worse", ["rmse", "excess", "excess_se"]].tolist() == [2, 0.5, 0]
