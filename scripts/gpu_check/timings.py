"""The jobs that are timed. Each takes `small`, and gives its seconds and what it found."""

import statistics
import time
from collections.abc import Callable
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import jax
import numpy as np
import pandas as pd
from bigspatial_jax.experiments import STUDIES

import bigspatial_jax as bsj
from bigspatial_jax.harness import record, schema
from bigspatial_jax.io.datasets import read_split
from bigspatial_jax.options.config import composed, typed
from gpu_check.cases import exponential_field
from gpu_check.stopwatch import stopwatch

Timing = dict[str, Any]

# Each data set's columns and options.
DATA: dict[str, dict[str, Any]] = {
    "heaton_satellite": {"coords": "lon,lat", "response": "temp", "covariates": "lon,lat"},
    "argo2016": {"coords": "lon,lat", "response": "temp100", "lonlat": True},
    "modis_cloud": {"coords": "x,y", "response": "cloud", "family": "binomial"},
}
_SMALL_ROWS = 400
_REPEATS = 9


def _repeated(call: Callable[[], Any]) -> Timing:
    """The compiling in a first call, and the median of later calls."""
    with stopwatch() as found:
        jax.block_until_ready(call())
    seconds = []
    for _ in range(_REPEATS):
        start = time.perf_counter()
        jax.block_until_ready(call())
        seconds.append(time.perf_counter() - start)
    return found | {"running": statistics.median(seconds)}


def likelihood(sites: int, small: bool) -> Timing:
    """An exponential covariance at uniform sites, under the default blocks; then its gradient."""
    sites, rng = sites // 200 if small else sites, np.random.default_rng(0)
    plan, y = bsj.FSA().prepare(rng.random((sites, 2))), jax.device_put(rng.standard_normal(sites))

    def value(theta: jax.Array, plan: bsj.Plan, y: jax.Array) -> jax.Array:
        return plan.log_likelihood(bsj.Matern(theta[0], theta[1]), theta[2], y)

    alone, with_gradient = (
        _repeated(partial(jax.jit(each), jax.numpy.array([1.0, 0.05, 0.1]), plan, y))
        for each in (value, jax.value_and_grad(value))
    )
    return alone | {"with its gradient": with_gradient}


def _split(name: str, small: bool) -> list[pd.DataFrame]:
    parts = read_split(name)
    return [part.sample(_SMALL_ROWS, random_state=0) if small else part for part in parts]


def _fit_and_score(train: pd.DataFrame, test: pd.DataFrame, small: bool, **options: Any) -> Timing:
    options |= {"chains": 2, "draws": 25} if small and "method" not in options else {}
    with stopwatch() as found:
        fitted = bsj.fit(train, progress=False, **options)
        crps = fitted.score(test)["crps"]
    least = fitted.summary()["ess_bulk"].min()
    return found | {"crps": crps, "ess": least, "warnings": fitted.warnings}


def whole(name: str, small: bool, **options: Any) -> Timing:
    """Fit a data set's training rows, and score its test rows."""
    fewer = {"basis": 4} if small and options.get("model") == "varying" else {}
    train, test = _split(name, small)
    return _fit_and_score(train, test, small, **DATA[name], **options, **fewer)


def treed(small: bool) -> Timing:
    """20,000 simulated sites in five boxes, each with its own variance, range and nugget."""
    rows, rng = _SMALL_ROWS if small else 22_000, np.random.default_rng(0)
    x, y = (sites := rng.random((rows, 2))).T
    box = np.select([(x < 0.3) & (y < 0.5), x < 0.3, y < 0.4, x < 0.65], range(4), 4)
    parameters = [
        (1, 0.02, 0.05),
        (5, 0.03, 0.4),
        (2, 0.02, 0.05),
        (4, 0.01, 0.1),
        (0.5, 0.02, 0.3),
    ]
    z = np.zeros(rows)
    for number, (variance, range_, nugget) in enumerate(parameters):
        field = np.sqrt(variance) * exponential_field(rng, sites[box == number], range_)
        z[box == number] = rng.normal(field, np.sqrt(nugget))
    frame = pd.DataFrame({"x": x, "y": y, "z": z})
    options = {"coords": "x,y", "response": "z", "model": "treed"}
    return _fit_and_score(frame[rows // 11 :], frame[: rows // 11], small, **options)


def large_map(small: bool) -> Timing:
    """Predict a million cells from Heaton's satellite data. The fit, by Laplace, is not timed."""
    train, side = _split("heaton_satellite", small)[0], 40 if small else 1000
    fitted = bsj.fit(train, method="laplace", progress=False, **DATA["heaton_satellite"])
    axes = {
        name: np.linspace(train[name].min(), train[name].max(), side) for name in ("lon", "lat")
    }
    cells = pd.MultiIndex.from_product([*axes.values()], names=[*axes]).to_frame(index=False)
    jax.clear_caches()
    with stopwatch() as found:
        fitted.predict(cells)
    return found


def simulation(small: bool) -> Timing:
    """One Matérn field at a million sites, from 1,000 frequencies."""
    sites = jax.device_put(np.random.default_rng(0).random((5000 if small else 10**6, 2)))
    return _repeated(lambda: bsj.simulate(jax.random.key(0), bsj.Matern(1.0, 0.1, 1.5), sites))


def replicates(small: bool) -> Timing:
    """Eight replicates of the first column of Katzfuss's Table 2, in the quick profile."""
    schema.register()
    overrides = ["experiment=katzfuss_sim1", "experiment.run=[fixed8_spc]", "profile=quick"]
    overrides.append(f"replicates={2 if small else 8}")
    config = typed(schema.RunConfig, composed("config", overrides))
    with TemporaryDirectory() as config.out, stopwatch() as found:
        record.run_experiment(config, STUDIES, overrides)
    return found


# The jobs of each part of the check.
PARTS: dict[str, dict[str, Callable[[bool], Timing]]] = {
    "likelihood": {
        "likelihood, 100,000 sites": partial(likelihood, 10**5),
        "likelihood, a million sites": partial(likelihood, 10**6),
    },
    "heaton": {"Heaton by MCMC": partial(whole, "heaton_satellite")},
    "argo": {"Argo by MCMC": partial(whole, "argo2016")},
    "varying": {
        "Argo, varying, by Laplace": partial(whole, "argo2016", model="varying", method="laplace")
    },
    "treed": {"five boxes, treed, by MCMC": treed},
    "cloud": {"modis_cloud by Laplace": partial(whole, "modis_cloud", method="laplace")},
    "map": {"a map of a million cells": large_map},
    "simulation": {"a field at a million sites": simulation},
    "replicates": {"8 replicates of a column of Katzfuss's Table 2": replicates},
}
