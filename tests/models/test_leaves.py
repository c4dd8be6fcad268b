"""Which likelihood a tree's leaves have by default, and which they predict with."""

from pathlib import Path

import numpy as np
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.models.treed.model import MODEL
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Problem
from tests.support import simulated_frame

SAVED = Path(__file__).parent.parent / "workflow/format3/treed"


def posed(**options):
    frame = simulated_frame().assign(count=np.arange(120) % 5)
    given = {"coords": "x,y", "response": "z", "model": "treed"} | options
    return Problem.pose(frame, Options(**given))


def test_leaves_are_separate_unless_they_are_asked_to_be_joint():
    assert posed().covariance.separate
    assert not posed(leaves="joint").covariance.separate


@pytest.mark.filterwarnings("ignore::bigspatial_jax.ConvergenceWarning")
def test_a_run_that_was_saved_under_the_joint_default_stays_joint():
    problem = bsj.load(SAVED).problem
    assert problem.options.leaves is None
    assert not problem.covariance.separate


def test_weights_of_knots_are_read_under_the_leaves_that_they_were_drawn_for():
    counts = {"response": "count", "family": "poisson", "tree": "x=0.5", "fixed_tree": True}
    assert not MODEL.predicting(posed(**counts)).covariance.separate
    assert MODEL.predicting(posed(knots=9, **counts)).covariance.separate
    with pytest.raises(bsj.InputError, match="leaves that it was fitted with"):
        MODEL.views["separate_leaves"](posed(knots=9, leaves="joint", **counts), None)
