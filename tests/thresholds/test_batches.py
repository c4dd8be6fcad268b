"""Work that is cut into pieces, or done another way above some size, gives the same numbers."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import bigspatial_jax as bsj
from bigspatial_jax.approximation import sweeps, tuning
from bigspatial_jax.approximation.gram import Sites
from bigspatial_jax.approximation.systems import Lanewise
from bigspatial_jax.data.observations import Observations, Rows
from bigspatial_jax.geometry import blocks, conditioning, harmonics, neighbors
from bigspatial_jax.models.temporal import dynamic
from bigspatial_jax.models.varying import tabulated
from bigspatial_jax.posterior import local
from bigspatial_jax.posterior.draws import picked
from bigspatial_jax.prediction import maps
from bigspatial_jax.runtime import transforms
from tests import reference
from tests.data.posing import field, pose

KERNEL = partial(reference.matern, variance=1.0, range_=0.3, smoothness=0.5)
COVARIANCE = bsj.Matern(1.0, 0.3, 0.5)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_neighbours_that_are_sought_in_batches_are_the_nearest_earlier(rng, monkeypatch):
    monkeypatch.setattr(neighbors, "_BATCH", 300)
    sites = rng.random((400, 2))
    members = blocks.ordered_blocks(sites, 4, multiscale=True)
    found = neighbors.earlier_neighbors(sites, members, 6)
    for k in range(2, len(members)):
        earlier = members[:k].ravel()
        apart = cdist(sites[members[k]], sites[earlier]).min(axis=0)
        np.testing.assert_array_equal(found[k], earlier[apart.argsort()[:6]])


def test_depths_and_harmonics_are_the_same_in_batches(rng, monkeypatch):
    search, sites = conditioning.Multiscale(rng.random((300, 2))), 2 * rng.random((9000, 2))
    np.testing.assert_array_equal(search.depths(sites)[::90], search.depths(sites[::90]))
    points = rng.standard_normal((50, 3))
    whole = harmonics.spherical_harmonics(points, 3)
    monkeypatch.setattr(harmonics, "_BATCH", 7)
    np.testing.assert_allclose(harmonics.spherical_harmonics(points, 3), whole)


@pytest.mark.parametrize("devices", [1, 2])
def test_rows_that_are_mapped_in_pieces_have_the_same_values_and_gradient(rng, devices):
    rows, weights = rng.random((2 * transforms._PIECE + 3, 2)), np.array([0.3, -1.2])

    def mapped(weights):
        return transforms.map_rows(lambda own, row: jnp.sin(own @ row), weights, rows, devices)

    values, slopes = jax.jit(lambda w: (mapped(w), jax.grad(lambda w: mapped(w).sum())(w)))(weights)
    np.testing.assert_allclose(values, np.sin(rows @ weights))
    np.testing.assert_allclose(slopes, np.cos(rows @ weights) @ rows)


def test_many_covariates_leave_the_residual_of_least_squares(rng):
    covariates = np.c_[np.ones(200), rng.standard_normal((200, 40))]
    covariates[:, 1] = covariates[:, 2] + 1e-5 * covariates[:, 1]
    response = covariates @ rng.standard_normal(41) + rng.standard_normal(200)
    data = Observations(Rows(rng.random((200, 2)), covariates, np.zeros(200)), response)
    expected = response - covariates @ np.linalg.lstsq(covariates, response)[0]
    np.testing.assert_allclose(data.residual(), expected, atol=1e-7)


@pytest.mark.parametrize("width", [24, 25])
def test_lane_wise_products_of_any_width(rng, width):
    left, right = rng.random((3, width, 5)), rng.random((4, width, 5))
    found = jax.jit(Lanewise.inner)(left, right)
    np.testing.assert_allclose(found, np.einsum("akl,bkl->abl", left, right))


def test_the_tuning_for_many_columns_gives_the_dense_gram_matrix(rng):
    plan, values = bsj.FSA(0, 3, 5).prepare(rng.random((70, 2))), rng.standard_normal((70, 20))
    plan = plan.retuned(tuning.choose_tuning(len(plan.layout.blocks), 8, 0, columns=20))
    assert plan.tuning.lanes > 1
    found = jax.jit(lambda own: plan.gram(plan.process(COVARIANCE), 0.1, own).matrix)(values)
    dense = reference.split(KERNEL, 0.1, plan)[2]
    np.testing.assert_allclose(found, values.T @ np.linalg.solve(dense, values), atol=1e-8)


def test_a_large_system_in_single_precision_has_the_dense_likelihood_far_from_the_origin(rng):
    sites, y = rng.random((150, 2)) + 1e5, rng.standard_normal(150)
    plan = bsj.FSA(0, 32, 64).prepare(sites).in_float32()
    expected = reference.log_likelihood(KERNEL, 0.1, y, plan)
    assert plan.log_likelihood(COVARIANCE, 0.1, y) == pytest.approx(expected, abs=0.01)


def test_a_sweep_in_wide_chunks_draws_the_dense_covariance(rng, monkeypatch):
    monkeypatch.setattr(sweeps, "_DEPTH", 16)
    plan = bsj.FSA(0, 1, 4).prepare(rng.random((150, 2)))
    schedule = sweeps.Schedule(plan, lanewise=False)
    assert schedule.shape[1] > 4

    @jax.jit
    def root():
        process = plan.process(COVARIANCE)
        sites = Sites(process.localize(plan.coords), jnp.full(150, 0.1), jnp.zeros(150), None)
        coefficients, scales = schedule.regressions(process, sites)
        units = jax.nn.one_hot(schedule.slot_of, np.prod(schedule.shape)).T
        own = scales * units.reshape(*schedule.shape, -1)
        means = sweeps.sweep_means(schedule.parents, coefficients, jnp.ones_like(scales), own)
        return (means + own).reshape(-1, 150)[schedule.slot_of]

    found = np.asarray(root())
    np.testing.assert_allclose(found @ found.T, reference.split(KERNEL, 0.1, plan)[2], atol=1e-9)


@pytest.fixture(scope="module")
def varying():
    """A problem, and two chains of seven draws."""
    rng, frame = field(0, n=60)
    problem = pose(frame, model="varying", basis=4)
    start = problem.space.unconstrain(problem.guesses()[1])
    positions = start + rng.normal(0, 0.5, (2, 7, len(start)))
    values = jax.jit(jax.vmap(jax.vmap(lambda at: problem.space.constrain(at)[0])))(positions)
    return problem, transforms.to_host(values)


def test_local_parameters_are_the_same_in_batches_of_sites_and_of_draws(varying, monkeypatch):
    problem, draws = varying
    parameters, sites = picked(draws, range(14)), problem.data.rows.sites
    whole = maps.local_table(problem, draws, parameters, sites)
    each = local.local_parameters(problem.covariance, parameters, sites, None)
    monkeypatch.setattr(maps, "_BATCH", 25)
    monkeypatch.setattr(local, "_BATCH", 4)
    pd.testing.assert_frame_equal(maps.local_table(problem, draws, parameters, sites), whole)
    for name, traces in local.local_traces(problem.covariance, draws, sites, None).items():
        np.testing.assert_allclose(traces.reshape(14, -1), each[name])


def test_a_basis_too_large_to_tabulate_gives_the_same_covariance(varying, monkeypatch):
    problem, draws = varying
    sites, (values,) = jnp.asarray(problem.data.rows.sites), picked(draws, [0])

    def matrix():
        model, own = problem.covariance.tabulated(sites)
        return type(model), jax.jit(lambda: model.build(values).matrix(own))()

    kind, looked_up = matrix()
    monkeypatch.setattr(tabulated, "_MOST_ENTRIES", 10)
    other_kind, computed = matrix()
    assert kind is not other_kind
    np.testing.assert_allclose(looked_up, computed, atol=1e-5)


def test_steps_in_several_tiles_have_the_same_likelihood(monkeypatch):
    frame = field(0, n=90)[1].assign(t=np.repeat([1, 2, 4], [50, 10, 30]))
    problem, found = pose(frame, time="t", time_model="dynamic", knots=4, isotropic=True), {}
    for widest in (dynamic._WIDEST, 8):
        monkeypatch.setattr(dynamic, "_WIDEST", widest)
        model = problem.model(problem.prepare())
        found[len(model.tiles.steps)] = eqx.filter_jit(model)(
            np.full(problem.space.dimension, 0.3)
        )[0]
    few, many = found.values()
    assert float(many) == pytest.approx(float(few), rel=1e-10)
