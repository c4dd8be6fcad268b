"""Models, responses, coefficients and time together, against one dense formula on the raw table."""

import equinox as eqx
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import bigspatial_jax as bsj
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior.draws import as_draws
from bigspatial_jax.posterior.problem import Problem
from bigspatial_jax.posterior.result import Result
from tests import reference

CENTRES, WIDTH = np.array([[0.2, 0.3], [0.5, 0.9], [0.8, 0.2]]), 0.5
KNOTS = np.random.default_rng(5).random((5, 2))


def table(n, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.random((n, 5)), columns=["x", "y", "a_sd", "b_sd", "h"])
    frame[["a", "b", "c"]] = rng.normal(1, 1, (n, 3))
    return frame.assign(t=rng.permutation(n) % 4, r=1 * (frame["x"] > 0.5))


TRAIN, NEW = table(36, 0), table(7, 1)
TRAIN.loc[:4, ["b", "b_sd"]] = np.nan

BASIS = {"basis": CENTRES, "basis_width": WIDTH}
PARTS = {
    "responses": {"response": "a,b"},
    "coefficients": {"varying_coefficients": "c"},
    "varying": {"model": "varying", **BASIS},
    "with": {"vary_with": "h"},
    "spectral": {"model": "spectral", **BASIS},
    "regions": {"regions": "r"},
    "tree": {"model": "treed", "tree": "x=0.5", "fixed_tree": True},
    "time": {"time": "t"},
    "gneiting": {"time": "t", "time_model": "gneiting"},
    "dynamic": {"time": "t", "time_model": "dynamic", "knots": KNOTS},
    "sd": {"noise_sd": "a_sd"},
    "sds": {"noise_sd": "a_sd,b_sd"},
    "full": {"noise": "full"},
    "taper": {"taper": 0.6, "knots": KNOTS},
    "pp": {"approx": "pp", "knots": KNOTS},
}


