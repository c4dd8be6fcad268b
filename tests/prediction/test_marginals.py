"""What `predict` makes of a fit's stored draws."""

import ast
import dataclasses
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import bigspatial_jax as bsj
from bigspatial_jax.families import base
from bigspatial_jax.families.mixture import Mixture
from bigspatial_jax.families.poisson import Poisson
from bigspatial_jax.posterior import latent
from bigspatial_jax.prediction import predictor
from bigspatial_jax.prediction.predictor import Choice, tabulated
from tests.support import gaussian_field

SAVED = Path(__file__).parents[1] / "workflow"

pytestmark = pytest.mark.filterwarnings("ignore::bigspatial_jax.base.errors.ConvergenceWarning")


def saved(run):
    return bsj.load(SAVED / run), pd.read_csv(SAVED / run / "predicted.csv").loc[:, :"k"]


def with_result(fitted, **changes):
    return bsj.Fit(fitted.problem, fitted.plan, dataclasses.replace(fitted.result, **changes))


def test_a_long_lower_tail_of_the_stored_fields_does_not_raise_the_mean():
    fitted, sites = saved("format4/survey")
    effects, weights = fitted.result.effects, fitted.result.effects[latent.WEIGHTS].copy()
    # As where only zeros were seen: half of the fields are all but nothing on the link's scale.
    weights[:, :, 128:, 0] -= 4.0
    skewed = with_result(fitted, effects=effects | {latent.WEIGHTS: weights})
    upper = {
        name: np.tile(effects[name][:, :, :128], (2, 1)) for name in effects if "latent" in name
    }
    expected = with_result(fitted, effects=effects | upper).predict(sites, latent=True)["mean"] / 2
    np.testing.assert_allclose(skewed.predict(sites, latent=True)["mean"], expected, rtol=1e-6)


def test_a_count_at_a_fitted_site_has_that_sites_own_nugget():
    fitted, _ = saved("format3/counts")
    own, rows, choice = fitted.predictor, fitted.problem.data.rows, Choice(None)
    model, numbers = fitted.problem.model(fitted.plan), np.arange(len(rows.sites))
    fields = np.vstack([latent.predictors(model, v, numbers) for v in own.parameters(choice)])
    expected = special.expit(fields).mean(axis=0)
    mean, _ = tabulated(own.distributions(rows, False, choice), len(numbers))
    np.testing.assert_allclose(mean, rows.size * expected, rtol=1e-6)
    maps = own.maps(rows, True, choice, len(fields), 0, None, expected=True)
    np.testing.assert_allclose(np.vstack([m for _, m in maps]).mean(axis=0), expected, rtol=1e-6)

    # Two rows at a new site share a nugget too, and so differ only as binomial draws do.
    twins = rows.take(np.zeros(2, dtype=int))
    twins = dataclasses.replace(twins, sites=twins.sites + np.eye(4)[0] / 100, size=np.full(2, 1e8))
    shares = np.vstack([m for _, m in own.maps(twins, False, choice, 20, 0, None)]) / 1e8
    assert np.abs(shares[:, 0] - shares[:, 1]).max() < 1e-3 < shares[:, 0].std()


def uncertain_border(count):
    """A treed fit to so many sites, whose 64 trees differ only in where they cut y, near 0.5."""
    fitted = bsj.load(SAVED / "format3/treed")
    rng, data = np.random.default_rng(0), fitted.problem.data
    data = data.take(np.zeros(count, dtype=int))
    rows = dataclasses.replace(data.rows, sites=rng.random((count, 2)))
    response = rng.normal(size=count) * np.where(rows.sites[:, 1] > 0.5, 3.0, 0.3)
    data = dataclasses.replace(data, rows=rows, response=response)
    problem = dataclasses.replace(fitted.problem, data=data)
    values = {n: np.repeat(v[:1, -1:], 64, axis=1) for n, v in fitted.result.values.items()}
    values["tree_cut"][0, :, 1] = 0.5 + np.linspace(-1e-4, 1e-4, 64)
    values["nugget"][..., :2], values["variance"][..., :2] = [0.09, 9.0], 0.01
    result = dataclasses.replace(fitted.result, values=values, coefficients=np.zeros((1, 64, 1)))
    return bsj.Fit(problem, problem.prepare(), result)


def test_beside_an_uncertain_border_every_tree_counts(monkeypatch):
    monkeypatch.setattr(predictor, "_MANY_SITES", 1000)
    fitted = uncertain_border(1100)
    offsets = np.array([-0.9e-4, 0.0, 0.9e-4])
    found = fitted.predict(pd.DataFrame({"x": 0.5, "y": 0.5 + offsets}))
    above = np.mean(offsets[:, None] > np.linspace(-1e-4, 1e-4, 64), axis=1)
    np.testing.assert_allclose(found["sd"] ** 2, 0.09 + above * (9.0 - 0.09), atol=0.02)


