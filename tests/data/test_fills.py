"""Numbers and words that may stand for no measurement, and measurements that only look so."""

import re

import numpy as np
import pandas as pd
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.families.mixture import Mixture
from bigspatial_jax.families.options import FamilyOptions
from bigspatial_jax.prediction import grids
from tests.data.posing import assert_same_rows, draws, field, pose, said

FIXED = {"fix": {"variance": 0.5, "range": 30.0}, "isotropic": True}
FIXED |= {"method": "map", "progress": False}


def temperatures(draw):
    frame = field(draw)[1]
    return frame.assign(z=((12, 285, -4)[draw] + 4 * frame["z"]).round(1))


@pytest.mark.parametrize("family", ["gaussian", "student-t"])
@pytest.mark.parametrize(
    ("draw", "codes"),
    [
        (0, [99.9] * 25 + [-8888] * 20),
        (0, [-99.9]),
        (0, [99.9]),
        (1, [999.9, -9999, -9999, 777, 777, 777]),
        (2, [-99.9] * 4 + [-99] * 3 + [55.5] * 9),
    ],
)
def test_likely_fills_stop_the_fit_and_the_advice_gives_the_clean_rows(draw, codes, family):
    clean = temperatures(draw)
    frame = clean.assign(z=np.r_[codes, clean["z"][len(codes) :]])
    with pytest.raises(bsj.InputError) as stop:
        pose(frame, family=family)
    missing, keep = re.findall(r"--\w+=(\S+)[;.](?: |$)", str(stop.value))
    assert {*map(float, missing.split(","))} == {*codes}
    expected = pose(clean[len(codes) :], family=family)
    assert_same_rows(pose(frame, missing=missing, family=family), expected)
    assert {*map(float, keep.split(","))} <= {*pose(frame, keep=keep, family=family).data.response}


def test_one_stop_names_the_fills_of_every_column_even_beside_limits():
    frame = temperatures(0).assign(height=np.random.default_rng(0).normal(20, 30, 150).round())
    frame.loc[3, "z"], frame.loc[5:6, "height"] = -99.9, 999
    frame["z"] = frame["z"].astype(str).mask(frame.index == 0, "<9")
    with pytest.raises(bsj.InputError, match=r"'z' is -99.9 in data row 4 .*'height' is 999 in"):
        pose(frame, covariates="height")
    frame.loc[5:6, "z"] = "NA"
    assert len(pose(frame, covariates="height", missing=-99.9).data.response) == 147


def test_a_fill_value_among_the_coordinates_is_refused():
    frame = temperatures(0)
    frame.loc[8, ["x", "y"]] = -9999
    with pytest.raises(bsj.InputError, match="'x' has a likely fill value in data row 9"):
        pose(frame)


def test_values_that_repeat_for_a_reason_are_not_refused():
    rng, frame = field(1)
    visits = pd.concat([frame[:60].assign(height=np.r_[rng.uniform(0, 300, 59), 1917])] * 6)
    visits["z"] += rng.normal(0, 0.3, 360)
    assert "fill" not in said(pose(visits, covariates="height"))
    levels = frame.assign(depth=rng.choice([0, 5, 10, 15, 20, 25, 30, 40, 50, 75, 100, 500], 400))
    assert len(pose(levels, covariates="depth").data.response) == 400
    cover = frame.assign(cover=np.r_[[100] * 40, rng.uniform(0, 30, 360).round(1)])
    assert len(pose(cover, covariates="cover").data.response) == 400
    tows = frame.assign(z=rng.poisson(3, 400), minutes=np.r_[[60] * 350, rng.integers(5, 20, 50)])
    assert len(pose(tows, family="poisson", exposure="minutes").data.response) == 400
    flocks = np.r_[[1000] * 4, [300] * 3, [200] * 5, [150] * 4, rng.poisson(12, 384)]
    assert len(pose(frame.assign(z=flocks), family="negative-binomial").data.response) == 400


@pytest.mark.parametrize(("draw", "level"), [(0, 2e22), (1, 3e19), (2, -4e30)])
def test_huge_measurements_are_kept_and_failed_zeros_among_them_are_named(draw, level):
    frame = field(draw)[1]
    frame["z"] = level * np.exp(frame["z"] / 5)
    frame.loc[2:6, "z"] = 0
    problem = pose(frame)
    np.testing.assert_array_equal(problem.data.response, frame["z"])
    assert "'z' is 0 in data rows 3, 4, 5, 6, 7 (5 in all)" in said(problem)
    frame.loc[0, "z"] = -3.4028235e38
    np.testing.assert_array_equal(
        pose(frame, missing=0).data.response, frame["z"].drop(range(2, 7))[1:]
    )


def test_amounts_that_span_many_orders_of_magnitude_are_all_kept():
    frame = field(1)[1]
    frame["z"] = 10 ** (17 + 2.5 * frame["z"])
    assert frame["z"].max() > 1e21
    assert len(pose(frame, transform="log").data.response) == len(frame)


@pytest.fixture(scope="module")
def sloped():
    rng, frame = field(0)
    frame = frame.assign(low=rng.uniform(-5, 40, 150), high=rng.uniform(0, 3000, 150))
    return bsj.fit(frame, "x,y", "z", covariates="low,high", **FIXED), frame


