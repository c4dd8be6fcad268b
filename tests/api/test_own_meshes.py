"""A plan that shares its blocks among devices, used under the caller's own `pmap` or mesh."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.sharding import Mesh, PartitionSpec

import bigspatial_jax as bsj

SITES = np.random.default_rng(0).random((40, 2))
VALUES = np.random.default_rng(1).standard_normal(40)
RANGES = np.array([0.2, 0.4])
BLOCKS = bsj.FSA(block_size=4, neighbors=4)


def under_shard_map(function):
    mesh, parted = Mesh(np.array(jax.devices()), ("own",)), PartitionSpec("own")
    return jax.jit(jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=parted, out_specs=parted))


def under_set_mesh(function):
    def run(batch):
        with jax.set_mesh(jax.make_mesh((2,), ("own",))):
            return jax.jit(jax.vmap(function))(batch)

    return run


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("mapped", "approximation", "smoothness"),
    [
        (jax.pmap, BLOCKS, 0.5),
        (under_shard_map, BLOCKS, 0.5),
        slow(under_set_mesh, BLOCKS, 0.5),
        slow(under_shard_map, bsj.FSA(4, 4, 4), 0.8),
        slow(under_shard_map, bsj.FSA(0, 1, 3), 0.8),
        slow(under_shard_map, bsj.PredictiveProcess(4), 0.5),
        slow(under_shard_map, bsj.Tapered(4, 0.3), 0.5),
        slow(under_shard_map, bsj.Exact(), 0.8),
    ],
)
def test_density_gradient_and_draws_are_those_without_a_mesh(mapped, approximation, smoothness):
    plan = approximation.prepare(SITES)

    def process(range_):
        return bsj.GaussianProcess(plan, bsj.Matern(1.0, range_, smoothness), 0.1)

    def both(range_):
        density = jax.value_and_grad(lambda own: process(own).log_prob(VALUES))(range_)
        return jnp.append(jnp.array(density), process(range_).sample(jax.random.key(0)))

    plain = jax.jit(both)
    np.testing.assert_allclose(mapped(both)(RANGES), [plain(each) for each in RANGES], rtol=1e-8)


@pytest.mark.slow
def test_a_gradient_through_a_shard_map_adds_up_its_devices():
    plan = BLOCKS.prepare(SITES)

    def density(variance, range_):
        return plan.log_likelihood(bsj.Matern(variance, range_), 0.1, VALUES)

    def total(variance):
        return under_shard_map(lambda range_: density(variance, range_))(RANGES).sum()

    expected = sum(jax.grad(density)(1.5, each) for each in RANGES)
    np.testing.assert_allclose(jax.jit(jax.grad(total))(1.5), expected, rtol=1e-8)


@pytest.mark.slow
def test_numpyros_parallel_chains_are_its_sequential_ones():
    plan = BLOCKS.prepare(SITES)

    def model():
        range_ = numpyro.sample("range", dist.LogNormal(-1.0, 1.0))
        numpyro.sample("z", bsj.GaussianProcess(plan, bsj.Matern(1.0, range_), 0.1), obs=VALUES)

    def drawn(method):
        sizes = {"num_warmup": 5, "num_samples": 5, "num_chains": 2, "progress_bar": False}
        mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(model), chain_method=method, **sizes)
        mcmc.run(jax.random.key(0))
        return mcmc.get_samples()["range"]

    np.testing.assert_allclose(drawn("parallel"), drawn("sequential"), rtol=1e-5)
