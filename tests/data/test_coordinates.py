"""Coordinates are read as degrees where the table says so, with the longitude first."""

import geopandas
import numpy as np
import pytest
import xarray as xr

import bigspatial_jax as bsj
from bigspatial_jax.io import columns
from bigspatial_jax.io.tables import as_frame
from tests.data.posing import assert_same_rows, field, pose, said

SITES = field(0)[1].assign(lon=lambda f: 10 + f.x / 8, lat=lambda f: 55 + f.y / 8).round(4)
SITES = SITES[["lon", "lat", "z"]]


def grid(**units):
    axes = {"row": np.linspace(60, 70, 6), "col": np.linspace(5, 25, 7)}
    axes = {name: (name, values, {"units": units[name]}) for name, values in axes.items()}
    return xr.Dataset({"z": (("row", "col"), np.random.default_rng(0).normal(size=(6, 7)))}, axes)


def test_a_geometry_a_system_or_signs_in_degrees_put_the_sites_on_the_globe():
    expected = pose(SITES, "lon,lat", lonlat=True)
    points = geopandas.points_from_xy(SITES["lon"], SITES["lat"])
    located = geopandas.GeoDataFrame(SITES[["z"]], geometry=points, crs=4326)
    signed = SITES.assign(a=SITES["lat"].astype(str) + "°N", b=SITES["lon"].astype(str) + "°E")
    for found in (
        pose(as_frame(located, ["x", "y"])),
        pose(as_frame(located, ["y", "x"]), "y,x"),
        pose(SITES, "lat,lon", crs="EPSG:4326"),
        pose(SITES, "lat,lon", lonlat=True),
        pose(signed, "a,b"),
    ):
        assert_same_rows(found, expected)
        assert "--lonlat: distances are in km" in said(found)


def test_a_grids_units_say_which_axis_is_which():
    table = as_frame(grid(row="degrees_north", col="degrees_east"))
    expected = pose(as_frame(grid(row="", col="")), "col,row", lonlat=True)
    assert_same_rows(pose(table, "row,col"), expected)
    assert_same_rows(pose(columns.renamed(table, {"row": "v"}), "col,v"), expected)
    assert not pose(as_frame(grid(row="km", col="km")), "col,row").design.lonlat


def test_names_alone_leave_the_sites_on_a_plane_and_so_does_the_user():
    for options in ({}, {"crs": "EPSG:4326", "keep": "coords"}):
        np.testing.assert_array_equal(
            pose(SITES, "lat,lon", **options).data.rows.sites, SITES[["lat", "lon"]]
        )


@pytest.mark.parametrize("setting", [{"fix": {"range": 2.0}}, {"taper": 3.0}])
def test_a_length_in_unknown_units_is_asked_about(setting):
    with pytest.raises(bsj.InputError, match=r"unclear how to read your .*--lonlat.*--keep coords"):
        pose(SITES, "lon,lat", crs="EPSG:4326", **setting)
