"""Maps from an MCMC fit to heaton_simulated, beside GPBoost's prediction at the same parameters.

Each prediction is a new process, timed from the loaded model to the means and sds, so that
compiling counts.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import header, process, row, timed

import bigspatial_jax as bsj
from bigspatial_jax.io.datasets import read_split


def cells(train: pd.DataFrame, count: int) -> pd.DataFrame:
    """A square lattice over the data."""
    side = round(count**0.5)
    axes = [np.linspace(train[name].min(), train[name].max(), side) for name in ("lon", "lat")]
    return pd.DataFrame(np.stack(np.meshgrid(*axes), -1).reshape(-1, 2), columns=["lon", "lat"])


def predicted(who: str, count: int) -> float:
    """The seconds that it takes."""
    bsj.configure()
    train, fitted = pd.read_csv("train.csv"), bsj.load("run")
    sites = cells(train, count)
    if who == "ours":
        return timed(lambda: fitted.predict(sites))[1]
    import gpboost

    settings = {"cov_function": "exponential", "gp_approx": "vecchia", "num_neighbors": 20}
    model = gpboost.GPModel(gp_coords=train[["lon", "lat"]].to_numpy(), **settings)
    means = fitted.summary()["mean"]
    given = {"y": (train["temp"] - means["intercept"]).to_numpy(), "predict_var": True}
    given["cov_pars"] = means[["nugget", "variance", "range"]].to_numpy()
    return timed(lambda: model.predict(gp_coords_pred=sites.to_numpy(), **given))[1]


def compare(folder: Path) -> None:
    train, test = read_split("heaton_simulated")
    train.to_csv(folder / "train.csv", index=False)
    fit = "fit train.csv --coords lon,lat --response temp --out run --quiet"
    process([sys.executable, "-m", "bigspatial_jax", *fit.split()], folder)
    header("job", "cells", "seconds", "GB")
    for who, count in [("GPBoost", 250_000), *(("ours", n) for n in (250_000, 100_000, 10**6))]:
        usage = process([sys.executable, __file__, "--one", who, str(count)], folder)
        row(who, f"{count:,}", f"{float(usage.printed.split()[-1]):.1f}", f"{usage.gigabytes:.2f}")
    bsj.configure()
    fitted = bsj.load(folder / "run")
    cheap, full = (pd.Series(fitted.score(test, parameter_draws=n)) for n in (None, 16))
    print("Scores over those of 16 draws and full sets:", (cheap / full).round(4).to_dict())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    if one := parser.parse_args().one:
        print(predicted(one[0], int(one[1])))
        return
    with tempfile.TemporaryDirectory() as folder:
        compare(Path(folder))


if __name__ == "__main__":
    main()
