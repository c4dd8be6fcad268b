"""The treed model as a user meets it."""

import json

import numpy as np
import pandas as pd
import pytest
from bigspatial_jax.experiments import konomi_data

import bigspatial_jax as bsj
from bigspatial_jax.cli.main import main
from bigspatial_jax.fitting import sampling
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.options.config import read_config
from bigspatial_jax.posterior.problem import Problem
from tests import reference
from tests.support import gaussian_field

pytestmark = pytest.mark.filterwarnings("ignore::bigspatial_jax.ConvergenceWarning")

GLOBAL = {"lonlat": True, "model": "treed", "harmonics": 1, "split_on": "lat", "max_depth": 2}
GLOBAL |= {"min_sites": 10, "chains": 2, "draws": 50, "progress": False}


@pytest.fixture(scope="module")
def globe():
    """Across the date line, and a hundred times noisier north of 10°."""
    rng = np.random.default_rng(0)
    lonlat = rng.uniform([100, -50], [300, 60], (90, 2))
    z = gaussian_field(rng, bsj.lonlat_to_cartesian(lonlat), 0.2, 8000, 0.5, 0.02)
    z += (lonlat[:, 1] > 10) * rng.normal(0, 2, 90)
    return pd.DataFrame({"lon": (lonlat[:, 0] + 180) % 360 - 180, "lat": lonlat[:, 1], "z": z})


