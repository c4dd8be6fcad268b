"""Each family's density, tails, moments and draws, against SciPy or a series in high precision."""

import math
from decimal import Decimal, localcontext

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import bigspatial_jax as bsj
from bigspatial_jax.data import censoring
from bigspatial_jax.families.beta import Beta
from bigspatial_jax.families.binomial import Binomial
from bigspatial_jax.families.gamma import Gamma
from bigspatial_jax.families.hurdle import Hurdled
from bigspatial_jax.families.identity import Normal
from bigspatial_jax.families.lognormal import LogNormal
from bigspatial_jax.families.mixture import Mixture
from bigspatial_jax.families.negative_binomial import NegativeBinomial
from bigspatial_jax.families.poisson import Poisson
from bigspatial_jax.families.predictive import Counts, Rates
from bigspatial_jax.families.student_t import StudentT
from bigspatial_jax.families.tweedie import Tweedie
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Problem
from tests import monte_carlo as mc

ONE = np.ones(1)
# A family, a size, and SciPy's distribution for a mean.
LAWS = {
    "negative-binomial": (NegativeBinomial(2.5), 3.0, lambda m: stats.nbinom(2.5, 2.5 / (2.5 + m))),
    "gamma": (Gamma(3.5), 2.0, lambda m: stats.gamma(3.5, scale=m / 3.5)),
    "lognormal": (LogNormal(0.4), 2.0, lambda m: stats.lognorm(0.4, scale=m * np.exp(-0.08))),
    "beta": (Beta(9.0), 1.0, lambda m: stats.beta(9 * m, 9 * (1 - m))),
    "student-t": (StudentT(0.7, 6.5), 1.0, lambda m: stats.t(6.5, m, 0.7)),
    "normal": (Normal(0.49), 1.0, lambda m: stats.norm(m, 0.7)),
    "poisson": (Poisson(), 3.0, stats.poisson),
    "binomial": (Binomial(), 9.0, lambda m: stats.binom(9, m / 9)),
}


def log_density(family, predictor, value, size):
    given = value * ONE, size * ONE
    return float((family.kernel(predictor * ONE, *given) + family.log_constant(*given))[0])


@pytest.mark.parametrize("name", LAWS)
@given(predictor=st.floats(-2, 2), chance=st.floats(0.02, 0.98))
def test_density_variance_and_tails_are_scipys(name, predictor, chance):
    family, size, law_of = LAWS[name]
    rate = family.rate(predictor * ONE)
    law = law_of(size * rate[0])
    value = float(law.ppf(chance))
    expected = law.logpmf(value) if family.whole else law.logpdf(value)
    assert log_density(family, predictor, value, size) == pytest.approx(expected, abs=1e-8)
    assert family.variance(rate, size * ONE) == pytest.approx(law.var())
    assert family.above(value, rate, size * ONE) == pytest.approx(law.sf(value), abs=1e-9)
    if family.takes_limits() and value != 0 and value != size:
        at = predictor * ONE, value * ONE, size * ONE
        assert family.log_tail(*at, -1)[0] == pytest.approx(law.logcdf(value), abs=1e-6)
        assert family.log_tail(*at, 1)[0] == pytest.approx(law.logsf(value - family.whole), 1e-5)


@pytest.mark.statistical
@pytest.mark.parametrize("name", LAWS)
def test_draws_follow_the_distribution(name):
    family, size, law_of = LAWS[name]
    rate = family.rate(np.full(40_000, 0.3))
    drawn, law = (
        family.draw(np.random.default_rng(0), rate, size + 0 * rate),
        law_of(size * rate[0]),
    )
    points = law.ppf([0.05, 0.3, 0.6, 0.95])
    mc.assert_mean(drawn[:, None] <= points, law.cdf(points), resolution=0.016)


