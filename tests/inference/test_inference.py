import itertools

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import special, stats

import bigspatial_jax as bsj
from bigspatial_jax.inference.chains import CHUNK, advance, start_chains
from bigspatial_jax.inference.importance import adapt_patchwork, adapt_proposal, importance_sample
from bigspatial_jax.inference.independence import Independence
from bigspatial_jax.inference.laplace import fit_laplace
from bigspatial_jax.inference.nuts import NUTS
from bigspatial_jax.inference.optimize import maximize
from bigspatial_jax.inference.patchwork import Patchwork
from bigspatial_jax.inference.proposal import Proposal
from tests import monte_carlo as mc
from tests.support import Skewed

KEY = jax.random.key(0)


def ignore(count):
    pass


def laplace_of(target):
    return fit_laplace(target, maximize(target, [np.array([-6.0, 3.0])])[0].position)


def begin(target, kernel):
    laplace = laplace_of(target)
    proposal = Proposal.around(laplace)
    sample = importance_sample(KEY, target, proposal, 64, 1, ignore)
    sampler = Independence(proposal) if kernel == "independence" else NUTS(laplace.scale)
    if kernel == "patchwork":
        sampler = Independence(adapt_patchwork(KEY, target, proposal, 1, ignore)[0], repeats=2)
    return start_chains(sampler, target, sample.resample(np.random.default_rng(0), 4))


def after(chunks, target, chains, devices=1):
    return next(itertools.islice(advance(KEY, target, chains, devices), chunks - 1, None))


def assert_weighted_mean(sample, expected, resolution):
    def weighted_mean(rows):
        return np.average(rows[:, 1:], axis=0, weights=rows[:, 0])

    rows = np.c_[sample.weights, sample.points.position]
    mc.assert_statistic(weighted_mean, rows, expected, resolution)


def test_laplace_finds_the_mode_and_the_curvature():
    laplace = laplace_of(Skewed(4.0))
    assert laplace.converged
    np.testing.assert_allclose(laplace.mode.position, np.log(4.0), atol=1e-3)
    np.testing.assert_allclose(
        laplace.scale @ laplace.scale.T, [[0.25, 0.25], [0.25, 0.26]], rtol=0.02
    )


def test_a_mode_beyond_a_wall_is_not_called_converged():
    assert not laplace_of(Skewed(4.0, wall=0.0)).converged


def test_no_usable_start_is_an_error():
    with pytest.raises(bsj.FitError, match="every starting point"):
        laplace_of(Skewed(wall=-10.0))


@pytest.mark.statistical
def test_a_proposal_draws_from_its_own_density():
    scale = np.array([[1.0, 0.3], [-0.5, 2.0]])
    proposal = Proposal(
        np.ones(2), scale, np.linalg.inv(scale), np.array([0.5, -0.3]), np.array([0.8, 1.2])
    )
    x = np.asarray(jax.vmap(proposal.sample)(jax.random.split(KEY, 200_000)))
    ratios = np.exp(
        stats.multivariate_normal([1.0, 1.0]).logpdf(x) - proposal.normalized_log_density(x)
    )
    mc.assert_mean(ratios, 1.0, resolution=0.02)


@pytest.mark.statistical
def test_adaptation_learns_the_skew_and_the_weights_give_the_mean():
    target = Skewed()
    start = Proposal.around(laplace_of(target))
    before, after_ = (
        importance_sample(KEY, target, proposal, 8000, 2, ignore)
        for proposal in (start, adapt_proposal(KEY, target, start, 2, ignore)[0])
    )
    assert after_.efficiency > max(0.75, 1.5 * before.efficiency)
    assert_weighted_mean(after_, special.digamma(0.5), resolution=0.18)


@pytest.mark.statistical
def test_a_patchwork_is_a_mixture_of_scipys_t_and_draws_from_it():
    rng = np.random.default_rng(0)
    points = rng.standard_normal((500, 3)) ** 2 @ rng.standard_normal((3, 3))
    patchwork = Patchwork.fitted(points, rng.random(500))
    shares = np.exp(patchwork.log_shares)
    parts = [
        stats.multivariate_t(c, s @ s.T, 6)
        for c, s in zip(patchwork.centres, patchwork.scales, strict=True)
    ]
    expected = np.log(shares @ [part.pdf(points) for part in parts])
    np.testing.assert_allclose(patchwork.log_density(points), expected)
    np.testing.assert_allclose(jax.vmap(patchwork.log_density)(points), expected)
    drawn = np.asarray(jax.vmap(patchwork.sample)(jax.random.split(KEY, 40_000))).sum(axis=1)
    sums = stats.t(6, patchwork.centres.sum(axis=1), [part.shape.sum() ** 0.5 for part in parts])
    assert stats.kstest(drawn, lambda x: sums.cdf(x[:, None]) @ shares).pvalue > mc.FALSE_ALARMS


def test_a_patchwork_survives_chains_that_never_moved():
    patchwork = Patchwork.fitted(np.array([[1.0, 2.0, 3.0], [1.0, 2.5, 3.0]]), np.ones(2))
    assert np.isfinite(patchwork.log_density(np.zeros(3)))


class Bent(eqx.Module):
    """u is standard normal, and v is within 0.2 of u²."""

    def __call__(self, position):
        u, v = position
        return -0.5 * (u**2 + ((v - u**2) / 0.2) ** 2), None


@pytest.mark.statistical
def test_a_patchwork_follows_a_bend_that_one_proposal_misses():
    start = Proposal.around(laplace_of(Bent()))
    single = adapt_proposal(KEY, Bent(), start, 1, ignore)[0]
    patchwork = adapt_patchwork(KEY, Bent(), single, 1, ignore)[0]
    before, found = (
        importance_sample(KEY, Bent(), q, 16_000, 1, ignore) for q in (single, patchwork)
    )
    # The fit of the patchwork is random too: its efficiency is about a half, and the other's 0.02.
    assert found.efficiency > max(0.25, 3 * before.efficiency)
    assert_weighted_mean(found, [0, 1], resolution=0.11)


@pytest.mark.statistical
@pytest.mark.parametrize("kernel", ["independence", "patchwork", "nuts"])
def test_kernels_sample_a_skewed_target_and_reject_where_it_is_nan(kernel):
    target = Skewed(1.0, wall=0.7)
    points = after(300, target, begin(target, kernel), devices=2).kept.point
    u, v = np.moveaxis(points.position, -1, 0)
    assert u.max() < 0.7
    np.testing.assert_array_equal(points.extras, 2 * points.position)
    levels = stats.expon.cdf(np.exp(u)) / stats.expon.cdf(np.exp(0.7))
    mc.assert_uniform(levels, resolution=0.05)
    mc.assert_sd(mc.pooled(v - u), 0.1, resolution=0.06)


def test_chains_go_on_exactly_and_the_target_is_traced_once():
    traces = []

    class Counted(Skewed):
        def __call__(self, position):
            traces.append(1)
            return Skewed.__call__(self, position)

    chains, target = begin(Skewed(), "independence"), Counted()
    whole = after(5, target, chains)
    pieces = after(3, target, after(2, target, chains))
    assert whole.kept.point.position.shape == (4, 4 * CHUNK, 2)
    np.testing.assert_array_equal(whole.kept.point.position, pieces.kept.point.position)
    assert len(traces) == 1
