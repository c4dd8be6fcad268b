"""Times that are written as digits alone, or as labels."""

import numpy as np
import pandas as pd
import pytest

import bigspatial_jax as bsj
from tests.data.posing import assert_same_rows, field, pose


def timed(times, draw=0):
    frame = field(draw)[1]
    return frame.assign(t=np.resize(np.asarray(times), len(frame)))


@pytest.mark.parametrize("model", ["ar1", "separable", "dynamic"])
@pytest.mark.parametrize(
    ("start", "step", "spelling", "kind"),
    [
        ("2019-07", "MS", "%Y%m", int),
        ("1998-10", "QS-OCT", "%Y%m", float),
        ("2020-12-25", "D", "%Y%m%d", str),
        ("2020-12-27", "D", "%Y%j", int),
        ("2020-02-29", "6h", "%Y%m%d%H", int),
    ],
)
def test_dates_in_digits_pose_the_problem_of_the_dates(start, step, spelling, kind, model):
    dates = pd.date_range(start, periods=13, freq=step)
    digits = [kind(each) for each in dates.strftime(spelling)]
    found = pose(timed(digits[:-1]), time="t", time_model=model)
    expected = pose(timed(dates[:-1].astype(str)), time="t", time_model=model)
    assert_same_rows(found, expected)
    later = found.design.clock(pd.DataFrame({"t": digits}))
    np.testing.assert_array_equal(later, expected.design.clock(pd.DataFrame({"t": dates})))


@pytest.mark.parametrize(
    "times", [range(2001, 2013), range(200_000, 200_400, 40), range(43_800, 43_810), [1.6e9, 1.7e9]]
)
def test_other_numbers_stay_numbers(times):
    np.testing.assert_array_equal(pose(timed(times), time="t").data.times(), times)


@pytest.mark.parametrize("times", [[201951, 201952, 202001, 202002], [20193, 20194, 20201]])
def test_weeks_and_quarters_that_would_leap_at_new_year_are_refused(times):
    with pytest.raises(bsj.InputError, match="week or quarter"):
        pose(timed(times), time="t", time_model="ar1")


@pytest.mark.parametrize(
    ("draw", "labels"),
    [
        (0, ["2009-2010", "2010-2011", "2011-2012"]),
        (1, ["2009-10", "2010-11", "2011-12", "2012-13"]),
        (2, ["dry", "wet"]),
        (0, ["2019/20", "2020/21"]),
    ],
)
def test_each_label_has_a_field(draw, labels):
    found = pose(timed(labels, draw), time="t", time_model="independent")
    assert_same_rows(
        found, pose(timed(range(len(labels)), draw), time="t", time_model="independent")
    )
    assert found.design.clock.labels(found.data.times()) == labels
    with pytest.raises(bsj.InputError, match="time_model independent"):
        pose(timed(labels, draw), time="t")


def test_a_mistyped_date_is_not_taken_for_a_label():
    with pytest.raises(bsj.InputError, match="is not a date in data row 2"):
        pose(timed(["2020-01-05", "2020-31-06", "2020-02-07"]), time="t", time_model="independent")


def test_a_saved_fit_predicts_at_its_labels_and_knows_nothing_of_a_new_one(tmp_path):
    frame = timed(["dry", "wet"])
    fixed = {"variance": 0.5, "range": 30.0, "nugget": 0.01}
    options = {"time": "t", "time_model": "independent", "fix": fixed, "isotropic": True}
    bsj.fit(frame, "x,y", "z", method="map", progress=False, out=tmp_path / "run", **options)
    with pytest.warns(bsj.DataWarning, match="did not see, such as 'cold'"):
        found = bsj.load(tmp_path / "run").predict(frame[:2].assign(t=["dry", "cold"]), latent=True)
    assert found["sd"][0] < 0.1 < 0.5**0.5 <= found["sd"][1]


@pytest.mark.parametrize("days", [[18262, 18993, 19723], range(18262, 18320, 10)])
def test_days_since_1970_are_no_quarters(days):
    np.testing.assert_array_equal(pose(timed(days), time="t").data.times(), days)
