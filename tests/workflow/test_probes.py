"""Chains are compared by their local parameters, whatever trees give those."""

import numpy as np
import pytest

from bigspatial_jax.fitting import probes
from bigspatial_jax.inference.diagnostics import convergence
from bigspatial_jax.models.treed.covariance import TREE_VALUES
from bigspatial_jax.models.treed.notation import to_arrays
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Problem

SHAPE = 2, 130
# The same three bands, by two trees. A third tree has its first cut elsewhere.
LEFT = 0, 0.7, (0, 0.3, None, None), None
RIGHT = 0, 0.3, None, (0, 0.7, None, None)
OTHER = 0, 0.5, None, (0, 0.7, None, None)


def diagnosed(frame, second):
    options = {"model": "treed", "isotropic": True, "max_depth": 2, "vary": "variance,nugget"}
    problem = Problem.pose(frame, Options("x,y", "z", fix={"nugget": 0.1}, **options))
    rng, trees = np.random.default_rng(0), [to_arrays(each, 2) for each in (LEFT, second)]
    values = {"variance": rng.normal([1, 5, 9, 50], 0.1, (*SHAPE, 4)), "range": rng.random(SHAPE)}
    values["nugget"] = np.full((*SHAPE, 4), 0.1)
    for name, field in zip(TREE_VALUES, ("axis", "cut", "region"), strict=True):
        values[name] = np.stack([[getattr(tree, field)] * SHAPE[1] for tree in trees])
    return values["variance"], probes.diagnosed(problem, values)


def test_unlike_trees_with_the_same_regions_agree(frame):
    variances, local = diagnosed(frame, RIGHT)
    assert [*local] == ["variance"]
    bands = np.bincount(np.digitize(frame["x"], [0.3, 0.7]))
    expected = np.repeat([convergence(variances[..., k]) for k in range(3)], bands, axis=0)
    np.testing.assert_allclose(np.sort(local["variance"]), np.sort(expected.T))
    assert probes.unconverged(local, 1.05, 100) == []
    table = probes.table(probes.summarized(local))
    assert table.loc["local variance", "rhat"] == pytest.approx(expected[:, 0].max())


def test_the_sites_between_two_cuts_do_not(frame):
    local = diagnosed(frame, OTHER)[1]
    assert np.sum(local["variance"][0] > 1.5) == frame["x"].between(0.3, 0.5).sum()
    assert probes.unconverged(local, 1.05, 1)[0].startswith("local variance (R-hat 1.")
