"""With the truth drawn from the priors, its rank among each model's posterior draws is uniform.

The sampler, the chains and their length are the defaults.
"""

import zlib

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

import bigspatial_jax as bsj
from bigspatial_jax.posterior.result import free_traces
from tests import reference
from tests.latent.simulated import RESPONSES, censored

REPLICATES, ROWS, HELD_OUT = 60, 80, 10
# The chance that a sound sampler fails one model's tests is a few times this.
LEVEL = 0.001
PLACES = np.random.default_rng(0).random((ROWS, 2))
STEPS, C = np.arange(ROWS) % 8 * 1.0, np.random.default_rng(1).standard_normal(ROWS)
C[:-HELD_OUT] -= C[:-HELD_OUT].mean()
KNOTS, APART, LAG = PLACES[:9], cdist(PLACES, PLACES), cdist(STEPS[:, None], STEPS[:, None])
CENTRES, WIDTH = np.array([[0.2, 0.3], [0.8, 0.3], [0.5, 0.8]]), 0.4
BUMPS = np.exp(-((cdist(PLACES, CENTRES) / WIDTH) ** 2))
# The median and the sd of the logarithm.
POSITIVE = {"variance": (1.0, 0.5), "range": (0.3, 0.5), "nugget": (0.2, 0.5)}
POSITIVE |= {"time_range": (2.0, 0.5), "level_variance": (0.3, 0.5)}
POSITIVE |= {"dispersion": (2.0, 0.5), "shape": (5.0, 0.5), "concentration": (20.0, 0.5)}
POSITIVE |= {"scale": (0.4, 0.5), "log_sd": (0.5, 0.5)}
POSITIVE |= {"variance_spread": (0.7, 0.5), "range_spread": (0.4, 0.5)}
POSITIVE |= {"expansion_spread": (0.6, 0.5)}
BOUNDED = {"power": (1.2, 1.8), "degrees_of_freedom": (3.0, 12.0)}


class Truth(dict):
    """Draws each parameter from its prior when first asked, and notes that prior."""

    def __init__(self, seed):
        self.rng, self.priors = np.random.default_rng(seed), {}

    def __missing__(self, label):
        name = label.partition("[")[0]
        if name in POSITIVE:
            median, sd = POSITIVE[name]
            self[label] = self.rng.lognormal(np.log(median), sd)
            self.priors[name] = dist.LogNormal(np.log(median), sd)
        elif name in ("intercept", "beta"):
            self[label], self.priors[label] = self.rng.normal(), dist.Normal(0.0, 1.0)
        elif name in BOUNDED:
            self[label] = self.rng.uniform(*BOUNDED[name])
            self.priors[name] = dist.Uniform(*BOUNDED[name])
        else:
            # These defaults are uniform; so is that of a 2 × 2 correlation.
            self[label] = self.rng.uniform(0 if name == "interaction" else -1, 1)
        return self[label]

    def field(self, matrix):
        return self.rng.multivariate_normal(np.zeros(ROWS), matrix, method="cholesky")

    def noisy(self, matrix):
        return self["intercept"] + self.field(matrix + self["nugget"] * np.eye(ROWS))

    def spatial(self):
        return self["variance"] * np.exp(-APART / self["range"])

    def pair(self, a, b):
        u, v = (self.field(np.exp(-APART / self[f"range[{name}]"])) for name in (a, b))
        rho, sds = self[f"correlation[{a},{b}]"], np.sqrt([self[f"variance[{n}]"] for n in (a, b)])
        return sds[0] * u, sds[1] * (rho * u + np.sqrt(1 - rho**2) * v)


def stationary(truth):
    return {"z": truth.noisy(truth.spatial())}, {}


def binomial(truth):
    chance = special.ndtr(truth.noisy(truth.spatial()))
    options = {"family": "binomial", "link": "probit", "trials": "n"}
    return {"z": truth.rng.binomial(30, chance)}, options


def poisson(truth):
    rate = np.exp(truth.noisy(truth.spatial()))
    return {"z": truth.rng.poisson(30 * rate)}, {"family": "poisson", "exposure": "n"}


def _dispersed(family, *parameters):
    def model(truth):
        at = truth["intercept"] + truth.field(truth.spatial())
        own = {name: truth[name] for name in parameters}
        return {"z": RESPONSES[family](truth.rng, at, **own)}, {"family": family}

    return pytest.param(model, id=family)