@pytest.mark.slow
def test_a_random_tree_from_the_fit_to_the_figure(globe, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fitted = bsj.fit(globe, "lon,lat", "z", **GLOBAL)
    regions = fitted.regions()
    assert regions["sites"].sum() == 90
    assert regions["lat_to"].iloc[0] == pytest.approx(10, abs=5)
    assert (regions["lon_to"] - regions["lon_from"] < 201).all()
    local = fitted.local_parameters(pd.DataFrame({"lon": 180.0, "lat": [-30, *range(5, 16), 45]}))
    total = local["variance"] + local["nugget"]
    assert total.iloc[-1] > 5 * total.iloc[0]
    assert local["boundary_chance"].max() > 0.2 > local["boundary_chance"].iloc[0]

    fitted.save("run")
    assert main(["summary", "run", "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert {"variance", "range", "nugget", "n_regions", "beta[Y1,-1]"} < set(summary["parameters"])
    assert summary["parameters"]["n_regions"]["lower"] >= 2
    assert 0 < summary["diagnostics"]["shift_acceptance_rate"] < 1
    globe.to_csv("sites.csv", index=False)
    assert main(["score", "run", "sites.csv", "--json", "--map-tree"]) == 0
    best = json.loads(capsys.readouterr().out)
    assert best == fitted.score(globe, map_tree=True) != fitted.score(globe)
    assert main(["maps", "run", "--trees", "--out", "trees.png"]) == 0
    titles = [axis.get_title() for axis in fitted.tree_maps().axes]
    assert {"MAP partition", "chance of a boundary", "sample 3", "nugget"} < set(titles)
    assert (tmp_path / "trees.png").stat().st_size > 20_000


def known(frame, variance, range_, nugget, **options):
    fix = {"variance": variance, "range": range_, "nugget": nugget, "intercept": 0.0}
    settings = {"model": "treed", "tree": "x=0.5", "fixed_tree": True, "isotropic": True}
    return bsj.fit(frame, "x,y", "z", fix=fix, progress=False, **settings | options)


@pytest.fixture(scope="module")
def square():
    rng = np.random.default_rng(1)
    coords = rng.random((100, 2))
    return pd.DataFrame({"x": coords[:, 0], "y": coords[:, 1], "z": gaussian_field(rng, coords)})


@pytest.mark.parametrize("apart", [False, True], ids=["knitted", "apart"])
def test_predictions_are_dense_kriging_however_the_leaves_were_fitted(square, apart):
    variances, ranges, nuggets = np.array([[1.0, 2.0], [0.2, 0.4], [0.1, 0.3]])
    fitted = known(square[:80], variances, ranges, nuggets, leaves="separate")
    sites = np.c_[square[["x", "y"]], square["x"] > 0.5]

    def kernel(a, b):
        knitted = reference.paciorek(a, b, variances, ranges[:, None, None] ** 2 * np.eye(2), 0.5)
        return knitted * (a[:, 2:] == b[:, 2]) if apart else knitted

    noise = nuggets[sites[:, 2].astype(int)]
    mean, covariance = reference.krige(kernel, noise[:80], sites[:80], square["z"][:80], sites[80:])
    found = fitted.predict(square[80:], separate_leaves=apart)
    np.testing.assert_allclose(found["mean"], mean, atol=1e-7)
    np.testing.assert_allclose(found["sd"] ** 2, np.diag(covariance) + noise[80:], rtol=1e-6)


def test_only_separate_leaves_leave_a_seam_between_like_regions(square):
    fitted = known(square[:80], np.ones(2), np.full(2, 0.3), np.full(2, 0.1), leaves="separate")
    sides = pd.DataFrame({"x": [0.5, 0.5 + 1e-9] * 10, "y": np.repeat(np.arange(10) / 10, 2)})
    knitted, apart = (fitted.predict(sides, separate_leaves=how)["mean"] for how in (False, True))
    assert knitted.diff()[1::2].abs().max() < 1e-6
    assert apart.diff()[1::2].abs().mean() > 0.2


def test_one_fixed_region_is_the_stationary_model(square):
    problems = (
        Problem.pose(square, Options("x,y", "z", **options))
        for options in ({}, {"model": "treed", "tree": "none", "fixed_tree": True})
    )
    position = np.array([0.2, -0.3, -2.0, -1.0, 0.3])
    first, second = (
        float(sampling.evaluate_on_host(p.model(p.prepare()), position)[0].log_density)
        for p in problems
    )
    assert first == pytest.approx(second, abs=1e-8)


@pytest.mark.parametrize(
    ("tree", "cuts"),
    [
        ("x=0.7, 0.3", [0.7, 0.3]),
        ("x=0.4;y=0.6", [0.4, 0.6, 0.6]),
        (["y", 0.5, None, ["x", 0.2, None, None]], [0.5, 0.2]),
        ("None", []),
    ],
)
def test_the_ways_to_write_a_tree(square, tree, cuts):
    options = Options("x,y", "z", model="treed", tree=tree, fixed_tree=True)
    found = Problem.pose(square, options).covariance.tree
    assert found.cut[found.axis >= 0].tolist() == cuts
    assert sorted(found.region[found.region >= 0]) == list(range(len(cuts) + 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tree": "x=2"}, "leaves 0 sites on one side"),
        ({"tree": "x=0.1"}, "a region needs 30"),
        ({"tree": "depth=3"}, "splits 'depth', but coords are x, y"),
        ({"tree": "x=a"}, "Cannot read the tree"),
        ({"tree": ["x", 0.5]}, "Cannot read"),
        ({"tree": "x/2", "split_on": "y"}, "not in split_on"),
        ({"tree": "x/3", "max_depth": 1}, "max_depth must be from the tree's 2"),
        ({"split_on": "w"}, "split_on names 'w'"),
        ({"tree_prior": "2,1"}, "tree_prior must be"),
        ({"fixed_tree": True}, "needs a tree"),
        ({"fixed_tree": True, "tree": "x/2", "min_sites": 5}, "for a random tree"),
        ({"method": "laplace"}, "needs method mcmc"),
        ({"knots": "random", "min_knots": 2}, "needs fixed knots"),
        ({"min_knots": 3}, "there are 0 knots"),
        ({"fix": {"n_regions": 2}}, "tree_prior"),
        ({"fix": {"variance": [1, 2]}}, "must be fixed at a number"),
        ({"vary": "smoothness"}, "can vary between leaves"),
        ({"harmonics": 2}, "need lonlat"),
        ({"model": "stationary", "max_depth": 0}, "max_depth is for model treed"),
    ],
)
def test_bad_settings_are_named(square, options, message):
    with pytest.raises(bsj.InputError, match=message):
        bsj.fit(square, "x,y", "z", progress=False, **{"model": "treed"} | options)


def test_cuts_cross_the_date_line_however_they_are_spelt(globe):
    options = Options("lon,lat", "z", lonlat=True, model="treed", tree="lon=170,-120", min_sites=9)
    tree = Problem.pose(globe, options).covariance.tree
    assert np.ptp(tree.cut[tree.axis >= 0]) == 70


def test_other_models_have_no_trees(fitted, frame):
    for call in (fitted.regions, fitted.tree_maps, lambda: fitted.predict(frame, map_tree=True)):
        with pytest.raises(bsj.InputError, match="is for model treed"):
            call()


def test_a_config_sets_the_tree(square, tmp_path):
    text = (
        "covariance: {model: treed, tree: [x, 0.5, null, null], tree_prior: [0.9, 1], max_depth: 3}"
    )
    (tmp_path / "model.yaml").write_text(text)
    treed = Problem.pose(
        square, Options("x,y", "z", **read_config(tmp_path / "model.yaml"))
    ).covariance
    assert (treed.prior.growth, treed.tree.max_depth, treed.tree.cut[1]) == ((0.9, 1.0), 3, 0.5)


@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_the_papers_two_regions_are_found_from_any_start_and_stationary_data_keep_one():
    def counts(simulate, tree):
        fitted = bsj.fit(simulate(2000, 1), "x,y", "z", model="treed", tree=tree, draws=100)
        return fitted.result.values, fitted.posterior["posterior"]["n_regions"].to_numpy()

    for tree in ("none", "x/4;y/3"):
        values, found = counts(konomi_data.simulate_regions, tree)
        assert [np.bincount(chain).argmax() for chain in found] == [2] * 4
        assert np.median(values["tree_cut"][found == 2][:, 1]) == pytest.approx(100, abs=4)
    assert np.mean(counts(konomi_data.simulate_stationary, None)[1] == 1) > 0.5
