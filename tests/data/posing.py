"""Simulated tables of several sizes and scales, and the problems that they pose."""

import warnings

import numpy as np
import pandas as pd
import pytest

from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Problem
from bigspatial_jax.runtime import numerics
from tests.support import gaussian_field

draws = pytest.mark.parametrize("draw", range(3))
SIZES = (150, 400, 90)
SIDES = (100.0, 3e5, 0.5)


def field(draw, n=None):
    """A generator, and sites whose `z` is a field of variance 0.5."""
    rng = np.random.default_rng(draw)
    sites = rng.random((n or SIZES[draw % 3], 2))
    z = gaussian_field(rng, sites, variance=0.5, nugget=0.02)
    return rng, pd.DataFrame(np.c_[sites * SIDES[draw % 3], z], columns=["x", "y", "z"])


def pose(frame, coords="x,y", response="z", **options):
    with warnings.catch_warnings(action="ignore"), numerics():
        return Problem.pose(frame, Options(coords, response, smoothness=0.5, **options))


def said(problem):
    return " | ".join(problem.notes)


def assert_same_rows(found, expected):
    for part in ("sites", "covariates", "known_variance", "size"):
        np.testing.assert_array_equal(
            *(getattr(each.data.rows, part) for each in (found, expected))
        )
    np.testing.assert_array_equal(found.data.response, expected.data.response)
    np.testing.assert_array_equal(found.data.sides, expected.data.sides)
