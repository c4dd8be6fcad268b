"""Many levels at many sites take little memory, and change no prediction."""

import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.data import packed
from bigspatial_jax.prediction.predictor import Choice

SAVED = Path(__file__).parents[1] / "workflow"

pytestmark = pytest.mark.filterwarnings("ignore::bigspatial_jax.base.errors.DataWarning")


def saved(run):
    return bsj.load(SAVED / run), pd.read_csv(SAVED / run / "predicted.csv").loc[:, :"k"]


@pytest.mark.parametrize("run", ["format4/survey", "format3/responses", "format4/combined"])
def test_packed_covariates_equal_the_dense_ones(run, monkeypatch):
    fitted, sites = saved(run)
    design, sites = fitted.problem.design, sites.assign(boat=np.arange(len(sites)) + 3)
    monkeypatch.setattr(packed, "MOST_DENSE_ENTRIES", 1)
    first = packed.new_rows(design, sites, with_noise=False, response=0, sample=1)
    for response in range(first.responses):
        dense = design.rows(sites, with_noise=False, response=response, sample=1)
        direct = packed.new_rows(design, sites, with_noise=False, response=response, sample=1)
        for rows in (direct, packed.shifted(first, response)):
            assert isinstance(rows.covariates, packed.PackedMatrix)
            np.testing.assert_array_equal(rows.covariates[:], dense.covariates)
            np.testing.assert_array_equal(rows.covariates[:, 1], dense.covariates[:, 1])
            np.testing.assert_array_equal(rows.sites, dense.sites)


@pytest.mark.parametrize("run", ["format4/survey", "format3/dynamic"])
def test_predictions_draws_and_totals_are_the_same_from_packed_pieces(run, monkeypatch):
    fitted, sites = saved(run)

    def results():
        unnamed = sites.drop(columns="boat", errors="ignore")
        total = fitted.aggregate(unnamed, total=True, weights=1.0, draws=50)
        return fitted.predict(sites)[["mean", "sd"]], fitted.sample(sites, 50), total["mean"]

    dense = results()
    monkeypatch.setattr(packed, "MOST_DENSE_ENTRIES", 2 * len(fitted.problem.trend.mean))
    for found, expected in zip(results(), dense, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.slow
def test_a_group_of_500_levels_takes_no_dense_table_at_many_cells():
    rng = np.random.default_rng(0)

    def table(n):
        return pd.DataFrame({"x": rng.random(n), "y": rng.random(n), "g": np.arange(n) % 500})

    train, cells = table(1500).assign(z=rng.normal(size=1500)), table(300_000)
    fix = {"variance": 1.0, "range": 0.1, "nugget": 0.1, "sd_g": 0.5}
    fitted = bsj.fit(train, "x,y", "z", groups="g", isotropic=True, fix=fix, progress=False)
    assert not fitted.problem.design.coded
    tracemalloc.start()
    try:
        found = fitted.predict(cells)
        rows = fitted.predictor.rows(cells, True)
        list(fitted.predictor.maps(rows, True, Choice(None), 2, 0, None, expected=True))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.6 * 8 * 500 * len(cells)
    pd.testing.assert_frame_equal(found[:50], fitted.predict(cells[:50]))
