"""A cut-down form of every experiment, through the command."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from bigspatial_jax.experiments import STUDIES, katzfuss_data, yang_data
from bigspatial_jax.experiments.fixed_rank import fixed_rank_kriging
from scipy import optimize, stats

from bigspatial_jax import InputError
from bigspatial_jax.cli.main import main
from bigspatial_jax.harness import schema
from bigspatial_jax.harness.cells import plan_cells
from bigspatial_jax.io.datasets import flipped_split
from bigspatial_jax.options.config import composed, typed
from tests.support import gaussian_field

ROOT = Path(__file__).parents[2]
SMALL = "replicates=1 data.sites=300 sampler=map"


def run(out, words):
    assert main(["run", *words.split(), f"out={out}"]) == 0
    (folder,) = out.iterdir()
    assert list(folder.glob("*.png"))
    return pd.read_csv(folder / "table.csv", index_col=["row", "column"]).sort_index()


@pytest.mark.parametrize("profile", schema.PROFILES)
@pytest.mark.parametrize("name", STUDIES)
def test_every_profile_of_every_experiment_is_a_valid_config(name, profile):
    schema.register()
    config = typed(
        schema.RunConfig, composed("config", [f"experiment={name}", f"profile={profile}"])
    )
    columns = {cell.column for cell in plan_cells(config)}
    assert config.experiment.name == name
    assert columns
    assert profile != "paper" or columns == set(config.experiment.columns)


def test_covariances_agree_better_when_smoother_or_longer(tmp_path):
    kept = run(tmp_path, "experiment=banerjee_covariance").loc["variance kept", "ours"]
    for order in (
        "smoothness_0.5 smoothness_1 smoothness_1.5 smoothness_5",
        "range_2 range_4 range_6 range_12",
    ):
        assert (np.diff([0, *kept[order.split()], 1]) > 0).all()


@pytest.mark.slow
def test_table_1_overstates_the_nugget_and_the_same_seed_repeats_it(tmp_path):
    words = "experiment=banerjee_table1 replicates=1 data.sites=300 experiment.run=[pp_144,parent]"
    words += " sampler=laplace experiment.columns.pp_144.approximation.knots=36"
    table = run(tmp_path / "first", words)
    nugget = table.loc["τ²"]
    assert nugget.loc["parent", "lower"] < 0.2 < nugget.loc["parent", "upper"]
    assert nugget.loc["pp_144", "lower"] > 0.3
    assert nugget.loc["pp_144", "published"] > nugget.loc["parent", "upper"]
    again = run(tmp_path / "second", words.replace("pp_144,", "")).dropna(subset="ours")
    assert again["ours"].equals(table.loc[again.index, "ours"])


@pytest.mark.parametrize("number", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_the_other_knot_designs(tmp_path, number):
    table = run(tmp_path, f"experiment=banerjee_table{number} {SMALL} experiment.run=[pp_144]")
    assert table.loc[("τ²", "pp_144"), "ours"] > 0.25


@pytest.mark.slow
def test_table_4_finds_the_three_intercepts(tmp_path):
    words = f"experiment=banerjee_table4 {SMALL} experiment.columns.pp_144.approximation.knots=36"
    table = run(tmp_path, words).xs("pp_144", level="column")
    np.testing.assert_allclose(table.loc[["β1", "β2", "β3"], "ours"], [50, 10, 25], atol=0.7)
    assert table.loc[table["published"].notna(), "ours"].notna().all()


@pytest.mark.slow
def test_table_5_finds_a_varying_slope_in_a_stand_in_for_its_file(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((200, 3)), columns=["x", "y", "ptc"])
    frame["fch"] = (1 + 4 * frame["x"]) * frame["ptc"] + rng.normal(0, 0.1, 200)
    frame.to_csv(tmp_path / "bcef.csv.gz", index=False)
    monkeypatch.setenv("BIGSPATIAL_DATA", str(tmp_path))
    words = "experiment=banerjee_table5 data.held_out=50 +covariance.fix.smoothness=1.5"
    found = run(tmp_path / "runs", words).xs("pp_64", level="column")
    assert found.loc["τ²", "ours"] == pytest.approx(0.01, rel=0.5)
    assert found.loc["Γ11", "ours"] > 1
    assert 0 < found.loc["minutes", "ours"] < found.loc["minutes", "published"]


@pytest.mark.parametrize(
    ("study", "floors"), [(2, [0.17, 1.36, 5.64]), (3, [0.16, 0.27, 2.98])], ids=["2", "3"]
)
@pytest.mark.slow
def test_katzfuss_simulations_have_the_known_floors(study, floors):
    frames = [katzfuss_data.simulate(study, seed) for seed in range(120)]
    found = pd.concat(katzfuss_data.krige_with_the_truth(study, frame) for frame in frames)
    errors = ((found["mean"] - found["truth"]) ** 2).groupby(found["group"])
    assert errors.size().to_dict() == {"OBS": 275 * 120, "MAR": 137 * 120, "MBD": 100 * 120}
    np.testing.assert_allclose(errors.mean()[["OBS", "MAR", "MBD"]], floors, rtol=0.15)


def test_katzfuss_table_2_with_fixed_knots_is_near_the_published_one(tmp_path):
    table = run(tmp_path, "experiment=katzfuss_sim1 sampler=map experiment.run=[fixed8_spc]")
    column = table.xs("fixed8_spc", level="column").loc[["MSPE (ALL)", "MSPE (MBD)", "knots"]]
    np.testing.assert_allclose(column["ours"], column["published"], rtol=0.15)
    assert table.loc[("seconds", "fixed8_spc"), ["ours", "published"]].notna().all()


@pytest.mark.slow
def test_katzfuss_soil_on_a_stand_in_for_its_file(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    coords = rng.uniform([0, 1.5], [1.5, 3.8], (330, 2))
    frame = pd.DataFrame(coords, columns=["easting", "northing"])
    frame["resistivity"] = np.exp(4 + gaussian_field(rng, coords, 0.3, 0.5, 0.5, 0.01))
    frame.to_csv(tmp_path / "cleveland_soil.csv.gz", index=False)
    monkeypatch.setenv("BIGSPATIAL_DATA", str(tmp_path))
    words = "experiment=katzfuss_soil sampler=map experiment.run=[stationary]"
    assert 0.01 < run(tmp_path / "runs", words).loc[("MSPE", "stationary"), "ours"] < 0.3


@pytest.mark.slow
def test_konomi_table_1_finds_the_predictive_process_wanting(tmp_path):
    words = (
        "experiment=konomi_table1 data.sites=300 sampler.method=map experiment.run=[separate_pp]"
    )
    column = run(tmp_path, words).xs("separate_pp", level="column")
    assert column.loc["τ²2", "ours"] > 2 * column.loc["τ²2", "truth"]
    # A published row that was out of place would not be of the size of its truth.
    beside = column.dropna(subset="truth")
    assert len(beside) == 10
    assert (beside["published"] / beside["truth"]).between(1, 3.5).all()


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_konomis_random_tree_predicts_as_well_as_the_true_one(tmp_path):
    found = run(tmp_path, "experiment=konomi_table2").loc["MSPE", "ours"]
    assert found["default"] == pytest.approx(found["full_correct"], rel=0.05)


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_konomis_tree_finds_the_split_from_one_leaf(tmp_path):
    words = "experiment=konomi_regions data.sites=2000 approximation=vecchia"
    found = run(tmp_path, f"{words} experiment.run=[from_one]")["ours"].droplevel("column")
    assert found["P(1)"] < 0.1
    assert found["split"] == pytest.approx(100, abs=20)


def toms(tmp_path):
    rng = np.random.default_rng(0)
    lonlat = rng.uniform([-180, -70], [180, 70], (250, 2))
    ozone = 300 + 40 * np.sin(np.radians(lonlat[:, 1])) + rng.normal(0, 3, 250)
    pd.DataFrame({"lon": lonlat[:, 0], "lat": lonlat[:, 1], "ozone": ozone}).to_csv(
        tmp_path / "toms.csv", index=False
    )
    return f"data=toms data.file={tmp_path / 'toms.csv'} data.held_out=50"


@pytest.mark.slow
def test_konomi_global_takes_a_toms_file(tmp_path):
    words = f"experiment=konomi_global {toms(tmp_path)}"
    table = run(tmp_path / "runs", f"{words} sampler.method=map experiment.run=[stationary]")
    assert table.loc[("MSPE", "stationary"), "ours"] == pytest.approx(9, rel=0.5)


@pytest.mark.slow
def test_konomis_bands_are_fitted_apart(tmp_path):
    table = run(
        tmp_path / "runs", f"experiment=konomi_bands {toms(tmp_path)} experiment.run=[full]"
    )
    assert table.loc[("bands", "full"), "ours"] == 2
    assert table.loc[("MSPE", "full"), "ours"] < 40


def test_yangs_collapsed_sampler_has_the_published_error_when_it_knows_the_noise(tmp_path):
    words = "experiment=yang_table1 experiment.run=[collapsed_known_noise]"
    found = run(tmp_path, words).xs("collapsed_known_noise", level="column")
    assert found.loc["RMSPE, observed", "ours"] < 0.8 * found.loc["RMSPE, held out", "ours"]
    assert found.loc["σ²ε", "ours"] == pytest.approx(found.loc["true σ²ε", "ours"])
    ours, published = found.loc["RMSPE, all", ["ours", "published"]]
    assert ours == pytest.approx(published, abs=0.15)


def test_a_half_t_prior_on_the_noise_is_that_of_its_root():
    variances, prior = np.array([0.1, 2.0, 30.0]), yang_data.half_t_variance(1.5)
    expected = stats.f(1, 3, scale=1.5**2).logpdf(variances)
    np.testing.assert_allclose(prior.log_prob(variances), expected, rtol=1e-5)


def test_fixed_rank_kriging_is_dense_kriging_at_the_likeliest_variances():
    rng, levels = np.random.default_rng(0), np.repeat([0, 1], [5, 15])
    basis = rng.normal(size=(80, 20))
    z = 3 + basis @ rng.normal(0, np.array([2.0, 0.5])[levels]) + rng.normal(size=80)
    found = fixed_rank_kriging(basis, z, levels)

    def covariance(at):
        return basis * at[levels] @ basis.T + at[2] * np.eye(80)

    def misfit(logs):
        return -stats.multivariate_normal(cov=covariance(np.exp(logs))).logpdf(z - z.mean())

    best = np.exp(optimize.minimize(misfit, np.zeros(3)).x)
    np.testing.assert_allclose([*found.variances, found.noise], best, rtol=1e-3)
    weights = best[levels] * (basis.T @ np.linalg.solve(covariance(best), z - z.mean()))
    np.testing.assert_allclose(found.weights, weights, atol=1e-4)


def test_a_split_is_mirrored_on_its_grid_and_a_missing_cell_stays_missing():
    rows = [(x, y) for y in (5.0, 1.0) for x in (0.0, 1.0, 2.0)]
    frame = pd.DataFrame(rows, columns=["x", "y"])
    frame["split"] = ["test", "train", "train", "train", "train", "missing"]

    def flipped(*axes):
        return " ".join(flipped_split(frame, "split", ["x", "y"], axes))

    assert flipped("x") == "train train test test train missing"
    assert flipped("y") == "train train test test train missing"
    assert flipped("x", "y") == "test train train train train missing"
    frame.loc[1, "split"] = "test"
    assert flipped("x") == "train test test test train missing"
    assert flipped("y") == "train train test test test missing"
    with pytest.raises(InputError, match="whole grid"):
        flipped_split(frame[1:], "split", ["x", "y"], ["x"])


@pytest.mark.slow
def test_yang_global_takes_a_toms_file(tmp_path):
    words = f"experiment=yang_global {toms(tmp_path)} experiment.run=[collapsed_92,FRK]"
    words += "".join(
        f" experiment.columns.{c}.covariance.basis=20" for c in ("collapsed_92", "FRK")
    )
    assert run(tmp_path / "runs", words).loc["RMSPE", "ours"].dropna().between(2, 12).sum() == 2
    assert list(tmp_path.glob("runs/*/figure11.png"))


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize(("name", "row"), [("cases", "case 5, held out"), ("expansion", "crps")])
def test_yangs_quick_profiles_find_that_it_cannot_interpolate(tmp_path, name, row):
    found = run(tmp_path, f"experiment=yang_{name}").loc[row, "ours"]
    assert found["spectral"] < 0.9 * found["collapsed"]


def test_heaton_on_small_stand_ins_for_its_files(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    lon, lat = coords = rng.uniform(0, 4, (2, 400))
    temp = 44.49105 + gaussian_field(rng, coords.T, 16.40771, 1 / 0.75, 0.5, 0.05)
    frame = pd.DataFrame(
        {"lon": lon, "lat": lat, "temp": temp, "split": np.repeat(["train", "test"], [300, 100])}
    )
    for name in ("satellite", "simulated"):
        frame.to_csv(tmp_path / f"heaton_{name}.csv.gz", index=False)
    (tmp_path / "heaton_published_satellite.csv").write_text(
        "method,mae,rmse,crps,int95,cvg95\nRival,1,2,3,4,0.5\n"
    )
    monkeypatch.setenv("BIGSPATIAL_DATA", str(tmp_path))
    crps = run(tmp_path / "runs", f"experiment=heaton {SMALL}").loc["crps"]
    assert crps.loc["satellite, Rival", "published"] == 3
    assert crps.loc["simulated", "ours"] == pytest.approx(
        crps.loc["simulated_true_model", "ours"], rel=0.1
    )


def test_holdout_on_a_users_file(frame, tmp_path, capsys):
    frame.to_csv(tmp_path / "mine.csv", index=False)
    words = f"experiment=holdout data.file={tmp_path / 'mine.csv'} sampler=map"
    table = run(tmp_path / "runs", f"{words} data.covariates=[elevation,soil]").xs(
        "model", level="column"
    )
    assert table.loc["beta[elevation]", "ours"] == pytest.approx(0.02, abs=0.004)
    assert main(["run", *words.split(), "data.response=zinc", f"out={tmp_path / 'none'}"]) == 1
    assert "no column 'zinc'" in capsys.readouterr().err
    assert not (tmp_path / "none").exists()


def test_a_wheel_has_every_file_and_runs_in_any_folder(tmp_path):
    sources = ("bigspatial_jax", "configs", "experiments")
    for name in sources:
        shutil.copytree(
            ROOT / name, tmp_path / "source" / name, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path / "source")
    build = "from setuptools.build_meta import build_wheel; build_wheel('..')"
    expected = {
        "bigspatial_jax/"
        + file.relative_to(tmp_path / "source").as_posix().removeprefix("bigspatial_jax/")
        for name in sources
        for file in (tmp_path / "source" / name).rglob("*.*")
    }
    subprocess.run(
        [sys.executable, "-c", build], cwd=tmp_path / "source", check=True, capture_output=True
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert expected <= set(wheel.namelist())
        wheel.extractall(tmp_path / "site")
    code = """
import bigspatial_jax.cli.main as m, bigspatial_jax.configs as c
print(c.__file__)
m.main(["run", "experiment=banerjee_covariance", "experiment.run=[range_2]"])
"""
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    output = subprocess.check_output(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, text=True
    )
    assert output.startswith(str(tmp_path / "site"))
    assert list(tmp_path.glob("runs/*/figure2.png"))
