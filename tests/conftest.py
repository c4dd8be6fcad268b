import hypothesis
import pytest

import bigspatial_jax as bsj
from tests.support import simulated_frame

# Two devices on any machine, so that the sharded path is the one that is tested.
bsj.configure(devices=2)

hypothesis.settings.register_profile(
    "quick", max_examples=25, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")


@pytest.fixture(scope="session")
def frame():
    """Never change it in place."""
    return simulated_frame()


@pytest.fixture(scope="session")
def fitted(frame):
    return bsj.fit(frame, ["x", "y"], "z", covariates=["elevation", "soil"], progress=False)
