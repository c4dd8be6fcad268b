"""Presences and amounts, beside GPBoost's point estimate; and how our time grows with the sites.

Needs the `benchmark` extra. Each job is a new process, timed from the table to its predictions.
"""

import argparse
import json
import os
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from benchmark_size import FIT, command, simulate
from measuring import header, process, row
from scipy import special, stats

from bigspatial_jax.io.datasets import dataset_path, read_split

COORDS = ["x", "y"]


class Task(NamedTuple):
    response: str
    family: str
    covariates: tuple[str, ...] = ()


TASKS = {
    "mi_tsca": Task("tsca", "binomial", ("min", "max", "sup", "wip", "aet", "def")),
    "modis_cloud": Task("cloud", "binomial"),
    "modis_vapor": Task("vapor", "gamma"),
    "presences": Task("present", "binomial"),
}


def presences(seed: int, sites: int = 33_000, range_: float = 0.005) -> pd.DataFrame:
    """Presences under an exact exponential field of variance 1, by circulant embedding."""
    rng, side = np.random.default_rng(seed), 1024
    lags = np.minimum(np.arange(2 * side), np.arange(2 * side, 0, -1)) / side
    spectrum = np.fft.fft2(np.exp(-np.hypot(lags[:, None], lags) / range_)).real
    field = np.fft.ifft2(np.sqrt(spectrum) * np.fft.fft2(rng.standard_normal(spectrum.shape))).real
    i, j = np.divmod(rng.choice(side**2, sites, replace=False), side)
    present = rng.binomial(1, special.expit(field[i, j]))
    return pd.DataFrame({"x": i / side, "y": j / side, "present": present})


def coverage() -> None:
    """Laplace's interval for the variance, on ten sets of 30,000 presences."""
    import bigspatial_jax as bsj

    bsj.configure()
    header("set", "variance", "95% interval", "holds 1", "warnings")
    for seed in range(10):
        fitted = bsj.fit(
            presences(seed, 30_000), COORDS, "present", family="binomial", method="laplace"
        )
        mean, lower, upper = fitted.summary().loc["variance", ["mean", "lower", "upper"]]
        interval = f"{lower:.2f} to {upper:.2f}"
        row(seed, f"{mean:.2f}", interval, lower < 1 < upper, len(fitted.result.warnings))


