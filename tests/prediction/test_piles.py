"""A raster that was clipped to one value beyond the training range."""

import numpy as np
import pandas as pd
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Problem
from bigspatial_jax.prediction import grids


def table(n, scale, seed, low=0.2):
    unit = np.random.default_rng(seed).random((n, 4))
    frame = pd.DataFrame(unit, columns=["x", "y", "depth", "z"])
    return frame.assign(depth=scale * (low + (1 - low) * frame["depth"]))


@pytest.mark.parametrize("term", ["covariates", "splines"])
@pytest.mark.parametrize(
    ("cells", "scale", "share", "pile"),
    [(400, 450, 0.2, 0), (60, 0.01, 0.1, 0), (20_000, 6e3, 0.01, 0), (900, 30, 0.7, 35.1)],
)
def test_a_pile_is_named_and_may_be_left_out_or_kept(cells, scale, share, pile, term):
    problem = Problem.pose(table(80, scale, 0), Options("x,y", "z", **{term: "depth"}))
    sites, count = table(cells, scale, 1, low=0.1), round(share * cells)
    assert len(grids.with_data(problem, sites)) == cells
    sites.loc[: count - 1, "depth"] = pile
    message = f"'depth' is exactly {pile} in {count:,} of .* --missing {pile}; .* --missing none"
    with pytest.raises(bsj.InputError, match=message):
        grids.with_data(problem, sites)
    assert len(grids.with_data(problem, sites, "none")) == cells
    with pytest.warns(bsj.DataWarning, match=f"{count:,} sites have no data"):
        assert grids.with_data(problem, sites, str(pile)).index[0] == count


def test_a_scenario_whole_numbers_and_a_station_with_many_visits_are_no_piles():
    problem = Problem.pose(table(80, 100, 0), Options("x,y", "z", covariates="depth"))
    sites = table(3000, 100, 1, low=0)
    visits = pd.concat([sites[:50], *[sites[:1].assign(depth=3.0)] * 200])
    for each in (sites.assign(depth=120.0), sites.round({"depth": 0}), visits):
        assert len(grids.with_data(problem, each)) == len(each)


def test_every_prediction_takes_the_code(frame, fitted):
    sites = frame.assign(elevation=frame["elevation"].mask(frame.index < 30, 0.0))
    with pytest.raises(bsj.InputError, match="--missing 0;"):
        fitted.aggregate(sites, total=True, weights=1)
    found = fitted.predict_all(sites, draws=2, missing=0)
    assert found[["mean", "draw_1"]].isna().sum().tolist() == [30, 30]
    assert fitted.aggregate(sites, draws=20, missing=[0])["sites"].item() == 90