class Dense:
    """Rows are frames with a column k for the response, and z0, z1 for its entries' weights."""

    def __init__(self, parts, values):
        self.parts, self.values = parts, values
        self.responses, self.terms = 1 + ("responses" in parts), 1 + ("coefficients" in parts)
        self.entries, self.by_region = self.responses * self.terms, {"regions", "tree"} & parts

    def rows(self, frame):
        frame = frame.assign(z0=1.0, z1=frame["c"] - TRAIN["c"].mean(), one=1.0)
        each = [frame.assign(k=k, value=frame["ab"[k]]) for k in range(self.responses)]
        return pd.concat(each, ignore_index=True)

    def bumps(self, rows):
        found = np.exp(-((cdist(rows[["x", "y"]], CENTRES) / WIDTH) ** 2))
        if "with" not in self.parts:
            return found
        h = rows["h"].clip(TRAIN["h"].min(), TRAIN["h"].max())
        return np.c_[found, (h - TRAIN["h"].mean()) / TRAIN["h"].std(ddof=0)]

    def change(self, name, rows):
        weights, spread = (self.values[f"{name}_{end}"] for end in ("weights", "spread"))
        spread = spread[[0, 0, 0, -1][: weights.shape[-1]]]
        return self.bumps(rows) @ (weights * spread).T

    def local(self, name, rows, process=0):
        value = self.values[name]
        if self.entries > 1 and name != "nugget":
            value = value[process] if name != "variance" else 1.0
        value = value[rows["r"]] if np.ndim(value) else np.full(len(rows), value)
        return value * (np.exp(self.change(name, rows)) if f"{name}_weights" in self.values else 1)

    def process(self, a, b, j):
        def places(rows):
            if "spectral" not in self.parts:
                return rows[["x", "y"]]
            return np.c_[rows[["x", "y"]], WIDTH * self.change("expansion", rows)]

        ranges = self.local("range", a, j)[:, None], self.local("range", b, j)
        squared = (ranges[0] ** 2 + ranges[1] ** 2) / 2
        scale = np.sqrt(np.outer(self.local("variance", a), self.local("variance", b)))
        scale, h = (
            scale * ranges[0] * ranges[1] / squared,
            cdist(places(a), places(b)) / squared**0.5,
        )
        if not {"time", "gneiting"} & self.parts:
            return scale * np.exp(-h)
        lag = cdist(a[["t"]], b[["t"]]) / np.ravel(self.values["time_range"])[j]
        if "time" in self.parts:
            return scale * np.exp(-h - lag)
        beta = self.values["interaction"]
        return scale * (1 + lag) ** (-1 - beta) * np.exp(-h / (1 + lag) ** (beta / 2))

    def loadings(self, rows):
        """zᵀA(s) for each row."""
        if self.entries == 1:
            return np.ones((len(rows), 1))
        z = np.eye(self.responses)[rows["k"], :, None] * rows[["z0", "z1"]].to_numpy()[:, None]
        z, sds = z[..., : self.terms].reshape(len(rows), -1), self.values["variance"] ** 0.5
        sds = sds.T[rows["r"]] if self.by_region else np.tile(sds, (len(rows), 1))
        matrices = sds[..., None] * np.linalg.cholesky(self.values["correlation"])
        if "loading_weights" in self.values:
            moves = zip(*np.tril_indices(self.entries), self.change("loading", rows).T, strict=True)
            for i, j, g in moves:
                now = matrices[:, i, j]
                matrices[:, i, j] = now * np.exp(g) if i == j else now + sds[:, i] * g
        return np.einsum("ne,nep->np", z, matrices)

    def parent(self, a, b):
        pairs = enumerate(zip(self.loadings(a).T, self.loadings(b).T, strict=True))
        return sum(np.outer(u, v) * self.process(a, b, j) for j, (u, v) in pairs)

    def knots(self):
        nearest = TRAIN.iloc[cdist(KNOTS, TRAIN[["x", "y"]]).argmin(axis=1)]
        rows = self.rows(nearest.assign(x=KNOTS[:, 0], y=KNOTS[:, 1]))
        rows = rows.assign(r=1 * (rows["x"] > 0.5)) if "tree" in self.parts else rows
        return pd.concat(rows.assign(z0=1 - j, z1=j) for j in range(self.terms))

    def signal(self, a, b):
        found = self.parent(a, b)
        same = a["k"].to_numpy()[:, None] == b["k"].to_numpy()
        if {"dynamic", "taper", "pp"} & self.parts:
            smooth = reference.low_rank(self.parent, self.knots(), a, b)
            rest, found = found - smooth, smooth
        if "taper" in self.parts:
            kanter = reference.tapered(lambda p, q: 1 + 0 * cdist(p, q), [], 0.6)
            found = smooth + rest * kanter(a[["x", "y"]], b[["x", "y"]])
        if "dynamic" in self.parts:
            lag, values = cdist(a[["t"]], b[["t"]]).round(), self.values
            level = np.ravel(values["level_variance"])[a["k"], None] * np.outer(a["one"], b["one"])
            knots = self.knots()
            of_level = (knots["z0"] == 1).to_numpy() / len(KNOTS)
            means = [
                (s[["k"]].to_numpy() == knots["k"].to_numpy()) * np.outer(s["one"], of_level)
                for s in (a, b)
            ]
            smooth = reference.centred(self.parent, knots, a, b, means)
            found = smooth * values["persistence"] ** lag + rest * np.eye(*rest.shape) * (a is b)
            found += same * level * values["level_persistence"] ** lag
        trend = [["one"], ["one", "c"]][self.terms - 1]
        return found + same * (a[trend].to_numpy() @ b[trend].to_numpy().T)

    def noise(self, rows):
        several = self.responses > 1
        nugget = self.values["nugget"][rows["k"]] if several else self.local("nugget", rows)
        known = np.where(rows["k"] & ("sds" in self.parts), rows["b_sd"], rows["a_sd"])
        found = np.diag(nugget + known**2 * bool({"sd", "sds"} & self.parts))
        if "full" in self.parts:
            shared = (cdist(rows[["x", "y"]], rows[["x", "y"]]) == 0) & ~np.eye(
                len(rows), dtype=bool
            )
            found += (
                shared
                * self.values["noise_correlation"][0, 1]
                * self.values["nugget"].prod() ** 0.5
            )
        return found