def _hurdle(family, parameter):
    def model(truth):
        chance, amount = (
            truth[f"intercept[{part}]"]
            + truth.field(truth[f"variance[{part}]"] * np.exp(-APART / truth[f"range[{part}]"]))
            for part in ("presence", "amount")
        )
        own, rng = truth[parameter], truth.rng
        gamma = parameter == "shape"
        noise = rng.gamma(own, 1 / own, ROWS) if gamma else rng.lognormal(-(own**2) / 2, own, ROWS)
        present = rng.random(ROWS) < special.expit(chance)
        return {"z": present * np.exp(amount) * noise}, {"family": family}

    return pytest.param(model, id=family)


def limits(truth):
    values = truth.noisy(truth.spatial())
    z = np.r_[censored(values[:-HELD_OUT], -0.5), values[-HELD_OUT:].astype(str)]
    return {"z": z}, {"family": "gaussian"}


FAMILIES = [
    _dispersed("negative-binomial", "dispersion"),
    _dispersed("tweedie", "dispersion", "power"),
    _dispersed("gamma", "shape"),
    _dispersed("beta", "concentration"),
    _dispersed("student-t", "scale", "degrees_of_freedom"),
    _hurdle("hurdle-gamma", "shape"),
    _hurdle("hurdle-lognormal", "log_sd"),
]


def responses(truth):
    return {
        name: truth[f"intercept[{name}]"] + truth.rng.normal(field, truth[f"nugget[{name}]"] ** 0.5)
        for name, field in zip("ab", truth.pair("a", "b"), strict=True)
    }, {}


def coefficients(truth):
    level, slope = truth.pair("level", "c")
    z = level + (truth["beta[c]"] + slope) * C + truth.noisy(0.0)
    return {"z": z}, {"varying_coefficients": "c"}


def gneiting(truth):
    psi, power = 1 + LAG / truth["time_range"], truth["interaction"]
    matrix = psi ** (-1 - power) * np.exp(-APART / (truth["range"] * psi ** (power / 2)))
    return {"z": truth.noisy(truth["variance"] * matrix)}, {"time": "t", "time_model": "gneiting"}


def dynamic(truth):
    def kernel(a, b):
        return reference.matern(a, b, truth["variance"], truth["range"], 0.5)

    smooth = reference.low_rank(kernel, KNOTS, PLACES, PLACES)
    centred = reference.centred(kernel, KNOTS, PLACES, PLACES)
    matrix = centred * truth["persistence"] ** LAG + np.diag(truth["variance"] - np.diag(smooth))
    matrix += truth["level_variance"] * truth["level_persistence"] ** LAG
    return {"z": truth.noisy(matrix)}, {"time": "t", "time_model": "dynamic", "knots": KNOTS}


def knitted(variances, ranges):
    """The nonstationary covariance, from each site's own parameters."""
    sites, kernels = np.c_[PLACES, np.arange(ROWS)], ranges[:, None, None] ** 2 * np.eye(2)
    return reference.paciorek(sites, sites, variances, kernels, 0.5)


def regional(truth):
    labels = np.where(PLACES[:, 0] < 0.5, "west", "east")
    own = (np.array([truth[f"{name}[{at}]"] for at in labels]) for name in ("variance", "range"))
    return {"z": truth.noisy(knitted(*own))}, {"regions": "side"}


def varying(truth):
    own = (
        truth[name] * np.exp(truth[f"{name}_spread[space]"] * BUMPS @ truth.rng.normal(size=3))
        for name in ("variance", "range")
    )
    options = {"model": "varying", "vary": "variance,range", "basis": CENTRES, "basis_width": WIDTH}
    return {"z": truth.noisy(knitted(*own))}, options


def spectral(truth):
    extra = truth["expansion_spread[space]"] * WIDTH * BUMPS @ truth.rng.normal(size=3)
    sites = np.c_[PLACES, extra]
    matrix = truth["variance"] * np.exp(-cdist(sites, sites) / truth["range"])
    return {"z": truth.noisy(matrix)}, {"model": "spectral", "basis": CENTRES, "basis_width": WIDTH}


def treed(truth):
    rng, seen, least = truth.rng, slice(-HELD_OUT), 10
    while True:
        along = PLACES[:, rng.integers(2)]
        above = (along > rng.uniform(along[seen].min(), along[seen].max())) & (rng.random() < 0.6)
        counts = np.bincount(above[seen])
        # A cut within the sites always has one above it, so one count means no split.
        if counts.min() >= least:
            break
    own = {}
    for name in ("variance", "range", "nugget"):
        own[name] = np.where(above, truth[f"{name}[above]"], truth[f"{name}[below]"])
        del truth[f"{name}[above]"], truth[f"{name}[below]"]
        truth[name] = stats.gmean(own[name][seen])
    truth["n_regions"] = len(counts)
    separate = knitted(own["variance"], own["range"]) * (above[:, None] == above)
    z = truth["intercept"] + truth.field(separate + np.diag(own["nugget"]))
    return {"z": z}, {"model": "treed", "max_depth": 1, "min_sites": least, "leaves": "separate"}


