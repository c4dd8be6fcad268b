"""Prior draws term by term, against dense covariance matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.approximation import simulation
from bigspatial_jax.approximation.process import SplitProcess
from bigspatial_jax.covariance.coregional import Coregionalized, SharedNoise
from bigspatial_jax.covariance.spacetime import Separable
from bigspatial_jax.models.grouped.model import WithGroups
from bigspatial_jax.models.temporal.steps import Autoregressive, Independent, Unchanging, Walk
from tests import monte_carlo, reference

SHORT = bsj.Matern(1.0, 0.05, 1.5)
LONG = bsj.Anisotropic(bsj.Matern(2.0, 0.3), [3.0, 1.0], 0.5)
LOADINGS = jnp.array([[1.0, 0.0], [0.6, 0.8]])
SURVEY = Separable(SHORT, Independent()) + Separable(LONG, Unchanging())
# Each with the columns that follow a site's position.
COMPOSED = {
    "survey": (SURVEY, ["time"]),
    "ar1 of a sum": (Separable(SHORT + LONG, Autoregressive(-0.7)), ["time"]),
    "groups": (WithGroups(Separable(SHORT, Walk()), jnp.array([0.7])), ["time", "code"]),
    "responses": (
        SharedNoise(Coregionalized([SHORT, LONG], LOADINGS), 0.5 * LOADINGS),
        ["first", "second", "code"],
    ),
}


def sites_for(rng, columns, n):
    """Each place recurs about four times."""
    first = rng.integers(2, size=n)
    known = {"time": rng.integers(5, size=n), "code": rng.integers(4, size=n)}
    known |= {"first": first, "second": 1 - first}
    places = rng.random((n // 4, 2))[rng.integers(n // 4, size=n)]
    return np.unique(np.column_stack([places, *(known[name] for name in columns)]), axis=0)


@pytest.mark.parametrize("name", COMPOSED)
def test_the_summands_add_up_to_the_covariance(name):
    covariance, columns = COMPOSED[name]
    sites = sites_for(np.random.default_rng(0), columns, 40)

    @jax.jit
    def both(sites):
        terms = covariance.summands(sites)
        assert len(terms) > 1
        parts = (jnp.outer(w, w) * own.matrix(sites[:, read]) for own, read, w in terms)
        return sum(parts), covariance.matrix(sites)

    np.testing.assert_allclose(*both(sites), atol=1e-12)


def dense(covariance, sites):
    return np.asarray(jax.jit(lambda at: covariance.matrix(at))(sites))


def assert_draws_have(matrix, draws):
    """Whitened by the dense matrix, they are standard normal, as is their sum over the sites."""
    variances, axes = np.linalg.eigh(matrix)
    kept = variances > 1e-7 * variances.max()
    white = draws.T @ axes[:, kept] / np.sqrt(variances[kept])
    monte_carlo.assert_mean(np.mean(white**2, axis=1), 1.0, 0.02, slack=0.01)
    monte_carlo.assert_sd(draws.sum(axis=0), np.sqrt(matrix.sum()), 0.15)


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("name", "lowered"),
    [
        ("survey", {"_MOST_VALUES": 100_000}),
        ("survey", {"_MOST_SURPLUS": 0}),
        pytest.param("survey", {"_MOST_TIMES": 2}, marks=pytest.mark.slow),
        pytest.param("ar1 of a sum", {}, marks=pytest.mark.slow),
        ("groups", {}),
        pytest.param("responses", {}, marks=pytest.mark.slow),
    ],
)
def test_draws_by_terms_have_the_dense_covariance(name, lowered, monkeypatch):
    for constant, value in lowered.items():
        monkeypatch.setattr(simulation, constant, value)
    covariance, columns = COMPOSED[name]
    sites = sites_for(np.random.default_rng(0), columns, 800)
    metric = np.eye(2 + (columns[0] == "time"), sites.shape[1])
    metric[2:] *= 6
    simulator = simulation.ResidualSimulator(sites, metric, exact_up_to=0)
    draws = simulator.draw(jax.random.key(0), SplitProcess(covariance, sites[:0]), 1000)
    assert_draws_have(dense(covariance, sites), draws)


@pytest.mark.statistical
def test_the_residual_of_a_sum_is_what_its_knots_leave():
    rng = np.random.default_rng(0)
    sites, knots = sites_for(rng, ["time"], 800), sites_for(rng, ["time"], 24)
    simulator = simulation.ResidualSimulator(sites, np.eye(3), exact_up_to=0, knots=knots)
    draws = simulator.draw(jax.random.key(0), SplitProcess(SURVEY, knots), 1000)
    whole, n = dense(SURVEY, np.r_[sites, knots]), len(sites)
    explained = whole[:n, n:] @ np.linalg.solve(whole[n:, n:], whole[n:, :n])
    assert_draws_have(whole[:n, :n] - explained, draws)


@pytest.mark.statistical
@pytest.mark.parametrize("exact_up_to", [0, 1000])
def test_a_field_too_smooth_for_the_least_jitter_is_drawn(exact_up_to):
    sites = np.random.default_rng(0).random((1000, 2))
    process = SplitProcess(bsj.Matern(1.0, 1.0, 6.0), sites[:0])
    simulator = simulation.ResidualSimulator(sites, np.eye(2), exact_up_to)
    draws = simulator.draw(jax.random.key(0), process, 2000)
    matrix = reference.matern(sites[:2], sites[:2], 1.0, 1.0, 6.0)
    monte_carlo.assert_sd(draws[0], 1.0, 0.1)
    monte_carlo.assert_sd(draws[0] - draws[1], np.sqrt(2 - 2 * matrix[0, 1]), 0.1)
