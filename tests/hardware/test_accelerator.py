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
from bigspatial_jax.fitting import sampling
from bigspatial_jax.fitting.persistent import PersistentHMC
from bigspatial_jax.inference.independence import Independence
from bigspatial_jax.models.temporal import dynamic
from bigspatial_jax.prediction.predictor import Choice
from bigspatial_jax.runtime.devices import OLD_JAXLIB, as_accelerator
from bigspatial_jax.spectral.fields import draw_fields
from gpu_check.cases import CASES
from tests import monte_carlo as mc
from tests import reference
from tests.support import gaussian_field

SAVED = Path(__file__).parent.parent / "workflow"
RUNS = ["format1/stationary", "format1/regional", "format2/varying"]
RUNS += [f"format3/{name}" for name in ("treed", "spectral", "counts", "responses")]
RUNS += ["format3/gneiting", "format3/dynamic"]
QUICK = ("stationary", "treed", "binomial", "collapsed")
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


class Begun(Exception):
    pass


def begun(case, monkeypatch):
    """What `fit` gives its loop, once it has chosen a kernel: the target, chains and devices."""

    def stop(_, *given):
        raise Begun(*given)

    monkeypatch.setattr(sampling, "advance", stop)
    with case.sized(small=True) as train, pytest.raises(Begun) as stopped:
        bsj.fit(train, "x,y", case.response, progress=False, **case.options)
    return stopped.value.args


def loops_on_the_host(sampler):
    """The kernels that are known to fail, as docs/hardware.md says."""
    batched = isinstance(sampler, Independence) and sampler.period is not None
    return batched or isinstance(sampler, PersistentHMC)


@pytest.mark.filterwarnings("ignore::bigspatial_jax.base.errors.DataWarning")
@pytest.mark.skipif(OLD_JAXLIB, reason="batched LAPACK may hang there")
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name in QUICK else pytest.mark.slow)
        for name, case in CASES.items()
        if "method" not in case.options
    ],
)
def test_a_chunk_of_steps_never_returns_to_the_host(name, monkeypatch, request):
    target, chains, devices = begun(CASES[name], monkeypatch)
    if loops_on_the_host(sampler := chains.sampler):
        reason, errors = "its steps are a loop on the host", jax.errors.JAXTypeError
        request.applymarker(pytest.mark.xfail(reason=reason, raises=errors, strict=True))
    # The chunk's own results are all that the host may read.
    monkeypatch.setattr("bigspatial_jax.inference.chains.to_host", lambda results: results)

    def chunk(key, target, sampler, states):
        return sampler.run(key, target, states, sampler.warmup, devices)

    assert not host_calls(chunk, KEY, target, sampler, chains.states)


class Lowered(Exception):
    pass


@pytest.mark.parametrize("name", RUNS)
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
    @pytest.mark.statistical
    def test_a_whole_fit_has_the_same_posterior(self, frame, fitted):
        found = bsj.fit(frame, "x,y", "z", covariates="elevation,soil", progress=False)
        mc.assert_same_posterior(found, fitted, resolution=0.6)
