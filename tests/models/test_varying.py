"""The varying model: its density, its information, and whole fits."""

import equinox as eqx
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import bigspatial_jax as bsj
from bigspatial_jax.cli.main import main
from bigspatial_jax.fitting.convergence import _unconverged_weights
from bigspatial_jax.fitting.information import Information
from bigspatial_jax.fitting.shrinkage import Shrinkage
from bigspatial_jax.inference.optimize import evaluate_on_host
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior.problem import Problem
from tests import monte_carlo as mc
from tests import reference
from tests.support import gaussian_field


def line(n, repeats):
    rng = np.random.default_rng(0)
    x = rng.random(n)[np.r_[:n, :repeats]]
    return pd.DataFrame(
        {"x": x, "z": rng.normal(size=len(x)), "error": rng.uniform(0, 0.1, len(x))}
    )


def on_the_line(frame, **options):
    """The model, a position, and the dense covariance of the rows as a function of position."""
    keywords = {"model": "varying", "basis": 3, "noise_sd": "error", "fix": {"intercept": 0.0}}
    problem = Problem.pose(frame, Options(coords="x", response="z", **keywords, **options))
    places, basis = problem.space.places(), problem.covariance.basis
    sites = frame[["x"]].to_numpy()
    bumps = np.exp(-((cdist(sites, basis.centres) / basis.widths) ** 2))

    def dense(position):
        variance, range_, nugget = (
            np.exp(
                position[places[name]]
                + np.exp(position[places[f"{name}_spread"]])
                * (bumps @ position[places[f"{name}_weights"]])
            )
            for name in ("variance", "range", "nugget")
        )
        local = (variance, range_[:, None, None] ** 2, np.full(len(sites), 0.5))
        return reference.stein(sites, sites, lambda _: local), nugget + frame[
            "error"
        ].to_numpy() ** 2

    start = problem.space.unconstrain(problem.covariance.guesses(problem.data.scales())[1])
    position = np.asarray(start) + np.random.default_rng(1).normal(0, 0.8, len(start))
    return problem.model(problem.prepare()), position, dense


def test_the_density_and_its_gradient_equal_the_dense_ones():
    # More sites than are localized in one piece, some of them repeated.
    frame = line(530, 20)
    model, position, dense = on_the_line(frame, approx="exact")
    log_prior = eqx.filter_jit(lambda at: model.space.constrain(at)[1])

    def expected(at):
        matrix, noise = dense(at)
        factor = stats.Covariance.from_cholesky(np.linalg.cholesky(matrix + np.diag(noise)))
        return stats.multivariate_normal(cov=factor).logpdf(frame["z"]) + log_prior(at)

    point, gradient = evaluate_on_host(model, position)
    np.testing.assert_allclose(point.log_density, expected(position), rtol=1e-8)
    for step in np.random.default_rng(2).normal(0, 1e-5, (3, len(position))):
        change = (expected(position + step) - expected(position - step)) / 2
        np.testing.assert_allclose(gradient @ step, change, rtol=1e-5)


@pytest.mark.statistical
def test_the_information_equals_the_dense_one_within_its_monte_carlo_error():
    model, position, dense = on_the_line(line(150, 60))

    def matrix(at):
        field, noise = dense(at)
        return field + np.diag(noise)

    steps = 1e-5 * np.eye(len(position))
    slopes = np.array([matrix(position + h) - matrix(position - h) for h in steps]) / 2e-5
    relative = np.linalg.solve(matrix(position), slopes)
    expected = 0.5 * np.einsum("aij,bji->ab", relative, relative)
    # The priors' curvature: gamma, normal or log-normal.
    for name, place in model.space.places().items():
        prior = model.space.priors[name]
        expected[place, place] += (
            prior.rate * np.exp(position[place]) if hasattr(prior, "rate") else prior.scale**-2
        )
    information = Information(model)
    found = np.array([information(position, seed) for seed in range(24)])
    size = np.sqrt(np.diag(expected))
    # Only these entries are used; the spreads have their own marginal density.
    inner = Shrinkage(model.space, model.covariance.shrunk()).inner
    errors = ((found - expected) / size / size[:, None])[:, *np.ix_(inner, inner)]
    # The slack is for the blocks, whose information is not quite that of the exact model.
    mc.assert_mean(errors, 0.0, resolution=0.045, slack=0.03, batches=24)


@pytest.fixture(scope="module")
def uneven():
    """The field's sd grows eastwards, and the noise's with `rough`."""
    rng = np.random.default_rng(0)
    x, y, rough = rng.random((3, 1300))
    field = np.exp(2 * x - 1) * gaussian_field(rng, np.c_[x, y], range_=0.15, nugget=0)
    z = 3 + field + 0.3 * np.exp(3 * rough - 1.5) * rng.normal(size=len(x))
    return pd.DataFrame({"x": x, "y": y, "rough": rough, "z": z})


@pytest.fixture(scope="module")
def run(uneven, tmp_path_factory):
    folder = tmp_path_factory.mktemp("varying")
    uneven[:1000].to_csv(folder / "train.csv", index=False)
    uneven[1000:].to_csv(folder / "test.csv", index=False)
    words = "--coords x,y --response z --model varying --vary-with rough --method laplace --quiet"
    blocks = ["--block-size", "8", "--neighbors", "24"]
    assert (
        main(
            [
                "fit",
                str(folder / "train.csv"),
                *words.split(),
                *blocks,
                "--out",
                str(folder / "run"),
            ]
        )
        == 0
    )
    return folder


