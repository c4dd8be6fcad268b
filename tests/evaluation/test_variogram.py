import numpy as np
import pandas as pd
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.cli.parser import build_parser
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior.problem import Problem
from tests.support import gaussian_field

LATTICE = np.indices((45, 45)).reshape(2, -1).T / 45
SCATTERED = np.random.default_rng(0).random((2000, 2))


@pytest.mark.parametrize(
    "coords", [LATTICE, SCATTERED, SCATTERED[:, :1]], ids=["lattice", "plane", "line"]
)
def test_it_finds_the_nugget_and_not_the_short_range_variation(coords):
    rng = np.random.default_rng(1)
    field = gaussian_field(rng, coords, range_=0.2, nugget=0)
    noisy = field + rng.normal(0, 0.3**0.5, len(coords))
    assert bsj.variogram_nugget(coords, noisy) == pytest.approx(0.3, abs=0.06)
    assert 0 <= bsj.variogram_nugget(coords, field) < 0.03


def test_fix_takes_it_less_the_known_error():
    words = "fit d.csv --coords x,y --response z --out run --fix nugget=variogram"
    fix = dict(build_parser().parse_args(words.split()).fix)
    x, y = SCATTERED.T
    frame = pd.DataFrame(
        {"x": x, "y": y, "z": np.random.default_rng(1).normal(size=2000), "sd": 0.6}
    )
    posed = Problem.pose(frame, Options(coords="x,y", response="z", noise_sd="sd", fix=fix))
    assert posed.space.fixed["nugget"] == pytest.approx(1 - 0.36, abs=0.15)


def test_a_smooth_field_keeps_a_nugget_or_is_warned_of():
    x, y = SCATTERED.T
    frame = pd.DataFrame({"x": x, "y": y, "z": np.sin(12 * x) * np.cos(12 * y), "sd": 0.5})
    noisy = frame["z"] + np.random.default_rng(1).normal(0, 0.05, len(x))
    assert bsj.variogram_nugget(SCATTERED, noisy) == pytest.approx(0.0025, rel=0.5)
    options = Options(coords="x,y", response="z", noise_sd="sd", fix={"nugget": "variogram"})
    with pytest.warns(bsj.DataWarning, match="shows no nugget"):
        Problem.pose(frame, options)


def test_too_few_rows_are_refused():
    with pytest.raises(bsj.InputError, match="at least 30 rows"):
        bsj.variogram_nugget(np.arange(5.0), np.arange(5.0))
