"""Fit and predict from the command line, beside GPBoost in one run: time, memory and scores.

Every job is a process of its own, from CSV to CSV, so start-up and compilation count. The test
rows that a job sees have no response, and all jobs are scored here by the same Gaussian formulas.
"""

import argparse
import itertools
import json
import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import measuring
import numpy as np
import pandas as pd

import bigspatial_jax as bsj
from bigspatial_jax.families.mixture import Mixture
from bigspatial_jax.io.datasets import read_split
from bigspatial_jax.prediction.scores import score

# Each data set's response, and its options for `bigspatial fit`.
JOBS = {
    "heaton_satellite": ("temp", ["--covariates", "lon,lat"]),
    "heaton_simulated": ("temp", []),
    "argo2016": ("temp100", ["--lonlat"]),
}


def run_peer(dataset: str, folder: Path, anisotropic: bool = False) -> None:
    """GPBoost's Vecchia fit of an exponential, with the same trend: one range, or one an axis."""
    import gpboost

    def arrays(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        lonlat, ones = frame[["lon", "lat"]].to_numpy(), np.ones((len(frame), 1))
        if "--lonlat" in JOBS[dataset][1]:
            return bsj.lonlat_to_cartesian(lonlat), ones
        return lonlat, np.c_[ones, lonlat]

    train = pd.read_csv(folder / "train.csv")
    (coords, x), (sites, new_x) = arrays(train), arrays(pd.read_csv(folder / "sites.csv"))
    kind = {"cov_function": "matern_ard" if anisotropic else "exponential", "cov_fct_shape": 0.5}
    model = gpboost.GPModel(gp_coords=coords, gp_approx="vecchia", num_neighbors=20, **kind)
    model.fit(y=train[JOBS[dataset][0]].to_numpy(), X=x)
    found = model.predict(
        gp_coords_pred=sites, X_pred=new_x, predict_var=True, predict_response=True
    )
    pd.DataFrame({"mean": found["mu"], "sd": np.sqrt(found["var"])}).to_csv(
        folder / "predicted.csv"
    )


def timed(python: str, commands: list[list[str]], folder: Path) -> tuple[list[float], float]:
    """Each command's seconds, and the greatest resident memory of any, in GB."""
    usages = [measuring.process([python, *command], folder) for command in commands]
    return [each.seconds for each in usages], max(each.gigabytes for each in usages)


def compare(
    dataset: str,
    pythons: list[str],
    variants: list[str],
    folder: Path,
    flip: Sequence[str] = (),
    anisotropic: bool = False,
) -> None:
    """Print a row for GPBoost, and one for each variant of our options under each interpreter."""
    response, options = JOBS[dataset]
    train, test = read_split(dataset, flip)
    train.to_csv(folder / "train.csv", index=False)
    test[["lon", "lat"]].to_csv(folder / "sites.csv", index=False)

    def row(name: str, seconds: list[float], peak: float, peer: float, chains: str) -> None:
        found = pd.read_csv(folder / "predicted.csv")
        mixture = Mixture(found["mean"].to_numpy()[None], found["sd"].to_numpy()[None] ** 2)
        scores = (f"{v:.3f}" for v in score([(mixture, test[response].to_numpy())]).values())
        times = " + ".join(f"{each:.0f}" for each in seconds)
        measuring.row(name, times, f"{sum(seconds) / peer:.2f}", f"{peak:.2f}", chains, *scores)

    print(f"\n{dataset}\n")
    scores = ("MAE", "RMSE", "CRPS", "interval score", "coverage")
    measuring.header("job", "seconds", "time ratio", "GB", "worst R-hat, ESS", *scores)
    command = [str(Path(__file__).resolve()), dataset, "--peer", *["--anisotropic"] * anisotropic]
    (peer,), peak = timed(sys.executable, [command], folder)
    row("GPBoost, point estimate", [peer], peak, peer, "-")
    for number, (python, variant) in enumerate(itertools.product(pythons, variants)):
        run = f"run{number}"
        ours = ["-m", "bigspatial_jax"]
        fit = ["fit", "train.csv", "--coords", "lon,lat", "--response", response]
        fit += ["--out", run, "--overwrite", "--quiet", *shlex.split(variant)]
        predict = ["predict", run, "sites.csv", "--out", "predicted.csv"]
        seconds, peak = timed(python, [[*ours, *fit, *options], [*ours, *predict]], folder)
        summary = subprocess.check_output([python, *ours, "summary", run, "--json"], cwd=folder)
        table = pd.DataFrame(json.loads(summary)["parameters"], dtype=float).T
        jax = json.loads((folder / run / "run.json").read_text())["packages"]["jax"]
        row(
            f"{f'`{variant}`' if variant else 'default'}, JAX {jax}",
            seconds,
            peak,
            peer,
            f"{table['rhat'].max():.3f}, {table['ess_bulk'].min():.0f}".replace("nan", "-"),
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset", choices=JOBS)
    parser.add_argument(
        "--python", nargs="+", default=[sys.executable], help="interpreters to run ours in"
    )
    parser.add_argument(
        "--fit",
        action="append",
        metavar="OPTIONS",
        help="as in --fit='--model varying'; repeatable",
    )
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the runs there")
    parser.add_argument("--flip", nargs="+", default=(), help="mirror the split along lon or lat")
    parser.add_argument("--anisotropic", action="store_true", help="the peer has a range an axis")
    parser.add_argument("--peer", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.peer:
        run_peer(arguments.dataset, Path.cwd(), arguments.anisotropic)
        return
    if arguments.keep:
        arguments.keep.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        compare(
            arguments.dataset,
            [os.path.abspath(each) for each in arguments.python],
            arguments.fit or [""],
            arguments.keep or Path(folder),
            arguments.flip,
            arguments.anisotropic,
        )


if __name__ == "__main__":
    main()
