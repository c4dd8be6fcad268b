import gc
import importlib
import os
import sys
import tempfile

import hypothesis
import jax
import numpy as np
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.runtime.memory import release_programs
from tests.support import simulated_frame

# Two devices on any machine, so that the sharded path is the one that is tested.
bsj.configure(devices=2)

# Tracing makes many objects, and with every compiled program alive, collecting them is slow.
gc.set_threshold(100_000, 20, 100)

hypothesis.settings.register_profile(
    "quick", max_examples=25, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")


def pytest_addoption(parser):
    text = "give the package other random draws, as another device would; the data stay the same"
    parser.addoption("--seed", type=int, default=0, help=text)


def reseed(offset):
    """Shift every JAX key, and every NumPy generator that the package makes."""
    jax.config.update("jax_random_seed_offset", offset)
    default_rng = np.random.default_rng

    def shifted(seed=None):
        caller = sys._getframe(1).f_globals["__name__"]
        ours = caller.startswith("bigspatial_jax") and ".experiments" not in caller
        return default_rng([*np.ravel(seed), offset] if ours else seed)

    np.random.default_rng = shifted


def pytest_configure(config):
    """Much of the time goes in compiling, so workers and subprocesses share what they compile."""
    if offset := config.getoption("seed"):
        reseed(offset)
    if not hasattr(config, "workerinput"):
        # Workers that import ArviZ 0.x together race to write its stamp of the day.
        importlib.import_module("arviz")
        folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder.name)
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"


@pytest.fixture(autouse=True)
def room_to_compile():
    release_programs()
    # Fits and experiments collect garbage, which would otherwise walk all earlier tests' programs.
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture(scope="session")
def frame():
    """Never change it in place."""
    return simulated_frame()


@pytest.fixture(scope="session")
def fitted(frame):
    return bsj.fit(frame, ["x", "y"], "z", covariates=["elevation", "soil"], progress=False)