def fitted_at_random(parts):
    """A fit of one draw, and its log-likelihood. Each coefficient has the prior N(0, 1)."""
    keywords = {"response": "a", "isotropic": True} | {
        k: v for p in parts for k, v in PARTS[p].items()
    }
    names = Problem.pose(TRAIN, Options("x,y", **keywords)).trend.names
    priors = dict.fromkeys(names, dist.Normal(0.0, 1.0))
    problem = Problem.pose(TRAIN, Options("x,y", priors=priors, **keywords))
    position = np.random.default_rng(2).uniform(-1.2, 0.2, problem.space.dimension)
    values, log_prior = eqx.filter_jit(problem.space.constrain)(position)
    plan = problem.prepare()
    density = eqx.filter_jit(lambda model: model(position)[0])(problem.model(plan))
    result = Result(as_draws(values), np.zeros((1, 1, len(names))), {}, {"method": "map"}, ())
    values = {name: np.asarray(value) for name, value in values.items()}
    return bsj.Fit(problem, plan, result), Dense(parts, values), density - log_prior


QUICK = [
    "varying with coefficients",
    "varying with time",
    "responses gneiting sd",
    "responses regions time sds",
    "responses coefficients full",
    "responses coefficients regions dynamic",
]
OTHERS = [
    "varying coefficients time",
    "varying with dynamic",
    "varying coefficients dynamic",
    "varying responses time",
    "varying responses coefficients",
    "responses time full sds",
    "responses regions pp",
    "responses coefficients pp",
    "responses taper",
    "coefficients regions",
    "coefficients taper",
    "coefficients gneiting",
    "spectral responses",
    "spectral coefficients",
    "spectral time",
    "spectral dynamic",
    "regions time",
    "tree time",
    "tree dynamic",
]


@pytest.mark.parametrize(
    "words", QUICK + [pytest.param(each, marks=pytest.mark.slow) for each in OTHERS]
)
def test_the_density_and_predictions_are_the_dense_ones(words):
    fitted, dense, log_likelihood = fitted_at_random({*words.split()})
    rows, new = dense.rows(TRAIN).dropna(subset="value"), dense.rows(NEW)
    own = dense.signal(rows, rows) + dense.noise(rows)
    expected = stats.multivariate_normal(cov=own).logpdf(rows["value"])
    assert log_likelihood == pytest.approx(expected, rel=1e-6)

    def assert_kriged(found, new, noise):
        cross = dense.signal(rows, new)
        gain = np.linalg.solve(own, cross).T
        variance = np.diag(dense.signal(new, new) + noise - gain @ cross)
        np.testing.assert_allclose(np.ravel(found[0], "F"), gain @ rows["value"], atol=1e-5)
        np.testing.assert_allclose(np.ravel(found[1], "F") ** 2, variance, rtol=1e-5)

    table = fitted.predict(NEW.rename(columns={"b": "ignored"})).iloc[:, NEW.shape[1] :]
    assert_kriged([table.filter(regex=end) for end in ("mean$", "sd$")], new, dense.noise(new))

    local = fitted.local_parameters(NEW.drop(columns="c"))
    if dense.terms > 1:
        names = ["beta[a,c]", "beta[b,c]"] if dense.responses > 1 else ["beta[c]"]
        found = local[names], local[[f"{name}_sd" for name in names]]
        assert_kriged(found, new.assign(z0=0.0, z1=1.0, one=0.0, c=1.0), 0.0)
    if dense.entries == 1 and {"varying", "regions", "tree"} & dense.parts:
        for name in ("variance", "range", "nugget"):
            np.testing.assert_allclose(local[name], dense.local(name, NEW), rtol=1e-6)
    assert fitted.summary()["mean"].notna().all()


