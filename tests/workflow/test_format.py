"""Runs of each format version must open in every later release. Never write them anew."""

import contextlib
import importlib
import pkgutil
import shutil
from collections import Counter
from pathlib import Path

import equinox as eqx
import numpy as np
import pandas as pd
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.inference.whitened import place
from bigspatial_jax.io import codec
from bigspatial_jax.io.runs import RunFolder

SAVED = Path(__file__).parent / "format1"

# The saved chains are short, to keep the files small.
pytestmark = pytest.mark.filterwarnings("ignore::bigspatial_jax.base.errors.ConvergenceWarning")


@pytest.mark.parametrize(
    "name",
    ["stationary", "regional", "../format2/varying"]
    + [f"../format3/{name}" for name in ("treed", "spectral", "collapsed")],
)
def test_a_saved_run_gives_its_summary_and_predictions(name):
    fitted = bsj.load(SAVED / name)
    summary = pd.read_csv(SAVED / name / "summary.csv", index_col=0)
    np.testing.assert_allclose(
        fitted.summary().loc[summary.index, summary.columns], summary, rtol=1e-6
    )
    expected = pd.read_csv(SAVED / name / "predicted.csv")
    found = fitted.predict(expected.iloc[:, :-4])
    np.testing.assert_allclose(found.iloc[:, -4:], expected.iloc[:, -4:], rtol=0.01)


@pytest.mark.parametrize(
    "name",
    [
        "counts",
        "responses",
        "gneiting",
        "dynamic",
        *(f"../format4/{name}" for name in ("combined", "levels", "survey", "hurdle", "limits")),
    ],
)
def test_a_saved_run_beyond_one_gaussian_response_predicts_as_it_did(name):
    run = SAVED / "../format3" / name
    fitted, expected = bsj.load(run), pd.read_csv(run / "predicted.csv")
    summary = pd.read_csv(run / "summary.csv", index_col=0)
    pd.testing.assert_frame_equal(fitted.summary(), summary, rtol=1e-6)
    found = fitted.predict(expected.loc[:, :"k"])
    # The survey's saved moments are those of one Gaussian in place of its 256 skewed fields.
    tolerance = 0.05 if name.endswith("survey") else 0.01
    pd.testing.assert_frame_equal(
        *(each.filter(regex="mean|sd") for each in (found, expected)), rtol=tolerance
    )


def test_a_saved_checkpoint_with_latent_effects_opens():
    chains = RunFolder(SAVED / "../format3/counts").read("checkpoint")
    assert chains.sampler.name == "metropolis + hmc"
    assert chains.states.guide.curvature.shape == (2, 40)


def test_saved_chains_with_a_random_walk_go_on_with_it(tmp_path):
    run = shutil.copytree(SAVED / "../format3/counts", tmp_path / "run")
    # The checkpoint is from the warm-up.
    with pytest.warns(bsj.ConvergenceWarning):
        ranges = bsj.resume(run, draws=50, progress=False).result.values["range"]
    assert RunFolder(run).read("checkpoint").states.fitted is None
    assert ranges.shape == (2, 50, 2)
    assert len(np.unique(ranges)) > 100


def test_a_saved_checkpoint_with_random_knots_opens():
    run = SAVED / "../format2/varying"
    size = bsj.load(run).problem.space.dimension
    chains = RunFolder(run).read("checkpoint")
    assert chains.sampler.name == "hmc + knots"
    assert place(chains.sampler.sampler.gaussian, np.zeros(size)).shape == (size,)


def test_saved_trees_go_on_with_moves_that_they_never_tried(tmp_path):
    run = shutil.copytree(SAVED / "../format3/treed", tmp_path / "run")
    chains, short = RunFolder(run).read("checkpoint"), bsj.load(run).result
    assert (chains.sampler.name, chains.draws) == ("gibbs + trees", 25)
    assert chains.states.partition.tree.max_depth == 2
    with pytest.warns(bsj.ConvergenceWarning):
        longer = bsj.resume(run, draws=50, progress=False).result
    np.testing.assert_array_equal(longer.values["tree_cut"][:, :25], short.values["tree_cut"])
    tried = longer.statistics["insert_tried"]
    assert (tried[:, :25].any(), tried[:, 25:].any()) == (False, True)


def test_a_saved_checkpoint_resumes(tmp_path):
    shutil.copytree(SAVED / "interrupted", tmp_path / "run")
    resumed, whole = bsj.resume(tmp_path / "run", progress=False), bsj.load(SAVED / "stationary")
    first, second = (each.posterior["posterior"]["range"].to_numpy() for each in (resumed, whole))
    assert first.shape == second.shape
    np.testing.assert_allclose(first[:, :25], second[:, :25])


def test_saved_chains_with_a_patchwork_can_be_extended(tmp_path):
    run = shutil.copytree(SAVED / "../format3/patchwork", tmp_path / "run")
    short, longer = bsj.load(run), bsj.resume(run, draws=50, progress=False)
    assert (longer.chains.sampler.proposal.centres.shape, longer.chains.draws) == ((24, 3), 50)
    np.testing.assert_allclose(longer.result.values["range"][:, :25], short.result.values["range"])


def test_no_two_classes_that_can_be_saved_share_a_name():
    for module in pkgutil.walk_packages(bsj.__path__, "bigspatial_jax."):
        with contextlib.suppress(ImportError):
            if not module.name.endswith("__main__"):
                importlib.import_module(module.name)
    ours = {(c.__name__, c.__module__) for c in codec._subclasses(eqx.Module)}
    names = Counter(name for name, module in ours if module.startswith("bigspatial_jax."))
    assert len(names) > 100
    assert [name for name, count in names.items() if count > 1] == []