@pytest.mark.filterwarnings("ignore::bigspatial_jax.DataWarning")
@pytest.mark.parametrize(
    ("name", "values", "lacking"),
    [
        ("high", [999, 10, 11, 12, 13], []),
        ("low", [-9999, -9999, -9999, -9999, 5], [0, 1, 2, 3]),
        ("low", [-99.9, 5], [0]),
        ("low", [3e38, 9999, 5], [0, 1]),
        ("low", [999, 990, 5], []),
    ],
)
def test_a_new_tables_fills_are_judged_by_the_training_values(sloped, name, values, lacking):
    fitted, frame = sloped
    sites = frame[: len(values)].assign(**{name: values})
    kept = fitted.problem.without_codes(sites)
    assert sorted({*sites.index} - {*kept.index}) == lacking
    assert list(grids.with_data(fitted.problem, sites).index) == list(kept.index)


@draws
@pytest.mark.parametrize(
    ("word", "family"), [("-", "poisson"), ("none", "tweedie"), ("None", None)]
)
def test_a_dash_among_counts_is_asked_about(draw, word, family):
    rng, frame = field(draw)
    frame["z"] = rng.poisson((1, 2, 0.7)[draw] * np.exp(frame["z"] - frame["z"].mean()))
    written = frame.assign(z=frame["z"].astype(str).replace("0", word))
    with pytest.raises(bsj.InputError, match=r"'z' may mean zero .*--none-means zero"):
        pose(written, family=family)
    assert_same_rows(pose(written, family=family, none_means="zero"), pose(frame, family=family))
    seen = frame[frame["z"] > 0]
    assert_same_rows(pose(written, family=family, none_means="missing"), pose(seen, family=family))


@draws
def test_a_dash_is_missing_where_zero_is_no_likelier_than_any_other_value(draw):
    frame = temperatures(draw).eval("z = z + 5")
    written = frame.assign(z=frame["z"].astype(str).mask(frame.index < 4, "-"))
    assert_same_rows(pose(written), pose(frame[4:]))


@draws
@pytest.mark.parametrize("family", ["poisson", "negative-binomial", "tweedie", "hurdle-gamma"])
def test_rows_with_no_exposure_are_dropped_and_counted(draw, family):
    rng, frame = field(draw)
    frame["people"] = rng.integers(1, (50, 5000, 10)[draw], len(frame)) * (frame.index % 15 > 0)
    frame["z"] = rng.poisson(frame["people"] * np.exp(frame["z"]) * 3 / frame["people"].max())
    options, peopled = {"family": family, "exposure": "people"}, frame["people"] > 0
    problem = pose(frame, **options)
    assert_same_rows(problem, pose(frame[peopled], **options))
    assert f"Dropped {np.sum(~peopled)} rows where the exposure 'people' is 0" in said(problem)
    frame.loc[15, "z"] = 2
    with pytest.raises(bsj.InputError, match="is not 0 where 'people' is in data row 16"):
        pose(frame, **options)


@pytest.mark.parametrize(
    "name", ["poisson", "negative-binomial", "tweedie", "hurdle-gamma", "hurdle-lognormal"]
)
def test_the_prediction_for_no_exposure_is_zero(name):
    family = FamilyOptions(name).likelihood().member(1)
    family = family.at({key: np.full((1, 1), value) for key, value in family.starts().items()})
    predictor = Mixture(np.ones((1, 2)), np.ones((1, 2)))
    ((_, law),) = family.distributions(predictor, np.array([0.0, 3.0]), latent=False)
    for found in (law.mean(), law.sd(), law.quantile(0.975), law.exceedance(0.5)):
        assert found[0] == 0 < found[1]


def test_a_row_without_a_response_may_hold_remarks():
    rng, frame = field(0)
    frame = frame.assign(z=rng.poisson(3, 150), hours=rng.uniform(1, 2, 150), y=frame["y"] / 2)
    remarks = pd.DataFrame(
        {"x": ["Source: the council", 3], "y": ["", 4], "hours": ["", "net lost"]}
    )
    options = {"family": "poisson", "exposure": "hours", "lonlat": True}
    assert_same_rows(pose(pd.concat([frame, remarks]), **options), pose(frame, **options))


@pytest.mark.filterwarnings("ignore::bigspatial_jax.DataWarning")
def test_a_test_tables_fills_are_not_scored(sloped):
    fitted, frame = sloped
    test = frame[:8].copy()
    test.loc[:1, "low"], test.loc[2, "z"] = -99.9, 99.9
    assert fitted.score(test) == pytest.approx(fitted.score(test[3:]))


@pytest.mark.parametrize(
    ("others", "level", "code"),
    [(np.arange(1990, 2002), 2020, 5000), (np.geomspace(10, 300, 19).round(1), 1884.9, 2000)],
)
def test_a_late_year_or_a_capitals_value_is_no_fill(others, level, code):
    rng, frame = field(1)
    rest = rng.choice(others, 280)
    problem = pose(frame.assign(w=np.r_[[level] * 120, rest]), covariates="w")
    assert len(problem.data.response) == 400
    with pytest.raises(bsj.InputError, match="Fill values look like that"):
        pose(frame.assign(w=np.r_[[code] * 120, rest]), covariates="w")
