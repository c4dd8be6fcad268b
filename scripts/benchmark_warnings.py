"""How often the check on held-out rows speaks of fits that are sound: simulated, and public."""

import argparse
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from measuring import header, row

import bigspatial_jax as bsj
from bigspatial_jax.io.datasets import dataset_path

Cases = Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]

_PLANE, _GLOBE = {"coords": "x,y"}, {"coords": "lon,lat", "lonlat": True}
PUBLIC: list[tuple[str, dict[str, Any]]] = [
    ("meuse", _PLANE | {"response": "zinc", "transform": "log", "covariates": "dist"}),
    ("meuse", _PLANE | {"response": "lead,zinc", "transform": "log", "noise": "full"}),
    ("jura", _PLANE | {"response": "cd,ni,zn", "transform": "log"}),
    ("jura", _PLANE | {"response": "cd"}),
    ("rongelap", _PLANE | {"response": "count", "family": "poisson", "exposure": "time"}),
    ("loaloa", _GLOBE | {"response": "n_infected", "family": "binomial", "trials": "n_examined"}),
    ("ozone2", _GLOBE | {"response": "ozone", "time": "date"}),
    ("netemp", _PLANE | {"response": "temp", "time": "t", "time_model": "dynamic"}),
    (
        "cleveland_soil",
        {"coords": "easting,northing", "response": "resistivity", "transform": "log"},
    ),
    ("argo2016", _GLOBE | {"response": "temp100"}),
    ("heaton_satellite", {"coords": "lon,lat", "response": "temp", "covariates": "lon,lat"}),
    ("heaton_simulated", {"coords": "lon,lat", "response": "temp"}),
    ("bcef", _PLANE | {"response": "fch", "covariates": "ptc", "transform": "sqrt"}),
    ("modis_vapor", _PLANE | {"response": "vapor"}),
    ("airs_co2_2003_05", _GLOBE | {"response": "co2"}),
]


def public() -> Cases:
    for name, options in PUBLIC:
        frame = pd.read_csv(dataset_path(f"{name}.csv.gz"))
        frame = frame.query("split == 'train'") if "split" in frame else frame
        yield name, frame.query("holdout == 0") if "holdout" in frame else frame, options


def simulated() -> Cases:
    """Exponential fields, with ranges of 0.05 to 0.5 of the side and up to half noise."""
    for seed in range(50):
        rng, n = np.random.default_rng(seed), (100, 300, 1000)[seed % 3]
        sites, range_ = rng.random((n, 2)), np.exp(rng.uniform(np.log(0.05), np.log(0.5)))
        matrix = np.exp(-np.linalg.norm(sites[:, None] - sites, axis=2) / range_)
        matrix += rng.uniform(0.01, 1.0) ** 2 * np.eye(n)
        z = rng.uniform(0, 6) + np.linalg.cholesky(matrix) @ rng.standard_normal(n)
        frame = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "z": z})
        yield f"seed {seed}", frame, _PLANE | {"response": "z"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("public", "simulated"))
    cases = {"public": public, "simulated": simulated}[parser.parse_args().part]
    bsj.configure()
    warnings.simplefilter("ignore")
    header("data", "seconds", "model", "the check says", "of the data")
    for name, frame, options in cases():
        start = time.perf_counter()
        method = {"draws": 50} if "family" in options else {"method": "map"}
        fit = bsj.fit(frame, progress=False, **options | method)
        said = (" ".join(each) or "nothing" for each in (fit.result.doubts, fit.problem.notes))
        row(name, f"{time.perf_counter() - start:.0f}", fit.describe(), *said)


if __name__ == "__main__":
    main()
