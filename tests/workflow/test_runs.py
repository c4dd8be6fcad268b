"""Fitting, saving, loading and resuming."""

import dataclasses
import json
import shutil
from functools import partial

import arviz
import numpy as np
import pandas as pd
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.fitting import sampling
from bigspatial_jax.io.atomic import locked
from bigspatial_jax.io.runs import RunFolder
from tests.support import Growing

FULL = {
    "coords": ["x", "y"],
    "response": "z",
    "covariates": ["elevation", "soil"],
    "progress": False,
}


@pytest.fixture
def run(fitted, tmp_path):
    fitted.save(tmp_path / "run")
    return tmp_path / "run"


def test_the_default_fit_converges_on_the_truth(fitted):
    found = fitted.summary()
    assert (found["rhat"] <= 1.01).all()
    assert (found["ess_bulk"] >= 400).all()
    truth = {
        "variance": 1.0,
        "range": 0.3,
        "nugget": 0.1,
        "beta[elevation]": 0.02,
        "beta[soil=sand]": 1.5,
    }
    for name, value in truth.items():
        assert found.loc[name, "lower"] < value < found.loc[name, "upper"], name


def test_chains_run_to_the_ess_that_is_asked_for_and_warn_short_of_it(fitted, frame):
    usual = fitted.summary()["ess_bulk"].min()
    wanted = int(2 * usual)
    assert bsj.fit(frame, **FULL, ess=100).diagnostics["draws"] < fitted.diagnostics["draws"]
    assert bsj.fit(frame, **FULL, ess=wanted).summary()["ess_bulk"].min() >= wanted
    with pytest.warns(bsj.ConvergenceWarning, match="too short"):
        bsj.fit(frame, **FULL, ess=wanted, draws=fitted.diagnostics["draws"])


def test_predictions_keep_the_rows_and_columns(fitted, frame):
    sites = frame.iloc[[9, 2, 2, 40]].set_axis(list("abcd"))
    found = fitted.predict(sites)
    pd.testing.assert_frame_equal(found.iloc[:, :-4], sites)
    assert list(found)[-4:] == ["mean", "sd", "lower", "upper"]
    np.testing.assert_allclose(found["mean"], sites["z"], atol=0.5)
    assert (fitted.predict(sites, latent=True)["sd"] < found["sd"]).all()


def test_a_column_with_the_name_of_a_prediction_is_kept(fitted, frame):
    with pytest.warns(bsj.DataWarning, match="'sd' is kept as 'sd_input'"):
        found = fitted.predict(frame.assign(sd=7.0))
    assert (found["sd_input"] == 7).all()
    assert (found["sd"] < 1).all()


def test_a_moved_run_predicts_the_same_and_opens_in_arviz(fitted, frame, run):
    moved = run.rename(run.with_name("moved"))
    loaded = bsj.load(moved)
    pd.testing.assert_frame_equal(loaded.predict(frame), fitted.predict(frame), check_exact=True)
    pd.testing.assert_frame_equal(loaded.summary(), fitted.summary(), check_exact=True)
    theirs = arviz.summary(arviz.from_netcdf(moved / "posterior.nc"), round_to=8)
    ours = fitted.summary().loc[theirs.index]
    assert len(ours) == len(fitted.summary())
    np.testing.assert_allclose(
        ours[["mean", "rhat", "ess_bulk"]], theirs[["mean", "r_hat", "ess_bulk"]], rtol=1e-4
    )


def test_nothing_is_overwritten_unasked(fitted, frame, run, tmp_path):
    before = (run / "result.npz").read_bytes()
    with pytest.raises(bsj.RunError, match="already holds a run"):
        bsj.fit(frame, out=run, **FULL)
    with pytest.raises(bsj.InputError):
        bsj.fit(frame.assign(z=1), out=run, overwrite=True, **FULL)
    assert (run / "result.npz").read_bytes() == before
    (run / "notes.txt").write_text("mine")
    bsj.fit(frame, out=run, overwrite=True, method="map", **FULL)
    assert bsj.load(run).diagnostics["method"] == "map"
    assert (run / "notes.txt").read_text() == "mine"
    with pytest.raises(bsj.RunError, match="not a run"):
        fitted.save(tmp_path, overwrite=True)


