"""What the approximations that large data get by default cost, beside exact dense answers."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.approximation import methods
from bigspatial_jax.evaluation import adequacy
from bigspatial_jax.fitting import marginalized, mode
from bigspatial_jax.geometry import conditioning
from bigspatial_jax.latent import marginal
from bigspatial_jax.models.varying import model as varying
from bigspatial_jax.posterior import latent
from bigspatial_jax.prediction import residuals
from bigspatial_jax.terms import shrunk
from tests import reference
from tests.data.posing import field, pose
from tests.support import gaussian_field

pytestmark = pytest.mark.filterwarnings("ignore::bigspatial_jax.DataWarning")

KERNEL = partial(reference.matern, variance=1.0, range_=0.3, smoothness=0.5)
PLAIN = {"isotropic": True, "smoothness": 0.5, "progress": False}


@pytest.fixture(scope="module")
def dense():
    """Sites, and their covariance with a nugget of 0.3."""
    sites = np.random.default_rng(0).random((600, 2))
    return sites, KERNEL(sites, sites) + 0.3 * np.eye(len(sites))


@pytest.mark.parametrize(
    ("approximation", "nats"),
    [
        (methods.automatic(401), 5e-4),
        (methods.automatic(20_001), 2e-3),
        (methods.automatic_latent(101), 2e-3),
    ],
    ids=["above 400", "above 20,000", "latent"],
)
def test_the_default_blocks_diverge_little_from_the_exact_process(dense, approximation, nats):
    sites, exact = dense
    ratio = np.linalg.solve(reference.blocked(exact, *approximation.prepare(sites).layout), exact)
    divergence = (np.trace(ratio) - len(sites) - np.linalg.slogdet(ratio)[1]) / 2
    assert 1e-9 < divergence / len(sites) < nats


def test_a_latent_fields_small_kriging_sets_lose_little_even_with_a_nugget(dense):
    sites, matrix = dense
    new = np.random.default_rng(1).random((30, 2))
    across = KERNEL(sites, new)
    groups = conditioning.multiscale(sites, new, *latent._KRIGING_SITES)
    exact = 1 - np.sum(across * np.linalg.solve(matrix, across), axis=0)
    for k, members in enumerate(groups.sets(groups.labels)):
        own = members[members >= 0]
        explained = across[own, k] @ np.linalg.solve(matrix[np.ix_(own, own)], across[own, k])
        assert 1 - explained == pytest.approx(exact[k], rel=0.01)


@pytest.mark.slow
def test_a_coded_group_predicts_as_its_columns_do(monkeypatch):
    rng = np.random.default_rng(0)
    sites, boat = rng.random((1300, 2)), rng.integers(0, 50, 1300)
    z = gaussian_field(rng, sites) + rng.normal(0, 0.7, 50)[boat]
    frame = pd.DataFrame(sites, columns=["x", "y"]).assign(boat=boat, z=z)
    fix = {"variance": 1.0, "range": 0.3, "nugget": 0.1, "sd_boat": 0.7}
    found = []
    for entries in (shrunk._LARGE_ENTRIES, 1000):
        monkeypatch.setattr(shrunk, "_LARGE_ENTRIES", entries)
        fitted = bsj.fit(frame[:1200], "x,y", "z", groups="boat", fix=fix, **PLAIN)
        assert fitted.problem.design.groups[0].coded == (entries == 1000)
        found.append((fitted.predict(frame[1200:]), fitted.effects()))
    for columns, coded, limit in zip(*found, (0.05, 0.35), strict=True):
        ratios = coded["sd"] / columns["sd"]
        assert 1 - limit < ratios.mean() < 1 + limit
        # Whatever the coded form loses, its own sds must own to.
        lost = np.mean((coded["mean"] - columns["mean"]) ** 2 / coded["sd"] ** 2)
        assert lost < 1 - np.mean(ratios**-2) + limit


@pytest.mark.slow
def test_a_large_exact_fit_has_the_same_posterior_from_an_approximate_search(monkeypatch):
    frame, found = field(0, n=200)[1], []
    for most in (mode._COSTLY_EXACT, 100):
        monkeypatch.setattr(mode, "_COSTLY_EXACT", most)
        fitted = bsj.fit(frame, "x,y", "z", approx="exact", method="laplace", **PLAIN)
        assert fitted.plan.exact
        found.append(fitted.summary())
    direct, searched = found
    assert not direct.equals(searched)
    assert np.all(np.abs(searched["mean"] - direct["mean"]) < 0.3 * direct["sd"])


@pytest.mark.slow
def test_the_fewest_probes_and_fields_give_the_posterior_of_the_most(monkeypatch):
    rng, frame = field(0, n=500)
    frame["z"] = rng.binomial(1, 1 / (1 + np.exp(-2.5 * frame["z"])))
    found = []
    for probes, fields in zip(
        *([table[min(table)], table[np.inf]] for table in (marginal._PROBES, marginalized._FIELDS)),
        strict=True,
    ):
        monkeypatch.setattr(marginal, "_PROBES", {np.inf: probes})
        monkeypatch.setattr(marginalized, "_FIELDS", {np.inf: fields})
        fitted = bsj.fit(frame, "x,y", "z", family="binomial", method="laplace", **PLAIN)
        found.append((fitted.summary(), fitted.predict(frame[:100], latent=True)))
    for most, fewest in zip(*found, strict=True):
        assert np.sqrt(np.mean((fewest["mean"] - most["mean"]) ** 2 / most["sd"] ** 2)) < 0.3
        assert np.mean(fewest["sd"] / most["sd"]) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_the_check_of_an_approximation_by_more_neighbours_is_that_by_the_exact_process(monkeypatch):
    frame = field(0, n=300)[1]
    fitted = bsj.fit(frame, "x,y", "z", block_size=10, neighbors=0, method="map", **PLAIN)
    exact = bsj.check_approximation(fitted)
    monkeypatch.setattr(adequacy, "_MOST_EXACT", 100)
    close = bsj.check_approximation(fitted)
    assert close["compared_with"] != exact["compared_with"]
    for name in ("parameter_shift", "mean_shift", "sd_change"):
        assert close[name] == pytest.approx(exact[name], rel=0.05)


def test_a_sample_of_held_out_rows_has_the_errors_that_all_have(fitted, monkeypatch):
    values, rows = fitted.predictor.parameters(residuals.Choice(1))[0], np.arange(120)
    whole = pd.DataFrame(residuals._held_out(fitted.predictor, values, rows)._asdict())
    monkeypatch.setattr(residuals, "_HELD_OUT", 40)
    some = pd.DataFrame(residuals._held_out(fitted.predictor, values, rows)._asdict())
    assert len(some) == 40
    np.testing.assert_allclose(some, whole.set_index("seen", drop=False).loc[some["seen"]])


def test_with_many_bumps_the_range_keeps_to_the_coarse_ones(monkeypatch):
    frame = field(0, n=100)[1]
    whole = pose(frame, model="varying", basis=30).covariance
    monkeypatch.setattr(varying, "_MANY_BUMPS", 20)
    problem = pose(frame, model="varying", basis=30)
    position = np.random.default_rng(0).normal(0, 0.5, problem.space.dimension)
    values = problem.space.constrain(position)[0]
    assert values["range_weights"].shape == (5,)
    padded = dict(values)
    for name in problem.covariance.coarse:
        weights, spread = (np.asarray(values[f"{name}_{end}"]) for end in ("weights", "spread"))
        padded[f"{name}_weights"] = np.concatenate(
            [weights, np.zeros((*weights.shape[:-1], 30))], -1
        )
        padded[f"{name}_spread"] = np.append(spread, 1.0)
    sites = problem.data.rows.sites[:20]
    found = jax.jit(lambda: problem.covariance.build(values).matrix(sites))()
    np.testing.assert_allclose(found, jax.jit(lambda: whole.build(padded).matrix(sites))())