@pytest.mark.slow
def test_the_default_finds_what_varies_and_its_intervals_hold_everywhere(uneven, run):
    fitted, test = bsj.load(run / "run"), uneven[1000:]
    summary = fitted.summary()
    assert not fitted.diagnostics["warnings"]
    assert summary["rhat"].isna().all()
    truth = {
        "nugget_slope[rough]": 6 * 12**-0.5,
        "variance_slope[rough]": 0,
        "range_slope[rough]": 0,
    }
    for name, value in truth.items():
        assert abs(summary.loc[name, "mean"] - value) < 3 * summary.loc[name, "sd"] < 0.7

    local = fitted.local_parameters(test)
    assert np.corrcoef(np.log(local["variance"]), test["x"])[0, 1] > 0.9
    assert local["anisotropy"].max() < 1.8
    assert np.mean((local["range_lower"] < 0.15) & (local["range_upper"] > 0.15)) > 0.7

    found = fitted.predict(test, parameter_draws=8)
    standard = (found["z"] - found["mean"]) / found["sd"]
    for column in ("x", "rough"):
        np.testing.assert_allclose(standard.groupby(test[column] > 0.5).std(), 1, atol=0.2)
    draws = fitted.sample(test[:20], 2000, parameter_draws=8)
    np.testing.assert_allclose(draws.std(axis=0), found["sd"][:20], rtol=0.08)


@pytest.mark.slow
def test_the_command_writes_local_parameters_and_maps(run, capsys):
    given = [str(run / "run"), str(run / "test.csv"), "--parameter-draws", "8"]
    assert main(["predict", *given, "--local", "--out", str(run / "local.csv")]) == 0
    table = pd.read_csv(run / "local.csv")
    assert list(table)[4:9] == ["mean", "sd", "lower", "upper", "variance"]
    assert (table["nugget_lower"] < table["nugget"]).all()
    assert main(["maps", str(run / "run"), "--out", str(run / "maps.png")]) == 0
    assert (run / "maps.png").read_bytes()[1:4] == b"PNG"
    assert main(["maps", str(run / "run"), "--out", str(run / "maps.csv")]) == 1
    assert ".png" in capsys.readouterr().err


def test_a_stationary_fit_has_nothing_to_map(fitted):
    with pytest.raises(bsj.InputError, match="nothing to map"):
        fitted.local_maps()


def pose(frame, coords="x,y", **options):
    return Problem.pose(frame, Options(coords=coords, response="z", **options))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "variance range anisotropy nugget"),
        ({"isotropic": True, "fix": {"nugget": 0.1}}, "variance range"),
        ({"vary": "nugget", "fix": {"nugget": 0.1}}, "nugget"),
        ({"vary": "range,angle"}, "range_1 range_2 angle"),
        ({"coords": "x,y,elevation"}, "variance range nugget"),
    ],
)
def test_what_varies(frame, options, expected):
    assert pose(frame, model="varying", **options).covariance.vary == tuple(expected.split())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vary": "colour"}, "'colour' cannot vary"),
        ({"vary": "anisotropy", "isotropic": True}, "only in an anisotropic model"),
        ({"vary": "smoothness", "smoothness": 8}, "between 0.1 and 5"),
        ({"vary": "smoothness", "priors": {"smoothness": "Gamma(2, 1)"}}, "needs a prior within"),
        ({"vary": "nugget", "fix": {"nugget": 0}}, "cannot vary"),
        ({"vary": "angle", "priors": {"angle": 3.0}}, "must be a numpyro distribution"),
        ({"fix": {"variance_weights": 0}}, "Cannot fix 'variance_weights'"),
        ({"basis": 0}, "nothing varies"),
        ({"basis": 500}, "only 120 sites"),
        ({"basis_width": -1}, "positive length"),
        ({"vary_with": "z"}, "cannot also be among"),
        ({"vary_with": "slope"}, "slope"),
        ({"regions": "soil"}, "vary_with"),
        ({"model": "stationary", "basis": 4}, "for model varying"),
    ],
)
def test_bad_options_are_named(frame, options, message):
    with pytest.raises(bsj.InputError, match=message):
        pose(frame, **{"model": "varying"} | options)


def test_as_a_users_covariance_only_baselines_and_weights_are_parameters(frame):
    field = bsj.BasisField(1.0, [0.1, 0.1], bsj.GaussianBasis([[0, 0], [1, 1]], 0.7))
    kernel = bsj.StretchedKernel(bsj.ConstantField(0.2), np.eye(2), None, np.eye(2))
    posed = pose(frame, covariance=bsj.NonstationaryMatern(field, kernel))
    kinds = {name: type(prior).__name__ for name, prior in posed.space.priors.items()}
    assert kinds.pop("variance.weights") == "Normal"
    assert set(kinds) == {"variance.baseline", "kernel.range.value", "nugget"}
    built = posed.covariance.build(dict.fromkeys(kinds, 2.0) | {"variance.weights": np.zeros(2)})
    assert built([0.0, 0.0], [0.0, 1.0]) == pytest.approx(2 * np.exp(-0.5))


def test_chains_that_disagree_on_a_weight_are_noticed(frame):
    draws = np.random.default_rng(0).normal(size=(4, 200, 6))
    posed = pose(frame, model="varying", vary="range")
    assert not _unconverged_weights(posed, {"range_weights": draws})
    draws[0, :, 2] += 1.5
    assert _unconverged_weights(posed, {"range_weights": draws}) == ["1 of 6 range_weights"]


def test_covariates_are_standardised_and_never_extrapolated(frame):
    posed = pose(frame, model="varying", vary_with="elevation,soil")
    assert posed.design.varying_names == ("elevation", "soil=loam", "soil=sand")
    seen = posed.data.rows.sites[:, 2:]
    np.testing.assert_allclose(
        [seen.mean(axis=0), seen.std(axis=0)], [[0] * 3, [1] * 3], atol=1e-12
    )
    assert posed.design.sites(frame.assign(elevation=1e6))[:, 2].max() == seen[:, 0].max()
