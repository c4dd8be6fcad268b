import numpy as np
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.geometry.harmonics import harmonic_orders, spherical_harmonics


def test_harmonics_are_orthonormal_and_have_the_known_forms():
    heights, weights = np.polynomial.legendre.leggauss(14)
    lon, lat = (
        g.ravel() for g in np.meshgrid(np.arange(30) * 12.0, np.degrees(np.arcsin(heights)))
    )
    points = bsj.lonlat_to_cartesian(np.c_[lon, lat])
    terms = np.c_[np.ones(len(lon)), spherical_harmonics(points, 12)]
    products = terms.T * np.repeat(weights / 60, 30) @ terms
    np.testing.assert_allclose(products, np.eye(169), atol=1e-10)
    assert harmonic_orders(1) == [(1, -1), (1, 0), (1, 1)]
    np.testing.assert_allclose(terms[:, 1:4], 3**0.5 * points[:, [1, 2, 0]] / 6371, atol=1e-12)


def test_the_level_3_grid():
    grid = bsj.lonlat_grid()
    assert len(grid) == 180 * 288
    assert grid.iloc[[0, -1]].to_numpy().tolist() == [[-179.375, -89.5], [179.375, 89.5]]
    assert len(bsj.lonlat_grid(south=-70, north=70)) == 140 * 288
    with pytest.raises(bsj.InputError, match="No cell"):
        bsj.lonlat_grid(south=10, north=-10)
