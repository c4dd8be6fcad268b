"""The points that fill a polygon, when the training data or the polygons are many."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.spatial.distance import cdist

from bigspatial_jax.io import tables
from bigspatial_jax.prediction import areas
from tests.data.posing import pose


def sorted_sites(n):
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.random((n, 3)), columns=["x", "y", "z"]).sort_values("x")


def filled(frame, shapes):
    layer = tables.as_frame(gpd.GeoDataFrame(geometry=shapes), ["x", "y"], None)
    return areas.fill(pose(frame, isotropic=True), layer)


def test_a_polygon_gets_its_points_wherever_its_rows_lie_in_a_sorted_table():
    strips = [shapely.box(left, 0, left + 0.02, 1) for left in (0.0, 0.98)]
    counts = np.bincount(filled(sorted_sites(60_000), strips).owner)
    np.testing.assert_allclose(counts, 8 * 0.02 * 60_000, rtol=0.1)


@pytest.mark.parametrize("cap", ["_MOST", "_IN_ALL"])
def test_beyond_the_caps_a_polygons_mean_has_nearly_its_exact_sd(cap, monkeypatch):
    monkeypatch.setattr(areas, cap, 30)
    frame = sorted_sites(300)
    sites = frame[["x", "y"]].to_numpy()

    def kernel(a, b):
        return np.exp(-cdist(a, b) / 0.1)

    def sd_of_the_mean(points):
        across = kernel(sites, points).mean(axis=1)
        explained = across @ np.linalg.solve(kernel(sites, sites) + 0.01 * np.eye(300), across)
        return np.sqrt(kernel(points, points).mean() - explained)

    points = filled(frame, [shapely.box(0, 0, 1, 1)]).points[["x", "y"]].to_numpy()
    lattice = (np.indices((50, 50)).reshape(2, -1).T + 0.5) / 50
    assert sd_of_the_mean(points) == pytest.approx(sd_of_the_mean(lattice), rel=0.1)


def test_overlapping_polygons_and_repeated_rows_do_not_multiply_the_points(monkeypatch):
    monkeypatch.setattr(areas, "_IN_ALL", 30)
    monkeypatch.setattr(areas, "_MOST_TRIED", 30)
    frame, square = sorted_sites(400), shapely.box(0, 0, 1, 1)
    assert len(filled(frame, [square] * 10).owner) == pytest.approx(800, abs=10)
    visits = pd.concat([frame.assign(z=frame["z"] + k) for k in range(5)])
    assert len(filled(visits, [square]).owner) == pytest.approx(800, abs=10)
