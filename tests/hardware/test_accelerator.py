"""The code for a GPU: lowered for CUDA, and run on the CPU against the dense reference."""

import re
from functools import partial
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.approximation import kriging, simulation
from bigspatial_jax.fitting.latent import begin_latent, latent_model
from bigspatial_jax.inference.chains import run_chunk
from bigspatial_jax.inference.hamiltonian import SplitHMC
from bigspatial_jax.inference.independence import Independence
from bigspatial_jax.inference.laplace import Laplace
from bigspatial_jax.inference.nuts import NUTS
from bigspatial_jax.inference.proposal import Proposal
from bigspatial_jax.inference.target import evaluate
from bigspatial_jax.inference.whitened import Whitened, WhitenedTarget
from bigspatial_jax.io.runs import RunFolder
from bigspatial_jax.models.spectral import scheme as collapsed
from bigspatial_jax.models.temporal import dynamic
from bigspatial_jax.models.treed import scheme as tree_chains
from bigspatial_jax.prediction.predictor import Choice
from bigspatial_jax.runtime.devices import OLD_JAXLIB, as_accelerator
from bigspatial_jax.spectral.fields import draw_fields
from tests import reference
from tests.support import gaussian_field

SAVED = Path(__file__).parent.parent / "workflow"
# Each saved run, and the kernel to lower if it has no checkpoint to take one from.
RUNS = {
    "format1/stationary": "nuts",
    "format1/regional": "independence",
    "format2/varying": None,
    "format3/treed": None,
    "format3/spectral": "hmc",
    "format3/collapsed": None,
    "format3/counts": None,
    "format3/responses": "independence",
    "format3/gneiting": "independence",
    "format3/dynamic": "independence",
}
KEY = jax.random.key(0)

pytestmark = pytest.mark.filterwarnings("ignore::bigspatial_jax.base.errors.ConvergenceWarning")


@pytest.fixture(autouse=True)
def accelerator():
    with as_accelerator():
        yield


def host_calls(function, *arguments):
    """Whatever in the program for CUDA is neither an XLA operation nor a CUDA library's."""
    arrays, static = eqx.partition(arguments, eqx.is_array)
    traced = jax.jit(lambda arrays: function(*eqx.combine(arrays, static))).trace(arrays)
    if callbacks := set(re.findall(r"= (\w+_callback|debug_print)\[", str(traced.jaxpr))):
        # Without a GPU, JAX will not lower these at all.
        return callbacks
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    calls = set(re.findall(r"custom_call @([\w.]+)", text))
    calls |= set(re.findall(r"stablehlo\.(infeed|outfeed|send|recv)", text))
    return {
        each
        for each in calls
        if not re.match(r"cu(solver|blas|sparse|_threefry|_lu_)|Sharding", each)
    }


def test_a_host_callback_would_be_found():
    assert host_calls(lambda x: jax.pure_callback(np.sin, x, x), np.ones(3)) == {"pure_callback"}


def chains_of(name, fitted):
    problem, plan = fitted.problem, fitted.plan
    if problem.options.sampler == "collapsed":
        chains = collapsed.begin_collapsed(problem)
        return collapsed.collapsed_target(problem)[0], chains.sampler, chains.states
    if problem.family is not None:
        chains = begin_latent(problem, plan)
        return latent_model(problem, plan), chains.sampler, chains.states
    model = problem.model(plan)
    if RUNS[name] is None:
        chains = RunFolder(SAVED / name).read("checkpoint")
        trees = problem.options.random_tree
        target = tree_chains.tree_target(problem, model) if trees else model
        return target, chains.sampler, chains.states

    def zeros(shapes, *leading):
        return jax.tree.map(lambda leaf: np.zeros((*leading, *leaf.shape), leaf.dtype), shapes)

    size = problem.space.dimension
    point = zeros(jax.eval_shape(partial(evaluate, model), np.zeros(size)))
    laplace, seen = Laplace(point, np.eye(size), True), model
    inner = sampler = NUTS(np.eye(size))
    if RUNS[name] == "independence":
        inner = sampler = Independence(Proposal.around(laplace))
    elif RUNS[name] == "hmc":
        inner, seen = SplitHMC(), WhitenedTarget(model, laplace)
        sampler = Whitened(inner, laplace)
    state = jax.eval_shape(lambda: inner.init(seen, evaluate(seen, point.position)))
    return model, sampler, zeros(state, 2)


