"""Programs that import from the module paths of release bf44d7b keep working."""

import dataclasses
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import bigspatial_jax as bsj
from bigspatial_jax.options.assembly import Options

# A module of that release on each line, with the names that it defined.
RELEASED = [line.split() for line in (Path(__file__).parent / "released_names.txt").open()]


def test_every_name_is_found_at_its_old_path():
    modules = {path: importlib.import_module(f"bigspatial_jax.{path}") for path, *_ in RELEASED}
    lost = [(p, name) for p, *names in RELEASED for name in names if not hasattr(modules[p], name)]
    assert (len(modules), lost) == (183, [])


def test_an_old_path_gives_and_sets_the_very_same_objects(monkeypatch):
    from bigspatial_jax.workflow import fitted

    from bigspatial_jax.fitting import sampling
    from bigspatial_jax.models.treed import TreedModel, covariance

    assert (fitted.Fit, TreedModel, bsj.errors.FitError) == (
        bsj.Fit,
        covariance.TreedModel,
        bsj.FitError,
    )
    monkeypatch.setattr("bigspatial_jax.workflow.estimate.by_chains", print)
    assert sampling.by_chains is print
    with pytest.raises(ImportError):
        from bigspatial_jax.workflow.fitted import Absent  # noqa: F401
    with pytest.raises(ModuleNotFoundError):
        import bigspatial_jax.workflow.absent  # noqa: F401


def test_an_old_path_may_be_the_first_import_and_may_use_a_star():
    code = "from bigspatial_jax.models.stationary import *; print(StationaryModel.__module__)"
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.startswith("bigspatial_jax.models.stationary.")


def test_options_still_read_and_change_as_one_flat_record():
    assert importlib.import_module("bigspatial_jax.workflow.options").Options is Options
    options = Options("x,y", "z", model="treed", max_depth=2)
    assert (options.coords, options.max_depth, options.random_tree) == (("x", "y"), 2, True)
    assert (options.time, options.basis, options.dynamic, options.collapsed) == (
        None,
        None,
        False,
        False,
    )
    changed = dataclasses.replace(options, draws=50)
    assert (changed.draws, changed.max_depth, options.draws) == (50, 2, None)


@pytest.mark.parametrize("name", ["vary", "vary_with", "split_on", "varying_coefficients"])
def test_an_empty_list_of_names_asks_for_nothing(name):
    plain, empty = Options("x,y", "z"), Options("x,y", "z", **{name: ""})
    assert empty.keywords() == plain.keywords()