def compound_poisson(value, mean, dispersion, shape):
    """The log-density of a Poisson sum of gammas of a whole `shape`, to 50 digits."""
    with localcontext(prec=50):
        y, mu, phi = map(Decimal, (value, mean, dispersion))
        p = Decimal(shape + 2) / (shape + 1)
        number, scale = mu ** (2 - p) / (phi * (2 - p)), phi * (p - 1) * mu ** (p - 1)
        total, term = Decimal(0), number * (y / scale) ** shape / math.factorial(shape - 1)
        for j in range(1, 4000):
            total += term
            term *= number * (y / scale) ** shape / (j + 1)
            term /= math.prod(range(j * shape, (j + 1) * shape))
        return float((total / y).ln() - number - y / scale)


@pytest.mark.parametrize("shape", [1, 2, 9])
@pytest.mark.parametrize("dispersion", [0.03, 1.0, 13.0])
@pytest.mark.parametrize("value", [1e-3, 0.8, 40.0])
def test_the_tweedie_density_is_the_whole_series(shape, dispersion, value):
    found = log_density(Tweedie(dispersion, (shape + 2) / (shape + 1)), 0.5, value, 2.0)
    expected = compound_poisson(value, 2 * math.exp(0.5), dispersion, shape)
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.statistical
@pytest.mark.parametrize(("power", "dispersion"), [(1.2, 1.5), (1.6, 4.0), (1.9, 0.3)])
def test_the_tweedie_tail_and_draws_agree_with_its_density(power, dispersion):
    family, rate = Tweedie(dispersion, power), np.full(40_000, 2.0)
    grid = np.geomspace(1.5, 400, 4001)
    tail = integrate.simpson(
        np.exp(family.kernel(0 * grid + np.log(2), grid, 0 * grid + 1)), x=grid
    )
    assert family.above(1.5, rate[:1], ONE) == pytest.approx(tail, abs=1e-5)
    zero = np.exp(log_density(family, np.log(2), 0.0, 1.0))
    assert family.above(0.0, rate[:1], ONE) == pytest.approx(1 - zero)
    drawn = family.draw(np.random.default_rng(0), rate, rate / 2)
    chances = np.array([zero, tail])
    errors = np.sqrt(chances * (1 - chances) / len(drawn))
    found = [np.mean(drawn == 0), np.mean(drawn > 1.5)]
    mc.assert_normal(found, chances, errors, resolution=0.011)
    mc.assert_sd(drawn, family.variance(rate, 1 + 0 * rate)[0] ** 0.5, resolution=0.06)


@pytest.mark.parametrize(
    ("power", "dispersion"), [(1.03, 0.02), (1.05, 2.0), (1.5, 0.01), (1.5, 8.0), (1.95, 0.3)]
)
def test_a_tweedie_limit_has_the_chance_of_the_whole_series(power, dispersion):
    at, limit = np.meshgrid([-30.0, -3, -0.3, 0, 0.7, 1.1, 3, 30], [0.0, 0.05, 2.0])
    family, mean = Tweedie(np.array(dispersion), np.array(power)), np.exp(at)
    j = np.arange(1, 3000)[:, None, None]
    number = mean ** (2 - power) / (dispersion * (2 - power))
    scale = dispersion * (power - 1) * mean ** (power - 1)
    sums, chances = stats.gamma(j * (2 - power) / (power - 1), 0, scale), stats.poisson(number)
    below = np.exp(-number) + np.sum(chances.pmf(j) * sums.cdf(limit), axis=0)
    for side, chance in ((-1, below), (1, np.sum(chances.pmf(j) * sums.sf(limit), axis=0))):
        found, slope = tail_and_slope(family, at, limit, side)
        assert np.isfinite([found, slope]).all()
        sure = (chance > 1e-100) & (np.abs(at) < 5)
        np.testing.assert_allclose(found[sure], np.log(chance[sure]), atol=2e-4)
    sure = np.abs(at) < 5
    np.testing.assert_allclose(family.above(limit, mean, 1.0)[sure], chance[sure], atol=1e-4)


@eqx.filter_jit
def tail_and_slope(family, at, limit, side):
    return jax.jvp(lambda x: family.log_tail(x, limit, 1.0, side), (at,), (1 + 0 * at,))


