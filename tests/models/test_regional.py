import arviz
import numpy as np
import pandas as pd
import pytest

import bigspatial_jax as bsj
from tests import reference

VARIANCES, RANGES, ANGLES = (
    np.array([1.0, 6.0]),
    np.array([[0.5, 0.1], [0.04, 0.08]]),
    np.array([30.0, 60.0]),
)


def kernel(a, b):
    turn = np.radians(ANGLES)
    axes = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]).transpose(
        2, 0, 1
    )
    axes = axes * RANGES[:, None]
    return reference.paciorek(a, b, VARIANCES, axes @ axes.swapaxes(1, 2), 0.5)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    coords = rng.random((400, 2))
    sites = np.c_[coords, coords[:, 0] > 0.5]
    z = np.linalg.cholesky(kernel(sites, sites) + 0.01 * np.eye(400)) @ rng.standard_normal(400)
    return pd.DataFrame(
        {
            "x": coords[:, 0],
            "y": coords[:, 1],
            "zone": np.where(sites[:, 2], "hill", "dale"),
            "z": z,
        }
    ), sites


def test_prediction_equals_dense_kriging(data):
    frame, sites = data
    fix = {"variance": VARIANCES, "range_1": RANGES[:, 0], "range_2": RANGES[:, 1], "angle": ANGLES}
    fix |= {"nugget": 0.01, "intercept": 0.0}
    fitted = bsj.fit(
        frame[:150], "x,y", "z", regions="zone", fix=fix, knots=9, neighbors=150, progress=False
    )
    mean, covariance = reference.krige(kernel, 0.01, sites[:150], frame["z"][:150], sites[150:170])
    found = fitted.predict(frame[150:170], latent=True)
    np.testing.assert_allclose(found["mean"], mean, rtol=1e-6)
    np.testing.assert_allclose(found["sd"] ** 2, np.diag(covariance), rtol=1e-6)
    with pytest.raises(bsj.InputError, match="'zone' has an unseen level"):
        fitted.predict(frame.assign(zone="fen"))


@pytest.mark.slow
def test_each_regions_parameters_are_found_and_named(data, tmp_path):
    bsj.fit(
        data[0],
        "x,y",
        "z",
        regions="zone",
        neighbors=16,
        method="laplace",
        out=tmp_path,
        progress=False,
    )
    found = bsj.load(tmp_path).summary()
    truth = {
        "variance[hill]": 6.0,
        "range[hill]": 0.0032**0.5,
        "anisotropy[dale]": 5.0,
        "angle[dale]": 30.0,
    }
    for name, value in truth.items():
        assert found.loc[name, "lower"] < value < found.loc[name, "upper"], name
    assert set(arviz.summary(arviz.from_netcdf(tmp_path / "posterior.nc")).index) == set(
        found.index
    )
