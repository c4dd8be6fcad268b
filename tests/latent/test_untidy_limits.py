"""Limits as laboratories write them, and far from what the field expects."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bigspatial_jax as bsj
from bigspatial_jax.data import censoring
from bigspatial_jax.families.base import slope_and_curvature
from bigspatial_jax.families.beta import Beta
from bigspatial_jax.families.binomial import Binomial
from bigspatial_jax.families.gamma import Gamma
from bigspatial_jax.families.negative_binomial import NegativeBinomial
from bigspatial_jax.families.poisson import Poisson
from bigspatial_jax.families.student_t import StudentT
from bigspatial_jax.io.tables import read_table
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Problem

pytestmark = pytest.mark.filterwarnings("error::bigspatial_jax.base.errors.DataWarning")
AMOUNTS = [f"{each:.2f}" for each in np.random.default_rng(0).gamma(3, 2, 40)]


def posed(cells, **options):
    frame = pd.DataFrame({"x": np.random.default_rng(0).random(len(cells)), "z": cells})
    return Problem.pose(frame, Options("x", "z", **options)).data


@pytest.mark.parametrize(
    ("cell", "times", "limit", "side"),
    [("< 0,1", 1, 0.1, -1), ("≤0,1", 90, 0.1, -1), (">1.000", 1, 1000, 1), ("<-2,5", 1, -2.5, -1)],
)
def test_a_limit_has_the_decimal_mark_of_its_column(cell, times, limit, side, tmp_path):
    cells = [cell] * times + [each.replace(".", ",") for each in AMOUNTS]
    (file := tmp_path / "a.csv").write_text("x;z\n" + "".join(f"1;{each}\n" for each in cells))
    cells = read_table(file, decimal="comma" if side > 0 else None)["z"]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(is skewed|out of line)")
        data = posed(cells)
    assert (data.response[0], data.sides[0], data.response[-1]) == (limit, side, float(AMOUNTS[-1]))


@pytest.mark.parametrize(
    ("cell", "limit", "side"),
    [
        *((f"{sign}5", 5, -1) for sign in ("≦", "⩽", "=<", "ND<", "n.d. < ")),
        *((f"{sign}50", 50, 1) for sign in ("≧", "=>", ">")),
        ("ND (<0.1)", 0.1, -1),
        (">9999", 9999, 1),
    ],
)
def test_a_repeated_limit_is_read_and_is_no_fill_value(cell, limit, side):
    data = posed([cell] * 4 + AMOUNTS)
    assert (data.response[:4].tolist(), data.sides[:4].tolist()) == ([limit] * 4, [side] * 4)


def test_a_fill_value_beside_limits_is_still_missing():
    with pytest.warns(bsj.DataWarning):
        data = posed([">9999", "-9999", *AMOUNTS])
    assert (data.response[:2].tolist(), data.sides.sum()) == ([9999, float(AMOUNTS[0])], 1)


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["not detected", *AMOUNTS], {}, "detection limit"),
        (["<0.1 mg/kg", *AMOUNTS], {}, "'<0.1 mg/kg'.*no units"),
        (["0", *AMOUNTS], {"transform": "log"}, "<0.1.*hurdle-lognormal"),
        (["<0", *"1213"], {"family": "poisson"}, "no count meets"),
        ([">1", *"1010"], {"family": "binomial"}, "no count meets"),
        ([*"31020"], {"family": "binomial"}, "--trials.*poisson"),
        (["yes", "no"] * 4, {"family": "binomial"}, "1 and 0"),
        ([0.0, 0.3, 0.5, 1.0, 0.2], {"family": "binomial"}, "beta"),
    ],
)
def test_a_refusal_says_what_to_do(cells, options, message):
    with pytest.raises(bsj.InputError, match=message):
        posed(cells, **options)


@pytest.mark.parametrize(
    ("family", "limit", "size", "law_of"),
    [
        (Gamma(30.0), 1.0, 1.0, lambda m: stats.gamma(30, scale=m / 30)),
        (Gamma(0.2), 1.0, 1.0, lambda m: stats.gamma(0.2, scale=m / 0.2)),
        (Poisson(), 2000.0, 2000.0, stats.poisson),
        (Binomial(), 3.0, 500.0, lambda m: stats.binom(500, m / 500)),
        (Binomial(True), 3.0, 9.0, lambda m: stats.binom(9, m / 9)),
        (NegativeBinomial(0.3), 100.0, 1.0, lambda m: stats.nbinom(0.3, 0.3 / (0.3 + m))),
        (Beta(9.0), 0.01, 1.0, lambda m: stats.beta(9 * m, 9 * (1 - m))),
        (StudentT(0.1, 2.5), 0.0, 1.0, lambda m: stats.t(2.5, m, 0.1)),
    ],
)
def test_a_tail_is_scipys_and_has_a_slope_however_far_out(family, limit, size, law_of):
    at = np.array([-40.0, -8, -4, -1, 0, 0.05, 1, 4, 8, 40])
    law, given = law_of(size * family.rate(at)), (limit + 0 * at, size + 0 * at)
    for side, chance in ((-1, law.cdf(limit)), (1, law.sf(limit - family.whole))):
        found = family.log_tail(at, *given, side)
        slope, curvature = slope_and_curvature(lambda x, s=side: family.log_tail(x, *given, s), at)
        assert np.isfinite([found, slope, curvature]).all()
        sure = (chance > 1e-200) & (np.abs(at) < 5)
        np.testing.assert_allclose(found[sure], np.log(chance[sure]), rtol=1e-6, atol=1e-4)


def test_limits_alone_cannot_be_scored():
    with pytest.raises(bsj.InputError, match="none can be scored"):
        censoring.scored(pd.DataFrame({"z": ["<1", ">2"]}), "z")
