"""Simulating from a fit whose covariance also holds the effects of stations."""

import numpy as np
import pandas as pd
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.cli.simulation import simulated_table


@pytest.mark.filterwarnings("ignore::bigspatial_jax.base.errors.DataWarning")
def test_a_fit_with_stations_gives_its_field():
    rng = np.random.default_rng(0)
    sites = pd.DataFrame(rng.random((80, 2)), columns=["x", "y"])
    visits = pd.concat([sites.assign(station=range(80))] * 2).assign(z=rng.normal(size=160))
    known = {"variance": 2.0, "range": 0.3, "nugget": 0.1}
    options = {"isotropic": True, "smoothness": 0.5, "method": "map", "progress": False}
    fitted = bsj.fit(visits, "x,y", "z", groups="station", fix=known, **options)
    assert fitted.problem.design.coded
    with pytest.warns(bsj.DataWarning, match="not the effects: sd_station"):
        found = simulated_table(sites, fitted, n_frequencies=8, seed=0)
    pd.testing.assert_frame_equal(
        found, simulated_table(sites, None, n_frequencies=8, seed=0, **known)
    )
