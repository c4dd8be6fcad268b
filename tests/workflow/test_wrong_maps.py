"""Tables that could give a wrong map in silence. Each further draw has another size and scale."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import approx_fprime
from scipy.stats import multivariate_normal

import bigspatial_jax as bsj
from bigspatial_jax.data import fills
from bigspatial_jax.models.stationary import smoothness
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Problem
from tests import reference
from tests.support import gaussian_field

SLOW = [pytest.param(draw, marks=pytest.mark.slow) for draw in range(1, 6)]
draws = pytest.mark.parametrize("draw", [0, *SLOW])
all_draws = pytest.mark.parametrize("draw", range(6))
SIZES, SIDES = (200, 120, 350, 600, 900, 450), (100.0, 1.0, 5e3, 40.0, 3e5, 700.0)


def field(draw, n=None, **shape):
    rng = np.random.default_rng(draw)
    sites = rng.random((n or SIZES[draw], 2))
    z = gaussian_field(rng, sites, **shape)
    return rng, pd.DataFrame(np.c_[sites * SIDES[draw], z], columns=["x", "y", "z"])


def heard(function, *given, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = function(*given, **keywords)
    return found, " | ".join(str(w.message) for w in caught if w.category is bsj.DataWarning)


def fit(frame, coords="x,y", **options):
    return heard(bsj.fit, frame, coords, "z", progress=False, **{"method": "map"} | options)


def pose(frame, coords="x,y", **options):
    return heard(Problem.pose, frame, Options(coords, "z", **options))


def rmse(predicted, seen):
    return np.sqrt(np.mean((np.asarray(predicted) - np.asarray(seen)) ** 2))


def boreholes(draw, dimension):
    """Training and test holes, and the error of exact kriging."""
    rng = np.random.default_rng(draw)
    holes, deep = (30, 25, 40, 50, 36, 60)[draw], (10, 30, 12, 20, 25, 8)[draw]
    across, down = (3e3, 400.0, 2e4, 300.0, 1e4, 1e3)[draw], (1.5, 3.0, 0.2, 4.0, 0.1, 20.0)[draw]
    places = np.repeat(rng.random((holes + 10, dimension - 1)) * 3 * across, deep, axis=0)
    depth = (np.tile(np.arange(deep), holes + 10) + rng.uniform(0, 0.3, len(places))) * down / 1.5
    scaled = np.c_[places / across, depth / down]
    z, cut = gaussian_field(rng, scaled, range_=1.0, nugget=0.05), holes * deep
    matrix = reference.matern(scaled, scaled[:cut], 1.0, 1.0, 0.5)
    best = matrix[cut:] @ np.linalg.solve(matrix[:cut] + 0.05 * np.eye(cut), z[:cut])
    frame = pd.DataFrame(
        np.c_[places, depth, z + 9], columns=[*"xy"[: dimension - 1], "depth", "z"]
    )
    return frame[:cut], frame[cut:], rmse(best, z[cut:]), (across, down)


@draws
@pytest.mark.parametrize("form", ["section", "volume", "degrees"])
def test_boreholes_are_predicted_nearly_as_well_as_by_exact_kriging(draw, form):
    train, test, best, (across, down) = boreholes(draw, 2 if form == "section" else 3)
    options = {"method": ("map", "laplace", "mcmc")[draw % 3], "lonlat": form == "degrees"}
    if form == "degrees":
        train, test = (
            f.assign(x=8 + f.x / 111_195 * 2, y=60 + f.y / 111_195) for f in (train, test)
        )
    fitted, said = fit(train, list(train)[:-1], **options)
    assert rmse(fitted.predict(test)["mean"], test["z"]) < 1.1 * best
    names = (
        ["range", "vertical_range"] if form == "degrees" else ["axis_range[x]", "axis_range[depth]"]
    )
    ratios = fitted.summary()["mean"][names] / [across / (1000 if form == "degrees" else 1), down]
    assert np.all(np.abs(np.log(ratios)) < 1.2)
    assert (said, fitted.warnings) == ("", [])
    if form == "degrees":
        with pytest.raises(bsj.InputError, match="a resolution for each of x, y, depth"):
            fitted.grid(0.01)
        sides = np.ptp(train.to_numpy()[:, :3], axis=0) / [4, 3, 5]
        raster = fitted.raster(grid := fitted.grid(sides))
        np.testing.assert_allclose([np.diff(raster[n])[0] for n in ("x", "y", "depth")], sides)
        np.testing.assert_allclose(raster["mean"].to_numpy().ravel(), fitted.predict(grid)["mean"])


def test_unlike_axes_report_the_ellipse_that_the_covariance_has():
    model = pose(boreholes(0, 2)[0], "x,depth")[0].covariance
    values = {"variance": 1.0, "range": np.array(40.0), "log_stretch": np.array([0.3, -0.4])}
    shown = model.report({name: np.asarray(value)[None, None] for name, value in values.items()})
    covariance, kernel = model.build(values), np.asarray(model.kernel(values, 2))
    for step in np.diag(shown["axis_range"][0, 0]):
        assert covariance(np.zeros(2), step) == pytest.approx(np.exp(-1))
        assert step @ np.linalg.solve(kernel, step) == pytest.approx(1)
    assert shown["anisotropy"] == pytest.approx(np.linalg.cond(kernel) ** 0.5)


@draws
def test_a_smooth_field_is_fitted_as_one(draw):
    n, nu = (250, 400, 1500, 800, 2500, 600)[draw], (2.5, 1.5, 2.5, 4.0, 2.0, 2.5)[draw]
    frame = field(draw, n + 600, range_=0.2, smoothness=nu, nugget=1e-5)[1]
    train, test = frame[:n], frame[n:]
    fitted, said = fit(train)
    assert "smoothness estimated (chosen by held-out rows)" in fitted.describe()
    rough, complaint = fit(train, smoothness=0.5)
    assert "chosen" not in rough.describe()
    assert fitted.score(test)["rmse"] < 0.9 * rough.score(test)["rmse"]
    assert 0.92 <= fitted.score(test)["coverage"] <= 0.98
    assert said == ""
    assert "--smoothness estimate" in complaint


@all_draws
def test_a_field_stays_rough_if_it_is_or_if_only_its_fine_detail_is_smooth(draw):
    assert pose(field(draw, 900)[1])[0].covariance.smoothness == 0.5
    detail = field(draw, 900, range_=0.04, smoothness=2.5, nugget=1e-4)[1]
    assert pose(detail)[0].covariance.smoothness is None
    assert pose(detail, model="varying")[0].covariance.within.smoothness == 0.5


@pytest.mark.parametrize(("rough", "nu"), [(True, 0.5), (False, 1.5)])
def test_the_choices_scores_and_gradient_are_those_of_dense_kriging(rough, nu):
    rng, theta = np.random.default_rng(0), np.array([0.3, -2.0, 0.5, 0.2, -0.4, 0.1])
    sets = smoothness._Sets(rng.random((3, 6, 2)), rng.normal(size=(3, 6)), rng.random((3, 6)))
    stretch = np.exp(0.5) * np.array([[np.exp(0.2), -0.4], [0, np.exp(0.1)]])
    scores, slope = smoothness._log_scores(theta, rough, sets, weights := rng.random(3))
    for score, sites, values, known in zip(scores, *sets, strict=True):
        matrix = reference.matern(*[sites @ stretch.T] * 2, np.exp(0.3), (2 * nu) ** 0.5, nu)
        matrix += np.diag(known + np.exp(-2))
        whole, given = (multivariate_normal(cov=matrix[:k, :k]).logpdf(values[:k]) for k in (6, 5))
        assert score == pytest.approx(whole - given + np.log(2 * np.pi) / 2)
    expected = approx_fprime(theta, lambda t: weights @ smoothness._log_scores(t, rough, sets)[0])
    np.testing.assert_allclose(slope, expected, atol=1e-5)


@all_draws
def test_copies_with_rounded_coordinates_are_dropped_and_counted(draw):
    frame, count = field(draw, nugget=0.75)[1].round({"z": 3}), (60, 5, 350, 20, 300, 100)[draw]
    decimals = (1, 3, -1, 2, -2, 0)[draw]
    copies = frame[:count].round({"x": decimals, "y": decimals})
    problem, said = pose(pd.concat([copies, frame] if draw % 2 else [frame, copies]))
    assert f"Dropped {count} rows that are copies" in said
    np.testing.assert_array_equal(problem.data.rows.sites, frame[["x", "y"]])


def test_equal_neighbours_and_true_repeats_are_no_copies():
    rng, frame = field(0, 900, smoothness=2.5, nugget=1e-4)
    assert pose(frame.round({"x": 1, "y": 1, "z": 1}).drop_duplicates(["x", "y"]))[1] == ""
    again = frame[:300].round({"x": 1, "y": 1}).assign(z=lambda f: f.z + rng.normal(0, 0.01, 300))
    assert pose(pd.concat([frame, again]).round({"z": 2}))[1] == ""


@all_draws
def test_equal_samples_down_a_hole_and_field_duplicates_are_no_copies(draw):
    rng = np.random.default_rng(draw)
    holes = np.repeat(rng.uniform(0, 5000, (30, 2)).round(-(draw % 2)), 12, axis=0)
    z = np.repeat(rng.normal(6, 0.7, 30), 12) + rng.normal(0, 0.08, (30, 12)).cumsum(axis=1).ravel()
    frame = pd.DataFrame(holes, columns=["x", "y"]).assign(z=z.round(draw // 3))
    frame["depth"] = (np.tile(np.arange(12), 30) * (0.1, 1, 0.5)[draw % 3]).round(1)
    assert "copies" not in pose(frame, "x,y,depth")[1]
    once = field(draw, 100, variance=2.0, nugget=1e-6)[1]
    twice = pd.concat([once, once.assign(x=once.x + 1e-4 * SIDES[draw])])
    assert "copies" not in pose(twice.assign(z=(twice.z + rng.normal(0, 0.3, 200)).round()))[1]


def test_codes_are_named_among_few_values_and_hide_no_other_fault():
    frame = field(0)[1].assign(z=lambda f: (12 + f.z).round())
    frame.loc[:19, "z"], frame.loc[20, "z"] = 99, 110
    said = pose(frame, missing="none")[1]
    assert "is 99 in data row 1 (20 in all)" in said
    assert "is 110 in data row 21, far out of line" in said


def test_a_declared_code_in_a_covariate_is_missing_unless_it_is_an_ordinary_value(frame):
    spoilt = frame.assign(elevation=np.r_[499, 499, 300, frame["elevation"][3:]])
    problem, said = pose(spoilt, covariates="elevation", missing=[499, 300])
    np.testing.assert_array_equal(problem.data.response, frame["z"][2:])
    assert "300 in data row 3 (1 in all), which is like its other values" in said


@all_draws
def test_every_fill_code_is_named_and_can_be_declared(draw):
    codes = [(99.9, -8888), (-99, 999), (-9999, 77), (-50, -777), (1e20, 88.8), (-999.9, 500)][draw]
    clean = field(draw)[1].assign(z=lambda f: (12 + 3 * f.z).round(1))
    frame = clean.assign(z=np.r_[[codes[0]] * 9, [codes[1]] * 5, clean.z[14:]].astype("float32"))
    with pytest.raises(bsj.InputError, match="Fill values") as stop:
        pose(frame)
    assert all(f"{code:g} in data row" in str(stop.value) for code in codes)
    declared = pose(frame, missing=",".join(map(str, codes)))[0]
    np.testing.assert_allclose(declared.data.response, clean.z[14:], rtol=1e-6)
    assert len(pose(frame, missing="none")[0].data.response) == len(frame)


def test_an_unmistakable_code_is_missing_in_a_covariate_a_test_and_new_sites(frame, fitted):
    spoilt = frame.assign(elevation=frame["elevation"].mask(frame.index < 3, -9999.0))
    problem, said = pose(spoilt, covariates="elevation")
    assert "-9999 in data row 1 (3 in all), a fill value, which is read as missing" in said
    np.testing.assert_array_equal(problem.data.response, frame["z"][3:])
    predicted, said = heard(fitted.predict, spoilt)
    assert "3 sites have no data" in said
    np.testing.assert_allclose(
        predicted["mean"], fitted.predict(frame)["mean"].mask(frame.index < 3)
    )
    test = frame.assign(z=frame["z"].mask(frame.index < 3, -9999.0))
    assert heard(fitted.score, test)[0] == pytest.approx(fitted.score(frame[3:]))


def test_zero_and_a_detection_limit_are_no_fill_values():
    rest = np.random.default_rng(0).normal(50, 2, 200).round(1)
    found = {v: fills.standing_apart(np.r_[rest, [v] * 20]) for v in (0, 0.5, rest.max(), -1, 99)}
    assert found == {0: [], 0.5: [], rest.max(): [], -1: [-1], 99: [99]}


@pytest.mark.parametrize(
    ("value", "times", "code"), [(7, 3, False), (12, 4, False), (9, 30, True), (88, 3, True)]
)
def test_a_count_that_repeats_by_chance_is_no_fill_value(value, times, code):
    counts = np.repeat([0.0, 1, 2, 3, 4, value], [250, 30, 9, 4, 2, times])
    assert fills.standing_apart(counts) == [value] * code


@draws
def test_a_lost_decimal_point_is_named_and_not_blamed_on_skew(draw):
    frame = field(draw, variance=9.0, nugget=1.0)[1].assign(z=lambda f: (15 + f.z).round(1))
    assert pose(frame)[1] == ""
    frame.loc[7 * draw, "z"] *= 10
    said = fit(frame)[1]
    assert f"in data row {7 * draw + 1}, far out of line" in said
    assert "transform" not in said


@all_draws
def test_a_row_can_be_absurd_within_the_datas_range_and_a_skewed_amount_is_not(draw):
    frame = field(draw, nugget=0.2)[1]
    said = pose(frame.assign(z=np.exp(1.5 * frame.z)))[1]
    assert "skewed" in said
    assert "out of line" not in said
    frame["z"] += 10 + 120 * frame.x / SIDES[draw]
    frame.loc[row := frame.z.idxmin(), "z"] *= 10
    assert f"in data row {row + 1}, far out of line" in pose(frame, covariates="x")[1]


def test_labels_that_differ_in_unicode_form_are_one(frame):
    spellings = ["pré", "pre\u0301", "ＡＢ", "AB", "m2", "m²", "AB."]
    problem, said = pose(frame.assign(use=np.resize(spellings, len(frame))), covariates="use")
    assert problem.design.levels["use"] == ("AB", "AB.", "m2", "m²", "pré")
    assert "'AB' and 'AB.' count as different" in said


def test_a_levels_prior_does_not_widen_with_its_rarity():
    frame = field(0)[1].assign(z=lambda f: 1 * (f.z > 0), use="field", wet=0)
    frame.loc[:1, "use"], frame.loc[2:90, "use"], frame.loc[95, "wet"] = "rock", "wood", 1
    trend = pose(frame, family="binomial", covariates="use,wet")[0].trend
    np.testing.assert_allclose(np.diag(trend.scale)[1:], 2.5)


@pytest.mark.slow
@all_draws
def test_the_intervals_of_a_rare_habitat_hold_the_true_chance(draw):
    rng, frame = field(draw, SIZES[draw] + 100, nugget=1e-6)
    frame = frame.assign(best=1 / (1 + np.exp(-frame.z)), use=rng.choice(["a", "b"], len(frame)))
    frame["z"] = 1 * (rng.random(len(frame)) < frame.best)
    train, test = frame[100:].copy(), frame[:100].assign(use=["marsh", "rock"] * 50)
    train.loc[100:102, ["use", "z"]] = [["marsh", 0], ["rock", 1], ["rock", 1]]
    found = fit(train, family="binomial", covariates="use", method="mcmc")[0].predict(
        test, latent=True
    )
    assert found.best.between(found.lower, found.upper).groupby(found.use).mean().min() > 0.5


@draws
@pytest.mark.parametrize("few", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_lognormal_moments_are_steady_over_seeds_or_warned_of(draw, few):
    n = 10 + 2 * draw if few else SIZES[draw]
    frame = field(draw, n + 30, variance=2.0)[1].assign(z=lambda f: 10 * np.exp(f.z))
    sites = frame[n:].assign(x=lambda f: f.x + (0 if few else 3 * SIDES[draw]))
    fits = (fit(frame[:n], transform="log", method="mcmc", seed=seed)[0] for seed in (1, 2))
    (one, said), (other, again) = (heard(each.predict, sites) for each in fits)
    ratios = one[["mean", "sd"]] / other[["mean", "sd"]]
    np.testing.assert_allclose(ratios.fillna(1.0), 1.0, atol=0.2)
    for found, message in ((one, said), (other, again)):
        assert found["median"].notna().all()
        assert ("left empty" in message) == found["sd"].isna().any()


def test_lognormal_moments_among_dense_data_pass_without_a_word(frame):
    amounts = frame.assign(z=np.exp(field(1, variance=0.3, nugget=0.03)[1].z))
    amounts[["x", "y"]] = field(1)[1][["x", "y"]]
    assert heard(fit(amounts, transform="log", method="mcmc")[0].predict, frame)[1] == ""


def test_a_direction_that_wraps_is_warned_of():
    frame = field(0, nugget=0.01)[1]
    assert "wraps at 360°" in pose(frame.assign(z=60 * (frame.z - frame.z.median()) % 360))[1]
    assert "wraps" not in pose(frame.assign(z=frame.z.rank(pct=True) * 359))[1]


@draws
def test_the_check_names_zeros_and_bounds(draw):
    rng, frame = field(draw, range_=0.2)
    z = (frame.z - frame.z.mean()) / frame.z.std()
    assert "exactly zero in" in fit(frame.assign(z=np.maximum(z - 0.3, 0) ** 1.5))[1]
    share = 1 / (1 + np.exp(1 - 2 * z))
    said = fit(frame.assign(z=rng.beta(8 * share, 8 * (1 - share)).round(3) * (1, 100)[draw % 2]))[
        1
    ]
    assert "bound" in said
    assert fit(frame)[1] == ""


def test_the_check_names_low_coverage_no_skill_and_a_short_range(tmp_path):
    rng, frame = field(0)
    narrow, said = fit(frame, fix={"variance": 0.1, "nugget": 0.01}, out=tmp_path / "run")
    assert "intervals hold only" in said
    assert (
        heard(bsj.load, tmp_path / "run")[1] == said == " | ".join(narrow.diagnostics["warnings"])
    )
    said = fit(field(0, 400)[1].assign(z=rng.normal(size=400)))[1]
    assert "no better than by the trend" in said or "below the spacing" in said
    train = boreholes(0, 3)[0]
    train["z"] = train.groupby("x")["z"].transform(
        lambda z: gaussian_field(rng, z.index.to_numpy()[:, None], range_=4.0)
    )
    assert (
        "below the spacing of the sites along x and y,"
        in fit(train, "x,y,depth", fix={"range": 5.0})[1]
    )


@pytest.mark.parametrize("form", ["offset", "zoned", "utc"])
@pytest.mark.parametrize("start", ["2021-03-22", "2021-10-25"])
def test_local_midnights_across_a_clock_change_are_the_plain_dates(form, start):
    places, days = field(0, 20)[1], pd.date_range(start, periods=12, tz="Europe/Berlin")
    frame = places.merge(pd.DataFrame({"date": days}), how="cross")
    frame["z"] += np.random.default_rng(0).normal(size=len(frame))
    stamps = {"zoned": frame.date, "offset": frame.date.map(pd.Timestamp.isoformat)}
    stamps["utc"] = frame.date.dt.tz_convert("UTC").astype(str)
    options = {"time": "date", "time_model": "dynamic", "covariates": "date"}
    plain = pose(dated := frame.assign(date=frame.date.dt.strftime("%Y-%m-%d")), **options)[0]
    ours = pose(frame.assign(date=stamps[form]), **options)[0]
    for rows in (ours.data.rows, ours.design.rows(dated)):
        np.testing.assert_array_equal(rows.sites, plain.data.rows.sites)
        np.testing.assert_array_equal(rows.covariates, plain.data.rows.covariates)
