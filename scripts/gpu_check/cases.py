"""A small simulated fit for every model and family. None names a sampler that has a default."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy.special import expit

_WAVES = 400


def exponential_field(rng: np.random.Generator, sites: np.ndarray, range_: float) -> np.ndarray:
    """A field of unit variance, by random waves in NumPy, so that no device has a part in it."""
    scales = range_ * np.abs(rng.standard_normal(_WAVES))
    frequencies = rng.standard_normal((sites.shape[1], _WAVES)) / scales
    phases = rng.uniform(0, 2 * np.pi, _WAVES)
    return np.sqrt(2 / _WAVES) * np.cos(sites @ frequencies + phases).sum(axis=1)


def survey(rows: int, seed: int = 0) -> pd.DataFrame:
    """Sites with covariates, and a response for each family, in a column named after it."""
    rng = np.random.default_rng(seed)
    sites, depth = rng.random((rows, 2)), rng.standard_normal(rows)
    boat, east = rng.integers(0, 6, rows), sites[:, 0] > 0.5
    predictor = 0.5 + 0.4 * depth + exponential_field(rng, sites, 0.2) + 0.1 * (boat - 2.5)
    mean, chance = np.exp(predictor), expit(predictor)
    gaussian = rng.normal(predictor, np.where(east, 0.6, 0.25))
    amounts, present = rng.gamma(5.0, mean / 5.0), rng.random(rows) < chance
    columns = {
        "x": sites[:, 0],
        "y": sites[:, 1],
        "depth": depth,
        "boat": boat,
        "side": np.where(east, "east", "west"),
        "year": 2001 + rng.integers(0, 4, rows),
        "gaussian": gaussian,
        "second": rng.normal(0.7 * predictor + 0.7 * exponential_field(rng, sites, 0.1), 0.3),
        "limits": np.where(gaussian < -0.3, "<-0.3", gaussian.astype(str)),
        "binomial": 1 * present,
        "poisson": rng.poisson(mean),
        "negative-binomial": rng.poisson(amounts),
        "tweedie": rng.gamma(rng.poisson(np.sqrt(mean)), np.sqrt(mean)),
        "gamma": amounts,
        "beta": rng.beta(20 * chance, 20 * (1 - chance)).clip(1e-6, 1 - 1e-6),
        "student-t": predictor + 0.3 * rng.standard_t(4, rows),
        "hurdle-gamma": present * amounts,
        "hurdle-lognormal": present * rng.lognormal(predictor, 0.4),
    }
    return pd.DataFrame(columns)


@dataclass(frozen=True)
class Case:
    """The response and keywords of a fit, and its rows at full and at reduced size.

    A case that is there for what happens above some size lists, in `thresholds`, the constants
    that must be zero for its reduced size to take the same path. Chains that have no posterior
    are compared draw by draw, and have no joint draws.
    """

    response: str
    options: Mapping[str, Any] = field(default_factory=dict)
    rows: tuple[int, int] = (600, 120)
    thresholds: tuple[str, ...] = ()
    has_posterior: bool = True

    @contextmanager
    def sized(self, small: bool) -> Iterator[pd.DataFrame]:
        """Its training rows, with any thresholds lowered for them."""
        with ExitStack() as patches:
            for constant in self.thresholds if small else ():
                patches.enter_context(mock.patch(f"bigspatial_jax.{constant}", 0))
            yield survey(self.rows[small])


def _family(name: str, **options: Any) -> Case:
    return Case(name, {"family": name, "isotropic": True} | options)


_VARYING = {"model": "varying", "basis": 4}
_TREED = {"model": "treed", "max_depth": 2, "isotropic": True}
_YEARLY = {"time": "year", "isotropic": True}

# The most used come first, since a run that is cut short loses the last.
CASES = {
    "stationary": Case("gaussian", {"covariates": "depth"}, (3000, 500)),
    "varying": Case("gaussian", _VARYING),
    "treed": Case("gaussian", _TREED),
    "binomial": _family("binomial"),
    "poisson, large": Case(
        "poisson",
        {"family": "poisson", "isotropic": True},
        (1500, 120),
        ("fitting.latent._PRIMED_FROM",),
    ),
    "varying, large": Case("gaussian", _VARYING, (5500, 120), ("fitting.direct.LARGE",)),
    "treed, large": Case("gaussian", _TREED, (5500, 200), ("models.treed.scheme._SMALL",)),
    "random knots": Case(
        "gaussian", {"knots": "random", "max_knots": 12, "approx": "mpp", "isotropic": True}
    ),
    "tweedie in time, by Laplace": _family(
        "tweedie", time="year", time_model="ar1", method="laplace"
    ),
    "negative-binomial with groups": _family("negative-binomial", groups="boat"),
    "regions and groups": Case(
        "gaussian", {"regions": "side", "groups": "boat", "isotropic": True}
    ),
    "several responses": Case("gaussian,second", {"isotropic": True}),
    "varying coefficients, by Laplace": Case(
        "gaussian", {"varying_coefficients": "depth", "isotropic": True, "method": "laplace"}
    ),
    "continuous time": Case("gaussian", _YEARLY | {"time_model": "gneiting"}),
    "dynamic": Case("gaussian", _YEARLY | {"time_model": "dynamic", "knots": 16}),
    "spectral": Case("gaussian", {"model": "spectral", "basis": 4, "isotropic": True}),
    "collapsed": Case(
        "gaussian",
        {"model": "spectral", "sampler": "collapsed", "n_frequencies": 64},
        has_posterior=False,
    ),
    "gamma": _family("gamma"),
    "beta": _family("beta"),
    "student-t": _family("student-t"),
    "hurdle-gamma": _family("hurdle-gamma"),
    "hurdle-lognormal": _family("hurdle-lognormal"),
    "limits": Case("limits", {"isotropic": True}),
}
