"""A job that is too large is refused before any work, and one that fits is not."""

import tracemalloc
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.cli.main import main
from bigspatial_jax.runtime import capacity, memory

HUGE = 10**30
FIT = "fit train.csv --coords x,y --response z --out new --quiet"
SIMULATE = "simulate --range 1 --out a.csv"
KNOWN = {
    "fix": {"variance": 1.0, "range": 0.3, "nugget": 0.1},
    "isotropic": True,
    "smoothness": 0.5,
    "progress": False,
}

pytestmark = [pytest.mark.timeout(60), pytest.mark.filterwarnings("ignore::UserWarning")]


def noise(rows, covariates=0):
    names = ["x", "y", "z", *(f"c{k}" for k in range(covariates))]
    return pd.DataFrame(np.random.default_rng(0).random((rows, len(names))), columns=names)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    path = tmp_path_factory.mktemp("capacity") / "run"
    with warnings.catch_warnings(action="ignore"):
        bsj.fit(noise(30), "x,y", "z", out=path, method="map", **KNOWN)
    return path


@pytest.fixture(autouse=True)
def one_gigabyte(monkeypatch, tmp_path):
    monkeypatch.setattr(memory, "host_memory", lambda: 10**9)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{FIT} --draws {HUGE}", "draws may be at most 100,000"),
        (f"{FIT} --chains 100000", "chains may be at most 4,096"),
        (f"{FIT} --ess {HUGE}", "ess may be at most"),
        (f"{FIT} --model varying --basis {HUGE}", "basis may be at most"),
        (f"{FIT} --chains 4000 --draws 100000", "400,000,000 draws of"),
        (f"{FIT} --neighbors 2000", "neighbors may be at most 1,000"),
        (f"{FIT} --block-size {HUGE}", "4,000 sites in one block need about 1.3 GB"),
        (f"resume RUN --draws {HUGE}", "draws may be at most"),
        (f"predict RUN train.csv --out a.csv --draws {HUGE}", "draws may be at most"),
        ("predict RUN train.csv --out a.csv --draws 100000", "100,000 draws at 4,000 sites"),
        ("predict RUN --grid 0.0004 --out a.nc", "Predictions at"),
        (f"aggregate RUN train.csv --draws {HUGE}", "draws may be at most"),
        ("aggregate RUN train.csv --by x --draws 100000", "100,000 draws in 4,000 regions"),
        (f"{SIMULATE} --random {HUGE}", "sites may be at most"),
        (f"{SIMULATE} --random 50000000", "at 50,000,000 sites need about"),
        (f"{SIMULATE} train.csv --draws {HUGE}", "draws may be at most"),
        (f"{SIMULATE} train.csv --n-frequencies {HUGE}", "n_frequencies may be at most"),
    ],
    ids=lambda text: text[-30:],
)
def test_the_command_refuses_in_one_line_and_writes_nothing(command, message, run, capsys):
    noise(4000).to_csv("train.csv", index=False)
    assert main(command.replace("RUN", str(run)).split()) == 1
    assert message in capsys.readouterr().err.splitlines()[-1]
    assert [file.name for file in Path().iterdir()] == ["train.csv"]


def test_a_seed_past_64_bits_is_bad_usage(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(f"{SIMULATE} --random 5 --seed {2**63}".split())
    assert "--seed: expected a whole number" in capsys.readouterr().err


def test_python_refuses_likewise(run):
    fitted, sites = bsj.load(run), noise(4000)
    for call in (
        lambda: fitted.sample(sites, HUGE),
        lambda: fitted.sample(sites, np.int32(900_000)),
        lambda: fitted.sample(sites, 2, n_frequencies=HUGE),
        lambda: bsj.lonlat_grid(1e-9),
        lambda: bsj.simulate(jax.random.key(0), bsj.Matern(1.0, 1.0), sites["x"], draws=10**6),
        lambda: bsj.cross_validate(sites, "x,y", "z", chains=HUGE),
    ):
        with pytest.raises(bsj.InputError, match=r"at most|need about"):
            call()


def test_blocks_that_would_never_end_are_refused():
    with pytest.raises(bsj.InputError, match="operations for each likelihood"):
        bsj.FSA(0, 1, 900).prepare(noise(20_000)[["x", "y"]].to_numpy())


def test_too_many_covariates_are_refused():
    with pytest.raises(bsj.InputError, match="number of covariates may be at most 1,000"):
        bsj.fit("never read.csv", "x,y", "z", covariates=[f"c{k}" for k in range(1001)])
    labels = {f"f{k}": np.random.default_rng(k).permutation(2000) % 200 for k in range(26)}
    with pytest.raises(bsj.InputError, match="number of coefficients may be at most 5,000"):
        bsj.fit(noise(2000).assign(**labels), "x,y", "z", factors=list(labels))
    frame = noise(200, 120)
    with pytest.raises(bsj.InputError, match="4,000 draws of 0 parameters and 121 coefficients"):
        bsj.fit(frame, "x,y", "z", covariates=list(frame)[3:], draws=1000, **KNOWN)


def test_a_refused_job_leaves_the_run_that_it_would_replace(run):
    with pytest.raises(bsj.InputError, match="need about"):
        bsj.fit(noise(30), "x,y", "z", out=run, overwrite=True, chains=4000, draws=100_000)
    assert bsj.load(run).diagnostics["method"] == "map"


def test_a_stored_run_opens_whatever_the_limits_are(run, monkeypatch):
    monkeypatch.setitem(capacity.MOST_OF_OPTION, "chains", 1)
    assert bsj.load(run).problem.options.replace(seed=1).chains == 4


def test_more_neighbors_than_sites_are_all_the_sites():
    sites, covariance = noise(40).to_numpy(), bsj.Matern(1.0, 0.3)
    found, exact = (
        each.prepare(sites[:, :2]).log_likelihood(covariance, 0.1, sites[:, 2])
        for each in (bsj.FSA(0, 8, HUGE), bsj.Exact())
    )
    assert found == pytest.approx(exact)


def test_the_estimate_for_joint_draws_is_near_what_they_take(run, monkeypatch):
    fitted, sites, draws = bsj.load(run), noise(200), 4000
    fitted.predict_all(sites, draws=draws)
    tracemalloc.start()
    fitted.predict_all(sites, draws=draws)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    monkeypatch.setattr(memory, "host_memory", lambda: 3 * peak)
    capacity.require_predictions(sites=len(sites), draws=draws)
    monkeypatch.setattr(memory, "host_memory", lambda: peak // 2)
    with pytest.raises(bsj.InputError, match="need about"):
        capacity.require_predictions(sites=len(sites), draws=draws)