def split(name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The data's own, or else a random tenth is held out."""
    if name == "presences":
        return (frame := presences(0))[:30_000], frame[30_000:]
    if "split" in (frame := pd.read_csv(dataset_path(f"{name}.csv.gz"))):
        return read_split(name)
    held_out = np.random.default_rng(0).permutation(len(frame)) < len(frame) // 10
    return frame[~held_out], frame[held_out]


def held_for_peer(task: Task, train: pd.DataFrame) -> dict[str, Any]:
    """Settings that hold it at our mode of its model, for when its own search takes too long."""
    import bigspatial_jax as bsj

    bsj.configure()
    options: dict[str, Any] = task._asdict() | {"method": "map", "isotropic": True}
    mode = bsj.fit(train, COORDS, **options).summary()["mean"]
    trend = ["intercept", *(f"beta[{name}]" for name in task.covariates)]
    names = {"init_cov_pars": ["variance", "range"], "init_coef": trend}
    names |= {"init_aux_pars": ["shape"]} if "shape" in mode else {}
    return {key: mode[own].to_numpy(copy=True) for key, own in names.items()} | {"maxit": 0}


def peer(
    task: Task, train: pd.DataFrame, test: pd.DataFrame, params: dict[str, Any] | None = None
) -> tuple[float, dict[str, float]]:
    """When it had predicted, and its scores."""
    import gpboost

    def design(frame: pd.DataFrame) -> np.ndarray:
        return np.c_[np.ones(len(frame)), frame[list(task.covariates)]]

    settings = {"cov_function": "exponential", "gp_approx": "vecchia", "num_neighbors": 20}
    settings |= {"matrix_inversion_method": "cholesky"} if params else {}
    likelihood = {"binomial": "bernoulli_logit"}.get(task.family, task.family)
    model = gpboost.GPModel(gp_coords=train[COORDS].to_numpy(), likelihood=likelihood, **settings)
    model.fit(y=train[task.response].to_numpy(), X=design(train), params=params)
    new = {"gp_coords_pred": test[COORDS].to_numpy(), "X_pred": design(test)}
    found = model.predict(**new, predict_response=False, predict_var=True)
    ended, seen = time.perf_counter(), test[task.response].to_numpy()
    nodes = special.ndtri((np.arange(2000) + 0.5) / 2000)[:, None]
    at = found["mu"] + nodes * np.sqrt(found["var"])
    if task.family == "gamma":
        shape, means = np.ravel(model.get_aux_pars())[0], np.exp(at)
        densities = stats.gamma.pdf(seen, shape, scale=means / shape)
        # Where the noise is far narrower than the field's spread, it is the noise that is summed.
        if shape * np.median(found["var"]) > 1:
            noise = np.log(stats.gamma.ppf(special.ndtr(nodes), shape) / shape)
            densities = (
                stats.norm.pdf(np.log(seen) - noise, found["mu"], found["var"] ** 0.5) / seen
            )
    else:
        densities = stats.bernoulli.pmf(seen, means := special.expit(at))
    rmse = np.sqrt(np.mean((means.mean(axis=0) - seen) ** 2))
    return ended, {"log_score": -np.log(densities.mean(axis=0)).mean(), "rmse": rmse}


def ours(
    task: Task, train: pd.DataFrame, test: pd.DataFrame, method: str
) -> tuple[float, dict[str, float]]:
    """As `peer`."""
    import bigspatial_jax as bsj

    bsj.configure()
    fitted = bsj.fit(train, COORDS, **task._asdict(), method=method)
    fitted.predict(test)
    ended = time.perf_counter()
    print(fitted.summary().round(3).to_string(), fitted.diagnostics, sep="\n", file=sys.stderr)
    return ended, fitted.score(test)


def one(name: str, job: str, patience: float) -> None:
    """Prints the seconds and the scores; or no scores, if patience ran out."""

    def give_up() -> None:
        print(json.dumps({"seconds": patience}), flush=True)
        os._exit(0)

    given, start = (TASKS[name], *split(name)), time.perf_counter()
    (timer := threading.Timer(patience, give_up)).start()
    try:
        if job == "GPBoost-held":
            ended, scores = peer(*given, held_for_peer(*given[:2]))
        else:
            ended, scores = peer(*given) if job == "GPBoost" else ours(*given, job)
    finally:
        timer.cancel()
    print(json.dumps({"seconds": ended - start} | scores))


def compare(name: str, jobs: list[str], patience: float) -> None:
    header("data", "job", "seconds", "GB", "log score", "RMSE")
    for job in jobs:
        words = [name, "--jobs", job, "--patience", str(patience), "--here"]
        usage = process([sys.executable, __file__, *words])
        found = json.loads(usage.printed.splitlines()[-1])
        scores = [
            f"{found[key]:.4f}" if key in found else "stopped" for key in ("log_score", "rmse")
        ]
        row(name, job, f"{found['seconds']:.0f}", f"{usage.gigabytes:.2f}", *scores)


def growth(folder: Path) -> None:
    """Poisson counts about an exponential field, with a tenth as many predictions."""
    header("sites", "seconds", "GB")
    for n in (10**5, 10**6):
        simulate(n, 0.05, folder)
        frame = pd.read_csv(folder / "train.csv")
        frame["z"] = np.random.default_rng(0).poisson(np.exp(frame["z"] + 0.5))
        frame.to_csv(folder / "train.csv", index=False)
        pd.read_csv(folder / "sites.csv", nrows=n // 10).to_csv(folder / "sites.csv", index=False)
        steps = f"{FIT} --family poisson --method laplace", "predict run sites.csv --out map.csv"
        parts = [command(sys.executable, words, folder) for words in steps]
        seconds = " + ".join(f"{part.seconds:.0f}" for part in parts)
        row(f"{n:,}", seconds, f"{max(part.gigabytes for part in parts):.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", choices=[*TASKS, "growth", "coverage"])
    jobs = "laplace", "GPBoost", "mcmc", "map", "GPBoost-held"
    parser.add_argument("--jobs", nargs="+", choices=jobs, default=jobs[:2])
    parser.add_argument("--patience", type=float, default=3600, help="seconds for each job")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.here:
        one(arguments.data, arguments.jobs[0], arguments.patience)
    elif arguments.data in TASKS:
        compare(arguments.data, arguments.jobs, arguments.patience)
    elif arguments.data == "coverage":
        coverage()
    else:
        with tempfile.TemporaryDirectory() as folder:
            growth(Path(folder))


if __name__ == "__main__":
    main()