def test_few_draws_of_the_parameters_predict_as_many_do(fitted, frame, monkeypatch):
    many = fitted.predict(frame[:20].assign(x=frame["x"] + 0.02))
    monkeypatch.setattr(predictor, "_MANY_SITES", 10)
    assert len(fitted.predictor.parameters(Choice(None))) == 16
    few = fitted.predict(frame[:20].assign(x=frame["x"] + 0.02))
    assert np.all(np.abs(few["mean"] - many["mean"]) < 0.1 * many["sd"])
    np.testing.assert_allclose(few["sd"], many["sd"], rtol=0.05)


def test_prediction_leaves_the_callers_precision_alone():
    fitted, sites = saved("format4/hurdle")
    expected, own = fitted.predict(sites), fitted.predictor
    with jax.enable_x64(False):
        found = fitted.predict(sites)
        assert not jax.config.jax_enable_x64
        rows = own.rows(sites, True)
        for batches in (
            own.distributions(rows, True, Choice(None)),
            own.maps(rows, True, Choice(None), 2, 0, None),
        ):
            next(batches)
            assert not jax.config.jax_enable_x64
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


def test_no_generator_yields_while_it_has_changed_the_precision():
    def yields(node):
        return any(isinstance(each, ast.Yield | ast.YieldFrom) for each in ast.walk(node))

    found = [
        f"{file.name}:{node.lineno}"
        for file in Path(bsj.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(file.read_bytes()))
        if isinstance(node, ast.With) and yields(node)
        if any(ast.unparse(item) == "numerics()" for item in node.items)
    ]
    assert found == []


@given(st.integers(0, 10**6), st.integers(1, 40), st.sampled_from([0.001, 0.025, 0.5, 0.975]))
def test_a_mixtures_quantile_inverts_its_distribution_function(seed, components, level):
    rng = np.random.default_rng(seed)
    means = rng.standard_t(2, (components, 6))
    # At the first sites the components are points, as at a fitted site of a latent field.
    variances = rng.lognormal(0, 2, means.shape) * (np.arange(6) > 1)
    mixture = Mixture(means, variances)
    found, step = mixture.quantile(level), 1e-5 * (np.ptp(means, axis=0) + mixture.sd()) + 1e-12
    assert np.all(1 - mixture.exceedance(found - 10 * step) <= level + 1e-6)
    assert np.all(1 - mixture.exceedance(found + 10 * step) >= level - 1e-6)


def test_counts_are_summarised_alike_in_batches_of_any_size(monkeypatch):
    rng = np.random.default_rng(0)
    mixture, size = Mixture(rng.normal(size=(4, 7)), rng.random((4, 7))), np.arange(1.0, 8)
    whole = tabulated(Poisson().distributions(mixture, size, False), 7)
    monkeypatch.setattr(base, "SITES_AT_ONCE", 3)
    np.testing.assert_allclose(tabulated(Poisson().distributions(mixture, size, False), 7), whole)


@pytest.mark.parametrize(
    ("rows", "reach", "sd", "blank"),
    [(12, 1.5, 3.0, True)]
    + [
        pytest.param(*case, marks=pytest.mark.slow)
        for case in ((9, 1.0, 2.0, True), (200, 3.0, 2.0, True), (200, 1.0, 0.7, False))
    ],
)
def test_a_lognormal_moment_that_is_noise_is_left_empty(rows, reach, sd, blank, recwarn):
    rng = np.random.default_rng(0)
    coords = rng.random((rows, 2))
    z = np.exp(sd * gaussian_field(rng, coords, range_=0.6))
    train = pd.DataFrame(coords, columns=["x", "y"]).assign(z=z)
    sites = pd.DataFrame({"x": reach * np.linspace(0.7, 1.0, 5), "y": 0.5, "z": 1.0})
    options = {"transform": "log", "method": "laplace", "progress": False}
    fits = [bsj.fit(train, "x,y", "z", seed=seed, **options) for seed in (0, 1)]
    first, second = (each.predict(sites) for each in fits)
    assert first["sd"].isna().any() == blank
    assert any("left empty" in str(each.message) for each in recwarn) == blank
    for name, tolerance in (("mean", 0.1), ("sd", 0.3)):
        given = first[name].notna() & second[name].notna()
        np.testing.assert_allclose(first[name][given], second[name][given], rtol=tolerance)
    np.testing.assert_allclose(first["median"], second["median"], rtol=0.15)
    centre = first["mean"].fillna(first["median"])
    assert fits[0].score(sites)["mae"] == pytest.approx(np.abs(centre - 1).mean())
