"""What the models beyond one Gaussian response refuse, how they read time, and their runs."""

import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bigspatial_jax as bsj
from bigspatial_jax.cli.main import main
from bigspatial_jax.fitting import sampling
from bigspatial_jax.io import codec
from bigspatial_jax.io.clock import Clock
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior.problem import Problem


def test_the_manual_shows_just_what_is_offered():
    script = runpy.run_path(str(Path(__file__).parents[2] / "scripts/combinations.py"))
    page = script["PAGE"].read_text(encoding="utf-8")
    assert script["written"](page.replace("| yes |", "| no |")) == page
    choices = script["SPATIAL"] | script["SETTINGS"] | script["FORMS"]
    refused = [form | each for form in script["FORMS"].values() for each in choices.values()]
    refused = [keywords for keywords in refused if not script["offered"](keywords)]
    assert len(refused) == page.partition("## One Gaussian")[0].count(" no ") + 1
    for keywords in refused:
        with pytest.raises(bsj.InputError, match=r"Not offered: .* needs? .* The nearest is "):
            Options("x,y", "z", **keywords)


@pytest.fixture(scope="module")
def table(frame):
    rng = np.random.default_rng(1)
    steps = rng.integers(0, 6, len(frame))
    other = (frame["z"] + 0.3 * rng.standard_normal(len(frame))).mask(frame.index < 20)
    return frame.assign(w=other, t=[f"2020-0{1 + step}-01" for step in steps], n=frame["z"].round())


@pytest.mark.parametrize(
    ("response", "options", "message"),
    [
        ("z", {"trials": "n"}, "trials needs family binomial"),
        ("z", {"noise": "full"}, "noise needs several responses"),
        ("z,w", {"noise": "full", "approx": "mpp"}, "nearest is approx fsa"),
        ("z,", {}, "names one column"),
        ("z,z", {}, "listed twice"),
        ("z,ww", {}, "Did you mean 'w'"),
        ("z,w", {"covariates": "w"}, "'w' cannot also be among the covariates"),
        ("z,w", {"fix": {"correlation": 1.5}}, "positive definite 2 × 2"),
        ("z,w", {"priors": {"correlation": "Uniform(0, 1)"}}, "of a matrix like LKJ"),
        ("z,w", {"priors": {"correlation": "LKJ(3, 1)"}}, "has shape"),
        ("z,w", {"fix": {"range_1": 1}}, "share one anisotropy"),
        ("z", {"time": "x"}, "leave it out of coords"),
        ("z", {"time": "soil"}, "is not a date in data row 1"),
        ("z", {"time": "elevation", "time_model": "dynamic"}, "between two steps"),
        (
            "z",
            {"time": "t", "time_model": "dynamic", "fix": {"persistence": 1}},
            "between -1 and 1",
        ),
        (
            "z",
            {"time": "t", "time_model": "gneiting", "fix": {"interaction": 2}},
            "between 0 and 1",
        ),
    ],
)
def test_bad_settings_are_named(table, response, options, message):
    with pytest.raises(bsj.InputError, match=message):
        bsj.fit(table, "x,y", response, **options)


def test_a_column_with_a_comma_in_its_name_is_one_response(frame):
    problem = Problem.pose(frame.rename(columns={"z": "z, ppm"}), Options("x,y", "z, ppm"))
    assert problem.trend.names == ("intercept",)


@pytest.mark.parametrize(
    ("times", "steps"),
    [
        (["2020-01-31", "2020-02-29", "2020-05-31"], [0, 1, 4]),
        (["2020/01/01", "2020/01/15", "2020/01/08"], [0, 2, 1]),
        (["2019-07-01", "2020-07-01", "2021-07-01"], [0, 1, 2]),
        (["2020-01-01T00:00Z", "2020-01-01T07:00+01:00", "2020-01-01 18:00"], [0, 1, 3]),
        (pd.period_range("2020-01", periods=3, freq="M"), [0, 1, 2]),
        (pd.date_range("2020-01-01", periods=900, freq="10min"), range(900)),
        (np.round(2000 + np.arange(300) / 12, 3), range(300)),
        (["10", "30", "20"], [0, 2, 1]),
        (pd.date_range("2020-01-01", periods=12, freq="MS", tz="Europe/London"), range(12)),
    ],
)
def test_times_become_steps(times, steps):
    frame = pd.DataFrame({"t": times})
    np.testing.assert_array_equal(Clock.learn(frame, "t", discrete=True)(frame), steps)


def test_ambiguous_dates_and_a_change_of_kind_are_refused():
    with pytest.raises(bsj.InputError, match="year first"):
        Clock.learn(pd.DataFrame({"t": ["03/04/2020", "05/04/2020"]}), "t", False)
    numbers, dates = (pd.DataFrame({"t": t}) for t in ([2020, 2021], ["2020-01-01", "2021-01-01"]))
    with pytest.raises(bsj.InputError, match="were numbers"):
        Clock.learn(numbers, "t", False)(dates)
    with pytest.raises(bsj.InputError, match="is not a date"):
        Clock.learn(dates, "t", False)(numbers)