def test_knots_lie_in_time_and_take_the_nearest_region_for_each_entry():
    keywords = {
        "time": "t",
        "regions": "r",
        "approx": "mpp",
        "knots": [[0.1, 0.5, 1], [0.9, 0.5, 2]],
    }
    plan = Problem.pose(TRAIN, Options("x,y", "a,b", **keywords)).prepare()
    first, second = [0.1, 0.5, 0, 1], [0.9, 0.5, 1, 2]
    expected = [[*first, 1, 0], [*first, 0, 1], [*second, 1, 0], [*second, 0, 1]]
    np.testing.assert_allclose(plan.knots, expected)
    assert np.flatnonzero(np.any(plan.metric, axis=0)).tolist() == [0, 1, 3]


def test_a_taper_in_time_is_round_in_space_alone():
    plan = Problem.pose(TRAIN, Options("x,y", "a", time="t", taper=0.3)).prepare()
    kanter = reference.tapered(lambda p, q: 1 + 0 * cdist(p, q), [], 0.3)
    sites, covariance = TRAIN[["x", "y", "t"]].to_numpy(), bsj.Matern(1.0, 2.0)
    matrix = reference.matern(sites, sites, 1, 2, 0.5) * kanter(sites[:, :2], sites[:, :2])
    expected = stats.multivariate_normal(cov=matrix + 0.1 * np.eye(36)).logpdf(TRAIN["a"])
    assert plan.log_likelihood(covariance, 0.1, TRAIN["a"].to_numpy()) == pytest.approx(expected)


def test_known_errors_need_a_column_for_all_or_for_each():
    with pytest.raises(bsj.InputError, match="names 3 columns for 2 response"):
        bsj.fit(TRAIN, "x,y", "a,b", noise_sd=["a_sd", "b_sd", "h"])
    with pytest.raises(bsj.InputError, match=r"'b_sd' has no value in data row 1\b"):
        bsj.fit(TRAIN.fillna({"b": 0.5}), "x,y", "a,b", noise_sd="a_sd,b_sd")
    predictor = fitted_at_random({"responses", "sds"})[0].predictor
    with pytest.warns(bsj.DataWarning, match="'b_sd' is blank in 5 rows"):
        known = predictor.rows(TRAIN, False, 1).known_variance
    np.testing.assert_allclose(known, TRAIN["b_sd"].fillna(0) ** 2)


def test_copies_under_full_noise_keep_unlike_rows_at_one_place_apart():
    other = TRAIN[5:6].assign(c=9.0, a=0.0, b=0.0)
    options = Options("x,y", "a,b", noise="full", varying_coefficients="c")
    with pytest.warns(bsj.DataWarning, match="exact copies"):
        sites = Problem.pose(pd.concat([TRAIN, other, TRAIN]), options).data.rows.sites
    assert sorted(sites[sites[:, 0] == TRAIN["x"][5], -1]) == [1, 1, 2, 2]


def test_counts_under_a_fixed_tree_refuse_to_predict_from_one_draw():
    options = Options("x,y", "t", family="poisson", isotropic=True, **PARTS["tree"])
    problem, effects = Problem.pose(TRAIN, options), {"latent_weights": np.zeros((1, 1, 0))}
    result = Result({}, np.zeros((1, 1, 1)), {}, {"method": "mcmc"}, (), effects)
    with pytest.raises(bsj.InputError, match="Gaussian response"):
        bsj.Fit(problem, problem.prepare(), result).predict(NEW, map_tree=True)