@pytest.mark.statistical
def test_a_hurdle_has_the_moments_quantiles_and_scores_of_its_draws():
    def part(family, mean):
        return Counts(
            Rates(Mixture(np.full((1, 2), mean), np.full((1, 2), 0.3)), family), np.ones(2)
        )

    hurdle = Hurdled(part(Binomial(), 0.4), part(Gamma(np.full((1, 1), 3.0)), 1.0))
    rng, seen = np.random.default_rng(0), np.array([0.0, 4.0])
    chance = 1 / (1 + np.exp(-rng.normal(0.4, 0.3**0.5, 200_000)))
    means = rng.lognormal(1.0, 0.3**0.5, len(chance))
    drawn = rng.binomial(1, chance) * rng.gamma(3, means / 3)
    found = hurdle.mean(), hurdle.sd(), hurdle.exceedance(0.0), hurdle.exceedance(3.0)

    def summaries(own):
        return own.mean(), own.std(), np.mean(own > 0), np.mean(own > 3)

    found = np.array(found)[:, 0]
    mc.assert_statistic(summaries, drawn, found, resolution=0.04 * found)
    assert not hurdle.quantile(0.3).any()
    np.testing.assert_allclose(hurdle.quantile(0.8), np.quantile(drawn, 0.8), rtol=0.06)
    crps = np.abs(drawn[:, None] - seen).mean(axis=0) - np.abs(np.diff(drawn)).mean() / 2
    np.testing.assert_allclose(hurdle.crps(seen), crps, rtol=0.04)
    densities = 1 - chance.mean(), chance.mean() * stats.gamma(3, scale=means / 3).pdf(4).mean()
    np.testing.assert_allclose(hurdle.log_score(seen), -np.log(densities), atol=0.01)


def posed(values, **options):
    x = np.random.default_rng(0).random(12)
    return Problem.pose(pd.DataFrame({"x": x, "z": values * 3}), Options("x", "z", **options))


@pytest.mark.parametrize(
    ("family", "values", "advice"),
    [
        ("negative-binomial", [1, 2, 0.5, 4], "gamma"),
        ("gamma", [1.5, 2, 0, 4], "tweedie or hurdle-gamma"),
        ("tweedie", [1.5, 2, -1, 4], "student-t"),
        ("hurdle-gamma", [1.5, 0, -1, 4], "student-t"),
        ("beta", [0.1, 0.5, 1, 0.2], "binomial"),
        ("beta", [0.1, 0.5, 40, 0.2], "percentages"),
        ("hurdle-gamma", ["1", "0", "<1", "4"], "tweedie"),
    ],
)
def test_a_value_outside_the_support_is_refused_with_its_row_and_advice(family, values, advice):
    with pytest.raises(bsj.InputError, match=rf"(?is)row 3\b.*{advice}"):
        posed(values, family=family)


def test_a_family_with_a_dispersion_has_a_nugget_only_with_a_prior():
    values, family = [1, 2, 0, 7], "negative-binomial"
    assert "nugget" not in posed(values, family=family).space.priors
    assert "nugget" in posed(values, family=family, priors={"nugget": "HalfNormal(1)"}).space.priors


@given(st.sampled_from(["<", "< ", " <=", "≤", ">", "> ", "≥"]), st.floats(-1e6, 1e6))
def test_a_limit_keeps_its_number_and_its_side(sign, number):
    frame, limits = censoring.separated(pd.DataFrame({"z": ["1.5", f"{sign}{number}"]}), ["z"])
    assert frame["z"].astype(float).tolist() == [1.5, number]
    assert limits["z"].sides.tolist() == [0, 1 if sign.strip() in ">≥" else -1]


def test_the_limit_of_a_count_is_one_that_it_may_equal():
    data = posed(["<3", "<=3", ">4.5", "1"], family="poisson").data
    assert (data.response[:4].tolist(), data.sides[:4].tolist()) == ([2, 3, 5, 1], [-1, -1, 1, 0])