def test_your_own_covariance_gets_priors_in_time(table):
    own = bsj.Separable(bsj.Matern(), bsj.Matern()) + bsj.Gneiting()
    options = Options("x,y", "z", time="t", covariance=own)
    priors = Problem.pose(table.assign(x=1e6 * table["x"]), options).space.priors
    for name in ("left.time.range", "right.time_range"):
        assert np.exp(priors[name].loc) == pytest.approx(15.2)
    assert priors["right.interaction"].support.upper_bound == 1


def test_copies_are_dropped_under_full_noise(table):
    with pytest.warns(bsj.DataWarning, match="Dropped 120 rows"):
        Problem.pose(pd.concat([table, table]), Options("x,y", "z,w", noise="full"))


def test_each_response_has_a_range_along_each_of_three_axes(table):
    model = Problem.pose(
        table.eval("elevation = elevation / 200"), Options("x,y,elevation", "z,w")
    ).covariance
    draws = {"range": np.tile([1.0, 2.0], (4, 9, 1)), "log_stretch": np.zeros((4, 9, 5))}
    found = model.report(draws | {"correlation": np.tile(np.eye(2), (4, 9, 1, 1))})["axis_range"]
    np.testing.assert_allclose(found[3, 8], [[1, 1, 1], [2, 2, 2]])
    assert model.labels("axis_range") == (("z", "w"), ("x", "y", "elevation"))


def test_a_rare_response_is_not_crowded_out():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((3000, 4)), columns=["x", "y", "a", "b"])
    problem = Problem.pose(frame.assign(a=frame["a"][:40]), Options("x,y", "a,b"))
    plan, rare = problem.prepare(), np.r_[problem.data.rows.response_of == 0, False]
    points, (blocks, neighbors) = problem.data.rows.positions, plan.layout
    for number in (1, 30, len(blocks) - 2):
        earlier, own = blocks[:number].ravel(), neighbors[number][neighbors[number] >= 0]
        assert len({*own} & {*earlier}) == len(own) == min(64, len(earlier))
        earlier = earlier[rare[earlier]]
        apart = np.linalg.norm(points[earlier, None] - points[blocks[number]], axis=2).min(axis=1)
        assert np.sum(rare[own]) >= min(16, len(earlier))
        assert {*earlier[np.argsort(apart)[:8]]} <= {*own}
    kinds = problem.data.rows.response_of
    (batch,) = plan.kriging(problem.data.rows.sites[:5], kinds=kinds).batches()
    assert rare[batch.sets].sum(axis=1).min() >= 24


def test_matrix_priors_are_saved_and_have_their_densities(table):
    priors = {"cross_covariance": "InverseWishart(4, [[2, 0], [0, 1]])"}
    priors |= {"noise_correlation": "LKJ(2, 3)"}
    space = Problem.pose(table, Options("x,y", "z,w", noise="full", priors=priors)).space
    arrays, matrix = {}, np.array([[1.0, 0.4], [0.4, 1.0]])
    restored = codec.decode(json.loads(json.dumps(codec.encode(space, arrays))), arrays).priors
    expected = stats.invwishart(4, np.diag([2, 1])).logpdf(matrix)
    assert float(restored["cross_covariance"].log_prob(matrix)) == pytest.approx(expected)
    expected = stats.beta(3, 3, -1, 2).logpdf(0.4)
    assert float(restored["noise_correlation"].log_prob(matrix)) == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::bigspatial_jax.base.errors.ConvergenceWarning")
@pytest.mark.parametrize(
    ("words", "parameter", "added"),
    [
        ("--response z,w --fix range=0.3 --fix nugget=0.1", "correlation[z,w]", "w_draw_2"),
        (
            "--response z --time t --time-model dynamic --knots 9 --fix range=0.3",
            "persistence",
            "draw_2",
        ),
    ],
)
@pytest.mark.slow
def test_the_commands_after_an_interruption(
    table, tmp_path, monkeypatch, capsys, words, parameter, added
):
    monkeypatch.chdir(tmp_path)
    table[:60].to_csv("data.csv", index=False)
    with monkeypatch.context() as patch:
        patch.setattr(sampling, "_conclude", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        words += " --isotropic --sampler hmc --chains 2 --draws 25 --covariates elevation --quiet"
        assert main(f"fit data.csv --coords x,y --out run {words}".split()) == 130
    assert main(["resume", "run", "--quiet"]) == 0
    capsys.readouterr()
    assert main(["summary", "run", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["parameters"][parameter]["sd"] > 0
    few = ["data.csv", "--parameter-draws", "2"]
    assert main(["score", "run", *few, "--response", "z", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["rmse"] < table["z"].std() * 0.8
    assert main(["predict", "run", *few, "--draws", "2", "--out", "found.csv"]) == 0
    found = pd.read_csv("found.csv")
    assert np.corrcoef(found[added], found["z"])[0, 1] > 0.4
