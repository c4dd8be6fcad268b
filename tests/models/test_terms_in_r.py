"""With the field fixed at nothing, groups are glmmTMB's and splines are mgcv's."""

import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import bigspatial_jax as bsj

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bigspatial_jax.DataWarning")]
NO_FIELD = {"fix": {"variance": 1e-6, "range": 0.1}, "isotropic": True, "progress": False}


def in_r(library, frame, program):
    """The table that a program makes of the data frame d."""

    def run(text):
        given = {"input": frame.to_csv(index=False), "capture_output": True, "text": True}
        return subprocess.run(["Rscript", "-e", f"library({library}); {text}"], **given)

    if not shutil.which("Rscript") or run("").returncode:
        pytest.skip(f"needs R and its package {library}")
    done = run(f"d <- read.csv(file('stdin')); write.csv({{{program}}}, row.names=FALSE)")
    assert not done.returncode, done.stderr
    return pd.read_csv(io.StringIO(done.stdout))


def test_crossed_groups_of_counts_are_those_of_glmmtmb():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((1500, 2)), columns=["x", "y"])
    frame = frame.assign(a=rng.integers(0, 35, 1500), b=rng.integers(0, 25, 1500))
    mean = np.exp(1 + rng.normal(0, 0.7, 35)[frame["a"]] + rng.normal(0, 0.4, 25)[frame["b"]])
    frame["z"] = rng.negative_binomial(4, 4 / (4 + mean))
    theirs = in_r(
        "glmmTMB",
        frame,
        "m <- glmmTMB(z ~ (1|a) + (1|b), d, nbinom2, REML=TRUE); data.frame("
        "effect=ranef(m)$cond$a[,1], sd_a=sqrt(VarCorr(m)$cond$a[1]), "
        "sd_b=sqrt(VarCorr(m)$cond$b[1]), dispersion=sigma(m))",
    )
    options = {"family": "negative-binomial", "groups": "a,b", "method": "laplace"}
    fitted, names = (
        bsj.fit(frame, "x,y", "z", **options, **NO_FIELD),
        ["sd_a", "sd_b", "dispersion"],
    )
    ours, effects = fitted.summary()["mean"][names], fitted.effects().query("term == 'a'")["mean"]
    print(ours, theirs.loc[0, names], np.abs(effects - theirs["effect"]).max())
    np.testing.assert_allclose(ours, theirs.loc[0, names], rtol=0.06)
    np.testing.assert_allclose(effects, theirs["effect"], atol=0.03)


def test_a_spline_and_its_band_are_those_of_mgcv():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((600, 3)), columns=["x", "y", "d"])
    frame["z"] = np.sin(7 * frame["d"]) + 2 * frame["d"] ** 2 + rng.normal(0, 0.5, 600)
    theirs = in_r(
        "mgcv",
        frame,
        "m <- gam(z ~ s(d, bs='cr', k=12), data=d, method='REML'); at <- data.frame("
        "d=seq(min(d$d), max(d$d), length.out=100)); p <- predict(m, at, 'terms', se.fit=TRUE); "
        "data.frame(mean=p$fit[,1], sd=p$se.fit[,1])",
    )
    ours = bsj.fit(frame, "x,y", "z", splines="d", **NO_FIELD).effects()
    print((ours["mean"] - theirs["mean"]).abs().max(), (ours["sd"] / theirs["sd"]).describe())
    np.testing.assert_allclose(ours["mean"], theirs["mean"], atol=0.02)
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.12)
