"""The long steps of regions whose data say little."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import bigspatial_jax as bsj
from bigspatial_jax.models.treed import scheme
from bigspatial_jax.models.treed.guide import Cells, Guide, Partition
from bigspatial_jax.models.treed.moves import metropolis
from bigspatial_jax.models.treed.moves.roaming import Places, places_in, roam, vagueness
from bigspatial_jax.models.treed.notation import to_arrays
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Problem
from tests import monte_carlo as mc
from tests.support import simulated_frame

# A region's parameters are the logs of its nugget, range and variance.
ALL = Places(variance=(2,), nugget=(0,), range=(1,))
START = jax.tree.map(
    jnp.asarray, Partition(to_arrays((0, 0.5, None, None), 2), np.zeros((4, 3)), np.zeros(0))
)


def guide(information):
    """With a cell in each region, and a prior that is not the true one."""
    ones, prior = np.ones(1), np.array([[0.3, -0.5, 0.0], [1.0, 0.6, 1.0]])
    cells = Cells(np.array([[0.2], [0.8]]), np.ones(2), 0 * ones, ones, ones > 0, 1, *prior)
    return Guide(cells, jnp.asarray(np.multiply.outer(information, np.eye(3, 4))))


@pytest.mark.statistical
@pytest.mark.parametrize("weight", [0.0, 1.0], ids=["flat likelihood", "posterior"])
def test_roaming_gives_the_posterior_of_a_quadrature(weight):
    def log_density(nugget, range_, variance):
        sill = jnp.logaddexp(nugget, variance)
        log_likelihood = -2 * sill**2 - 0.5 * jnp.exp(variance + range_)
        return weight * log_likelihood - 0.5 * (nugget**2 + range_**2 + (variance - 1) ** 2)

    kernel = metropolis.build_kernel(lambda *now: roam(*now, ALL, jnp.array([0.5, 1, 0, 0])))
    densities = lambda now: log_density(*now.own[:2].T).sum(), lambda *_: (0.0, None)

    def chain(key):
        def step(state, key):
            return kernel(key, state, *densities, guide([0.0, 0.1]))[0], None

        first = metropolis.init(START, *densities, None)
        return jax.lax.scan(step, first, jax.random.split(key, 400))[0].partition.own[:2]

    found = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 1300)).reshape(-1, 3)
    axis = np.linspace(-6, 6, 120)
    mass = np.exp(log_density(*np.meshgrid(axis, axis, axis, indexing="ij", sparse=True)))
    for k in range(3):
        marginal = np.moveaxis(mass, k, 0).sum(axis=(1, 2)) / mass.sum()
        below = np.interp(found[:, k], axis, np.cumsum(marginal) - marginal / 2)
        assert stats.kstest(below, "uniform").pvalue > mc.FALSE_ALARMS


@pytest.mark.parametrize("places", [ALL, Places((), (0,), (1, 2)), Places((2,), (), ())])
def test_only_a_vague_region_roams_and_no_step_stays_put(places):
    keys, known = jax.random.split(jax.random.key(0), 200), guide([100.0, 0.0])
    weights = vagueness(START, known, places)
    found = jax.jit(jax.vmap(lambda key: roam(key, START, known, places, weights)))(keys)
    moved = np.any(found.partition.own[np.isfinite(found.log_ratio)] != 0, axis=2)
    assert len(moved) > 40
    assert np.all(moved == (np.arange(4) == START.tree.locate(jnp.array([0.8]))))


@pytest.mark.parametrize(("fix", "ranges"), [({}, 1), ({"range_1": 0.3}, 1), ({"range": 0.3}, 0)])
def test_a_range_along_an_axis_counts_as_a_range(fix, ranges):
    options = Options("x,y", "z", model="treed", max_depth=1, fix=fix)
    problem = Problem.pose(simulated_frame(), options)
    places = places_in(scheme.tree_target(problem, problem.model(problem.prepare())))
    assert [*map(len, (places.variance, places.nugget, places.range))] == [1, 1, ranges]


def quadrature(sites, z):
    """Each log parameter's posterior mean and sd, under normal priors of sd 2."""
    axis = np.linspace(-9, 5, 57)
    variance, nugget = np.exp(axis)[:, None, None], np.exp(axis)[:, None]
    heights = []
    for log_range in axis - 3:
        values, vectors = np.linalg.eigh(np.exp(-cdist(sites, sites) / np.exp(log_range)))
        spectrum = variance * values + nugget
        heights.append(-0.5 * np.sum(np.log(spectrum) + (z @ vectors) ** 2 / spectrum, axis=2))
    logs = np.array(np.meshgrid(axis, axis, axis, indexing="ij"))
    mass = np.exp(np.array(heights) - np.max(heights) - np.sum(logs**2, axis=0) / 8)
    logs[0] -= 3
    means = [np.average(each, weights=mass) for each in logs]
    sds = [np.average((x - m) ** 2, weights=mass) ** 0.5 for x, m in zip(logs, means, strict=True)]
    return dict(zip(("range", "variance", "nugget"), zip(means, sds, strict=True), strict=True))


@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore::bigspatial_jax.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::bigspatial_jax.DataWarning")
@pytest.mark.slow
@pytest.mark.parametrize("small", [5000, 0], ids=["as on small data", "as on large data"])
def test_every_chain_has_the_whole_posterior_of_a_region_of_noise(small, monkeypatch):
    """The noise may be the nugget, or a field of very short range."""
    monkeypatch.setattr(scheme, "_SMALL", small)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(sites := rng.random((240, 2)), columns=["x", "y"])
    frame["z"] = z = rng.standard_normal(240)
    priors = dict.fromkeys(["variance", "nugget"], "LogNormal(0, 2)")
    priors |= {"range": "LogNormal(-3, 2)", "intercept": "Normal(0, 1e-4)"}
    options = {"model": "treed", "leaves": "separate", "tree": "x=0.5", "fixed_tree": True}
    options |= {"sampler": "gibbs", "isotropic": True, "approx": "exact", "priors": priors}
    values = bsj.fit(frame, "x,y", "z", draws=1000, progress=False, **options).result.values
    for region, inside in enumerate([sites[:, 0] <= 0.5, sites[:, 0] > 0.5]):
        for name, (mean, sd) in quadrature(sites[inside], z[inside]).items():
            logs = np.log(values[name][..., region])
            mc.assert_mean(logs.T, mean, resolution=0.8 * sd, batches=25)
            mc.assert_sd(mc.pooled(logs), sd, resolution=0.25)