@pytest.mark.parametrize("name", RUNS)
def test_a_chunk_of_steps_never_returns_to_the_host(name):
    fitted = bsj.load(SAVED / name)
    assert not host_calls(run_chunk, KEY, *chains_of(name, fitted), np.asarray(0), 1)


class Lowered(Exception):
    pass


@pytest.mark.parametrize("name", [name for name in RUNS if "collapsed" not in name])
def test_prediction_and_simulation_never_return_to_the_host(name, monkeypatch):
    fitted = bsj.load(SAVED / name)
    predictor, rows = fitted.predictor, fitted.problem.data.rows
    model, (values,) = predictor._model(False), predictor.parameters(Choice(1))

    def lowering(module, function):
        def stand_in(*arguments, real=getattr(module, function)):  # noqa: B008
            raise Lowered(host_calls(real, *arguments))

        monkeypatch.setattr(module, function, stand_in)

    def found(call):
        with pytest.raises(Lowered) as stopped:
            call()
        return stopped.value.args[0]

    if fitted.problem.options.dynamic:
        lowering(dynamic, "_moments")
        lowering(dynamic, "_fields")
        assert not found(lambda: next(predictor.mixtures(rows, True, Choice(1))))
        assert not found(lambda: next(predictor.maps(rows, True, Choice(1), 2, 0, None)))
        return
    assert not host_calls(type(model).condition, model, values)
    state = jax.tree.map(
        lambda leaf: np.ones(leaf.shape, leaf.dtype) if hasattr(leaf, "shape") else leaf,
        eqx.filter_eval_shape(model.condition, values)[1],
    )
    lowering(kriging, "_map_tiles")
    batch = next(fitted.plan.kriging(rows.sites).batches())
    assert not found(lambda: batch.moments(state, rows.covariates))
    weights, targets = np.ones((len(state.weights.mean), 2)), np.ones((len(state.noise), 2))
    assert not found(lambda: batch.corrected(state, rows.covariates, weights, targets))
    lowering(simulation, "_draw")
    simulator = simulation.ResidualSimulator(rows.sites, np.asarray(fitted.plan.metric), 0)
    assert not found(lambda: simulator.draw(KEY, state.process, 2))


def test_spectral_simulation_never_returns_to_the_host():
    covariance = bsj.Matern(1.0, 0.3, 0.8)
    assert not host_calls(draw_fields, KEY[None], covariance, np.ones((9000, 2)), 100, 2)


@pytest.mark.skipif(OLD_JAXLIB, reason="batched LAPACK may hang there")
class TestOnTheCpu:
    rng = np.random.default_rng(3)
    coords, sites = rng.random((90, 2)), rng.random((11, 2))
    y = gaussian_field(rng, coords)

    @staticmethod
    def kernel(theta):
        return partial(reference.matern, variance=theta[0], range_=theta[1], smoothness=0.5)

    @pytest.mark.parametrize("sizes", [(5, 6, 9), (0, 1, 3)])
    def test_vectorised_likelihoods_and_gradients(self, sizes):
        plan, thetas = bsj.FSA(*sizes).prepare(self.coords), np.array([[1.3, 0.2], [0.7, 0.4]])
        assert plan.index.shape[0] == plan.tuning.devices

        def dense(theta):
            return reference.log_likelihood(self.kernel(theta), np.full(90, 0.1), self.y, plan)

        both = jax.value_and_grad(
            lambda theta: plan.log_likelihood(bsj.Matern(*theta), 0.1, self.y)
        )
        values, gradients = jax.jit(jax.vmap(both))(thetas)
        np.testing.assert_allclose(values, [dense(theta) for theta in thetas], rtol=1e-8)
        np.testing.assert_allclose(gradients[1], reference.gradient(dense, thetas[1]), rtol=1e-6)

    def test_prediction(self):
        found = (
            bsj.Exact().prepare(self.coords).predict(bsj.Matern(1.3, 0.2), 0.1, self.y, self.sites)
        )
        kernel = self.kernel([1.3, 0.2])
        across = kernel(self.coords, self.sites)
        gain = np.linalg.solve(kernel(self.coords, self.coords) + 0.1 * np.eye(90), across)
        np.testing.assert_allclose(found, [self.y @ gain, 1.3 - np.sum(gain * across, axis=0)])

    @pytest.mark.slow
    def test_a_whole_fit_has_the_same_posterior(self, frame, fitted):
        found = bsj.fit(frame, "x,y", "z", covariates="elevation,soil", progress=False).summary()
        expected = fitted.summary()
        assert ((found["mean"] - expected["mean"]).abs() < 0.3 * expected["sd"]).all()
