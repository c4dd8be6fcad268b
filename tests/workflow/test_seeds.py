"""A seed that JAX cannot hold is refused by name."""

import pytest

import bigspatial_jax as bsj
from tests.support import simulated_frame


@pytest.mark.filterwarnings("ignore::bigspatial_jax.DataWarning")
def test_joint_draws_refuse_a_seed_beyond_64_bits():
    frame, fix = simulated_frame(40), {"variance": 1.0, "range": 0.3, "nugget": 0.1}
    options = {"isotropic": True, "smoothness": 0.5, "method": "map", "progress": False}
    fitted = bsj.fit(frame, "x,y", "z", fix=fix, **options)
    with pytest.raises(bsj.InputError, match="seed may be at most"):
        fitted.sample(frame[:3], 2, seed=2**63)
    with pytest.raises(bsj.InputError, match="seed may be at most"):
        fitted.aggregate(frame[:3], seed=2**63)