def rank(rng, draws, value):
    """From 0 to 1, with ties broken at random."""
    below = np.sum(draws < value) + rng.integers(np.sum(draws == value) + 1)
    return (below + 0.5) / (draws.size + 1)


def faults(ranks):
    """What is wrong with some ranks from 0 to 1, in a row for each replicate."""
    scores = pd.DataFrame(stats.norm.ppf(ranks), columns=ranks.columns)
    count, found = len(scores), []
    for name, own in scores.items():
        chances = {
            "bias": stats.norm.cdf(own.sum() / count**0.5),
            "width": stats.chi2(count).cdf(np.sum(own**2)),
        }
        least = LEVEL / scores.shape[1]
        found += [f"{what} of {name}" for what, p in chances.items() if min(p, 1 - p) < least / 2]
    # The parameters of one fit are dependent, and so count for fewer.
    degrees = count * scores.shape[1] ** 2 / np.sum(scores.corr().to_numpy() ** 2)
    p = stats.chi2(degrees).cdf(degrees * np.mean(scores.to_numpy() ** 2))
    return found + ["width of all"] * int(min(p, 1 - p) < LEVEL / 2)


@pytest.mark.slow
@pytest.mark.timeout(1800)
@pytest.mark.filterwarnings("ignore::bigspatial_jax.base.errors.ConvergenceWarning")
@pytest.mark.parametrize(
    "model",
    [
        *(stationary, regional, varying, treed, spectral, responses, coefficients),
        *(gneiting, dynamic, binomial, poisson, *FAMILIES, limits),
    ],
)
def test_the_truths_rank_is_uniform_and_intervals_cover_new_rows(model, request):
    name, ranks, predicted = request.node.callspec.id, [], []
    for replicate in range(REPLICATES):
        truth = Truth([zlib.crc32(name.encode()), replicate])
        columns, options = model(truth)
        data = pd.DataFrame(PLACES, columns=["x", "y"]).assign(t=STEPS, c=C, n=30, **columns)
        data["side"] = np.where(data["x"] < 0.5, "west", "east")
        # A hurdle needs some amounts. Choosing by the data leaves the ranks uniform.
        if "z" in columns and (data["z"][:-HELD_OUT] != 0).sum() < 5:
            continue
        options |= {"isotropic": True, "priors": truth.priors}
        seed = int(truth.rng.integers(2**31))
        fitted = bsj.fit(data[:-HELD_OUT], "x,y", [*columns], seed=seed, progress=False, **options)
        drawn = free_traces(fitted.problem, fitted.result.values, fitted.result.coefficients)
        drawn.pop("nonstationarity", None)
        # A number of regions on which all the draws agree is left out of the free traces.
        if "n_regions" in truth:
            drawn["n_regions"] = np.sum(fitted.result.values["tree_region"] >= 0, axis=-1)
        assert set(drawn) == set(truth)
        ranks.append({n: rank(truth.rng, v, truth[n]) for n, v in drawn.items()})
        scores = fitted.score(data[-HELD_OUT:])
        predicted += [value for key, value in scores.items() if key.endswith("coverage")]
    ranks = pd.DataFrame(ranks)
    covered = np.mean(np.abs(ranks.to_numpy() - 0.5) < 0.475)
    print(f"{name}: parameters {covered:.3f}, new rows {np.mean(predicted):.3f}")
    assert not faults(ranks)
    # A discrete interval includes its ends, and so covers a little more.
    assert 0.92 <= np.mean(predicted) <= 0.995


@pytest.mark.parametrize(("shift", "width", "least"), [(0.0, 1.0, 0), (0.7, 1.0, 95), (0, 0.8, 80)])
def test_the_ranks_show_a_biased_or_narrow_posterior_and_pass_a_sound_one(shift, width, least):
    errors = np.random.default_rng(0).normal(shift, 1, (100, REPLICATES, 4))
    caught = sum(bool(faults(pd.DataFrame(stats.norm.cdf(each / width)))) for each in errors)
    assert caught >= least if least else caught <= 2
