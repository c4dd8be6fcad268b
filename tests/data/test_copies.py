"""Copies are dropped under every family, true repeats stay, and absurd rows are named."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import expit

import bigspatial_jax as bsj
from bigspatial_jax.io.tables import as_frame
from tests.data.posing import assert_same_rows, draws, field, pose, said


def catches(rng, z):
    return (rng.gamma(2 * rng.poisson(np.exp(z)), 3.0)).round(2)


def censored(rng, z):
    values = (20 + 4 * z + rng.normal(0, 1, len(z))).round(1)
    return np.where(values < 18, "<18", values.astype(str))


KINDS = {
    "gaussian": (lambda rng, z: (z + rng.normal(0, 0.4, len(z))).round(2), {}),
    "censored": (censored, {}),
    "poisson": (lambda rng, z: rng.poisson(2 * np.exp(z)), {"family": "poisson"}),
    "negative-binomial": (
        lambda rng, z: rng.poisson(rng.gamma(0.7, 6 * np.exp(z))),
        {"family": "negative-binomial"},
    ),
    "presence": (lambda rng, z: rng.binomial(1, expit(z - z.mean())), {"family": "binomial"}),
    "tweedie": (catches, {"family": "tweedie"}),
    "hurdle": (catches, {"family": "hurdle-gamma"}),
    "gamma": (lambda rng, z: rng.gamma(5, np.exp(z)).round(2), {"family": "gamma"}),
    "beta": (lambda rng, z: rng.beta(20 * expit(z), 20 * expit(-z)).round(4), {"family": "beta"}),
    "student-t": (lambda rng, z: (z + rng.standard_t(5, len(z))).round(3), {"family": "student-t"}),
}
kinds = pytest.mark.parametrize("kind", KINDS)


def measured(kind, draw, visits=1, station_sd=0.0):
    rng, sites = field(draw)
    sites["z"] += rng.normal(0, station_sd, len(sites))
    table = pd.concat([sites] * visits, ignore_index=True)
    return table.assign(z=KINDS[kind][0](rng, table["z"].to_numpy())), KINDS[kind][1]


@kinds
@draws
def test_a_table_that_a_join_repeated_poses_the_clean_tables_problem(kind, draw):
    table, options = measured(kind, draw)
    # Equal presences are weak evidence, so it takes more of them.
    quarter = table[:: 2 if kind == "presence" else 4]
    for again in ([table], [table, table], [quarter]):
        found = pose(pd.concat([table, *again]), **options)
        assert_same_rows(found, pose(table, **options))
        assert f"Dropped {sum(map(len, again))} rows that are exact copies" in said(found)


@kinds
def test_one_true_replicate_stays_and_the_copies_still_go(kind):
    table, options = measured(kind, 1)
    other = table["z"][table["z"] != table["z"][0]].iloc[0]
    clean = pd.concat([table, table[:1].assign(z=other)])
    found = pose(pd.concat([clean, table[1:200]]), **options)
    assert_same_rows(found, pose(clean, **options))


@kinds
@pytest.mark.parametrize(("draw", "visits", "station_sd"), [(0, 2, 0.0), (1, 2, 1.5), (2, 8, 1.0)])
def test_true_repeats_that_are_equal_by_chance_stay(kind, draw, visits, station_sd):
    table, options = measured(kind, draw, visits, station_sd * (kind != "beta"))
    assert "copies" not in said(pose(table, **options))


@pytest.mark.parametrize("kind", ["poisson", "presence", "tweedie", "censored"])
def test_a_doubled_table_of_visits_keeps_its_chance_ties(kind):
    table, options = measured(kind, 0, visits=4)
    found, clean = (pose(each, **options) for each in (pd.concat([table, table]), table))
    rows = [
        sorted(zip(p.data.rows.sites[:, 0], p.data.response, strict=True)) for p in (found, clean)
    ]
    assert rows[0] == rows[1]


def test_repeats_of_a_precise_instrument_are_no_copies():
    rng, sites = field(1)
    table = pd.concat([sites, sites])
    table["z"] = (10 * table["z"] + rng.normal(0, 0.03, len(table))).round(1)
    assert table.duplicated().mean() > 0.3
    assert "copies" not in said(pose(table))


def test_copies_go_beside_known_errors_and_several_families_and_can_be_kept():
    table = measured("gaussian", 0)[0].assign(sd=0.1, seen=measured("presence", 0)[0]["z"])
    twice = pd.concat([table, table[:12]])
    for options in ({"noise_sd": "sd"}, {"response": "z,seen", "family": "gaussian,binomial"}):
        assert_same_rows(pose(twice, **options), pose(table, **options))
    assert len(pose(twice, keep="copies").data.response) == len(twice)


@pytest.mark.parametrize("kind", ["censored", "gamma", "student-t"])
def test_copies_with_rounded_coordinates_go_under_other_families(kind):
    table, options = measured(kind, 0)
    found = pose(pd.concat([table, table[:60].round({"x": 2, "y": 2})]), **options)
    assert_same_rows(found, pose(table, **options))


@pytest.mark.parametrize(
    ("kind", "value"),
    [("censored", "213"), ("student-t", 250), ("poisson", 40_000), ("gamma", 4e6)],
)
def test_an_absurd_row_is_named_under_other_families(kind, value):
    table, options = measured(kind, 1)
    assert said(pose(table, **options)) == ""
    table.loc[6, "z"] = value
    assert "in data row 7, far out of line" in said(pose(table, **options))


def test_cross_validation_scores_no_copy():
    table = measured("gaussian", 2)[0]
    options = {"fix": {"variance": 0.5, "range": 0.15, "nugget": 0.2}, "isotropic": True}
    options |= {"folds": 2, "split": "random", "progress": False}
    with pytest.warns(bsj.DataWarning, match="exact copies"):
        found = bsj.cross_validate(pd.concat([table, table[:30]]), "x,y", "z", **options)
    pd.testing.assert_frame_equal(found, bsj.cross_validate(table, "x,y", "z", **options))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_an_unused_variable_with_a_further_axis_repeats_no_cell(family):
    rng = np.random.default_rng(0)
    axes = {"y": np.arange(7.0), "x": np.arange(9.0)}
    grid = xr.Dataset({"z": (("y", "x"), rng.poisson(0.3, (7, 9)))}, axes)
    monthly = grid.assign(rain=(("month", "y", "x"), rng.random((12, 7, 9))))
    found = pose(as_frame(monthly), family=family, keep="copies")
    assert_same_rows(found, pose(as_frame(grid), family=family))
    assert len(found.cells(as_frame(monthly))) == 63
    assert len(found.cells(as_frame(monthly), ["rain"])) == 12 * 63
    assert len(pose(as_frame(monthly), response="rain").data.response) == 12 * 63


@draws
def test_copies_among_true_repeats_go_without_a_bias_towards_zeros(draw):
    table, options = measured("tweedie", draw, visits=2)
    joined = pd.concat([table, table[table["x"].isin(table["x"][: len(table) // 2 : 2])]])
    amounts = pose(joined, **options).data.response
    extra = [np.sum(test(amounts)) - np.sum(test(table["z"])) for test in (np.sign, np.logical_not)]
    copied = [np.sum(test(joined["z"][len(table) :])) for test in (np.sign, np.logical_not)]
    assert abs(extra[0]) < 0.1 * copied[0]
    assert abs(extra[1]) < 0.5 * copied[1]


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize(
    ("sites", "visits", "occupied", "detected"),
    [(1500, 4, 0.02, 0.7), (1000, 2, 0.1, 0.8), (3000, 3, 0.03, 0.5), (100, 60, 0.5, 0.97)],
)
def test_visits_that_find_a_species_at_few_sites_all_stay(
    family, sites, visits, occupied, detected
):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((sites, 2)), columns=["x", "y"])
    table = pd.concat([table.assign(z=rng.random(sites) < occupied)] * visits, ignore_index=True)
    found = rng.poisson(3, len(table)) if family == "poisson" else rng.random(len(table)) < detected
    table["z"] = table["z"] * found.astype(int)
    for each in (table, pd.concat([table, table])):
        kept = pose(each, family=family).data.response
        assert (len(kept), kept.sum()) == (len(table), table["z"].sum())