@pytest.mark.parametrize("stage", ["begin_chains", "advance"])
def test_an_interrupted_run_resumes_to_the_same_draws(fitted, frame, tmp_path, monkeypatch, stage):
    advance = sampling.advance

    def stop(*_):
        raise KeyboardInterrupt

    def stop_later(*arguments):
        steps = advance(*arguments)
        yield from (next(steps) for _ in range(3))
        stop()

    with monkeypatch.context() as patch:
        patch.setattr(sampling, stage, stop if stage == "begin_chains" else stop_later)
        with pytest.raises(KeyboardInterrupt):
            bsj.fit(frame, out=tmp_path, **FULL)
    if stage == "advance":
        assert RunFolder(tmp_path).read("checkpoint").draws == 50
    with pytest.raises(bsj.RunError, match="bigspatial resume"):
        bsj.load(tmp_path)
    with locked(tmp_path), pytest.raises(bsj.RunError, match="Another process"):
        bsj.resume(tmp_path)
    assert bsj.resume(tmp_path, progress=False).posterior.equals(fitted.posterior)


def test_damaged_and_newer_runs_are_explained(run):
    (run / "plan.npz").write_bytes((run / "plan.npz").read_bytes()[:200])
    with pytest.raises(bsj.RunError, match=r"plan\.npz is damaged"):
        bsj.load(run)
    (run / "run.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(bsj.RunError, match="format version 99"):
        bsj.load(run)
    shutil.rmtree(run)
    with pytest.raises(bsj.RunError, match="no such folder"):
        bsj.load(run)


def test_short_chains_warn_when_fitted_and_when_loaded(frame, tmp_path):
    with pytest.warns(bsj.ConvergenceWarning, match="R-hat"):
        assert bsj.fit(frame, draws=12, out=tmp_path, **FULL).diagnostics["draws"] == 12
    with pytest.warns(bsj.ConvergenceWarning, match="R-hat"):
        bsj.load(tmp_path)


@pytest.fixture
def stalling(frame, monkeypatch):
    def far_too_narrow(laplace):
        return around(dataclasses.replace(laplace, scale=0.1 * laplace.scale))

    around = sampling.Proposal.around
    monkeypatch.setattr(sampling.Proposal, "around", far_too_narrow)
    monkeypatch.setattr(sampling.importance, "ROUNDS", 1)
    monkeypatch.setattr(sampling, "_LEAST_EFFICIENCY", 0.0)
    return partial(bsj.fit, frame[:60], "x,y", "z", isotropic=True, progress=False)


def test_chains_that_stall_go_over_to_a_patchwork_and_resume_to_the_same(
    stalling, tmp_path, monkeypatch
):
    whole = stalling()
    assert isinstance(whole.chains.sampler.proposal, sampling.Patchwork)
    assert whole.diagnostics["warnings"] == []

    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(sampling, "_restarted", stop)
        with pytest.raises(KeyboardInterrupt):
            stalling(out=tmp_path)
    assert bsj.resume(tmp_path, progress=False).posterior.equals(whole.posterior)


@pytest.mark.slow
def test_without_a_patchwork_they_go_over_to_nuts(stalling, monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_PATCHWORKS", 0)
    found = stalling().diagnostics
    assert (found["sampler"], found["warnings"]) == ("nuts", [])


def test_a_failed_importance_check_warns(frame):
    with pytest.warns(bsj.ConvergenceWarning, match="importance-sampling check"):
        bsj.fit(frame, method="laplace", draws=40, **FULL)


@pytest.mark.slow
def test_a_users_covariance_is_fitted_saved_and_predicted_from(frame, tmp_path):
    covariance = Growing(1.0, 0.2, 0.0) + bsj.Matern(smoothness=1.5)
    fix = {"right.range": 0.05, "right.variance": 0.1, "beta[elevation]": 0.02}
    fitted = bsj.fit(
        frame[:100], covariance=covariance, fix=fix, neighbors=10, out=tmp_path, **FULL
    )
    found = fitted.summary()
    assert found.loc["left.growth", "lower"] < 0 < found.loc["left.growth", "upper"]
    assert found.loc["beta[elevation]", "mean"] == pytest.approx(0.02)
    scores = bsj.load(tmp_path).score(frame[100:])
    assert scores == fitted.score(frame[100:])
    assert scores["rmse"] < 0.6 * frame["z"].std()
