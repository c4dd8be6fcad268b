"""The papers' samplers on large data: whether their chains agree, and at what cost."""

import argparse
import shlex
import sys
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from measuring import Usage, header, process, repeated, row
from scipy.spatial.distance import cdist

import bigspatial_jax as bsj
from bigspatial_jax.fitting import probes
from bigspatial_jax.io.datasets import dataset_path
from bigspatial_jax.knots.basis import KnotBasis
from bigspatial_jax.knots.sweep import Knots, sweep
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Problem
from bigspatial_jax.runtime import one_device

# Boxes as (x from, x to, y from, y to, variance, range, nugget), in a square of side 100.
FIELDS: dict[str, list[tuple[float, ...]]] = {
    "five boxes": [
        (0, 35, 0, 60, 1, 2, 0.05),
        (0, 35, 60, 100, 6, 2, 0.5),
        (35, 100, 0, 30, 2, 2.5, 0.05),
        (35, 70, 30, 100, 4, 1, 0.05),
        (70, 100, 30, 100, 0.5, 2, 0.3),
    ],
    "five others": [
        (0, 25, 0, 45, 3, 1.5, 0.1),
        (25, 62, 0, 45, 0.6, 2, 0.05),
        (62, 100, 0, 45, 2, 2, 0.6),
        (0, 48, 45, 100, 1, 1.2, 0.2),
        (48, 100, 45, 100, 5, 2.5, 0.1),
    ],
    "stationary": [(0, 100, 0, 100, 2, 2, 0.2)],
}
SOIL = "--knots random --block-size 32 --neighbors 0"


def simulated(name: str, n: int = 20_000) -> pd.DataFrame:
    """Independent exponential fields in the boxes. `best` is the true variance."""
    rng = np.random.default_rng([len(name), ord(name[5])])
    sites, z, best = 100 * rng.random((n, 2)), np.zeros(n), np.zeros(n)
    for left, right, bottom, top, variance, range_, nugget in FIELDS[name]:
        inside = np.all(([left, bottom] < sites) & (sites <= [right, top]), axis=1)
        if inside.sum() > 8000:
            key, covariance = jax.random.key(0), bsj.Matern(variance, range_)
            field = np.asarray(bsj.simulate(key, covariance, sites[inside], 100_000))
        else:
            matrix = variance * np.exp(-cdist(sites[inside], sites[inside]) / range_)
            field = np.linalg.cholesky(matrix) @ rng.standard_normal(inside.sum())
        z[inside], best[inside] = rng.normal(field, nugget**0.5), variance
    return pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "z": z, "best": best})


def fitted(frame: pd.DataFrame, words: str, folder: Path) -> tuple[bsj.Fit, Usage]:
    """By the command, in a new process. The first three columns are coordinates and response."""
    frame.to_csv(folder / "train.csv", index=False)
    command = f"fit train.csv --coords {','.join(frame.columns[:2])} --response {frame.columns[2]}"
    command += f" --out run --overwrite --quiet {words}"
    usage = process([sys.executable, "-m", "bigspatial_jax", *shlex.split(command)], folder)
    return bsj.load(folder / "run"), usage


def agreement(fit: bsj.Fit) -> Iterator[str]:
    """The number of regions, its R-hat, and how far chains and searches agree."""
    mean, rhat = fit.summary().loc["n_regions", ["mean", "rhat"]]
    local = probes.diagnosed(fit.problem, fit.result.values)
    yield from (f"{mean:.1f}", f"{rhat:.2f}".replace("nan", "constant"))
    yield f"{np.all([each[0] <= 1.05 for each in local.values()], axis=0).mean():.1%}"
    yield f"{fit.diagnostics['searches_kept']}, {fit.diagnostics['search_agreement']:.0%}"


_AGREEMENT = ("regions", "their R-hat", "probes with R-hat ≤ 1.05", "searches kept, agreement")


def trees(folder: Path, arguments: argparse.Namespace) -> None:
    """Beside the stationary model's MCMC on the same rows."""
    header("field", "leaves", "seconds", "time ratio", *_AGREEMENT, "variance within 30%")
    for name in arguments.fields or FIELDS:
        frame = simulated(name) if name in FIELDS else pd.read_csv(name).query("split == 'train'")
        peer = fitted(frame, "", folder)[1].seconds
        for leaves in arguments.leaves:
            fit, usage = fitted(frame, f"--model treed --leaves {leaves}", folder)
            near = np.abs(fit.local_parameters(frame)["variance"].to_numpy() / frame["best"] - 1)
            times = f"{usage.seconds:.0f}", f"{usage.seconds / peer:.1f}"
            row(Path(name).name, leaves, *times, *agreement(fit), f"{np.mean(near <= 0.3):.0%}")


def airs(folder: Path, _: Any) -> None:
    """All the rows, with the default options."""
    frame = pd.read_csv(dataset_path("airs_co2_2003_05.csv.gz"))[["lon", "lat", "co2"]]
    fit, usage = fitted(frame, "--lonlat --model treed --leaves joint", folder)
    header("minutes", "GB", *_AGREEMENT)
    row(f"{usage.seconds / 60:.0f}", f"{usage.gigabytes:.1f}", *agreement(fit))


def soil() -> pd.DataFrame:
    frame = pd.read_csv(dataset_path("cleveland_soil.csv.gz"))[
        ["easting", "northing", "resistivity"]
    ]
    return frame.assign(resistivity=np.log(frame["resistivity"]))


def knots(folder: Path, _: Any) -> None:
    """Whole fits, in independent blocks of 32."""
    header("data", "sites", "minutes", "GB", "draws a chain", "knots", "their R-hat", "their ESS")
    large = simulated("stationary", 30_000), f"{SOIL} --draws 25"
    for name, (frame, words) in {
        "cleveland_soil": (soil(), f"{SOIL} --draws 150"),
        "simulated": large,
    }.items():
        fit, usage = fitted(frame, words, folder)
        mean, rhat, ess = fit.summary().loc["n_knots", ["mean", "rhat", "ess_bulk"]]
        cost = f"{usage.seconds / 60:.1f}", f"{usage.gigabytes:.1f}", fit.diagnostics["draws"]
        row(name, f"{len(frame):,}", *cost, f"{mean:.1f}", f"{rhat:.3f}", f"{ess:.0f}")


def _waited(function: Any, *given: Any) -> float:
    return float(function(*given))


def moves(*_: Any) -> None:
    """On one core, at 100 knots: a likelihood, and a sweep's time for each of its 500 moves."""

    @eqx.filter_jit
    def swept(model: Any, values: Any, start: Knots) -> Any:
        basis, log_mass = KnotBasis.at(model, values), jax.numpy.asarray(model.knot_prior.log_mass)
        return sweep(jax.random.key(0), basis, start, log_mass, 500)[1].log_density

    whole = eqx.filter_jit(lambda model, values: model.condition(values)[0])
    header("cleveland_soil", "sites", "likelihood, ms", "move, ms", "ratio")
    forms: dict[str, Any] = {"blocks of 32": {"block_size": 32, "neighbors": 0}}
    forms |= {
        "`pp`": {"approx": "pp"},
        "`mpp`": {"approx": "mpp"},
        "taper of 0.03": {"taper": 0.03},
    }
    for name, form in forms.items():
        frame = soil()[:: 2 if "taper" in form else 1]
        random = {"knots": "random", "max_knots": 100, "fix": {"n_knots": 100}, "isotropic": True}
        with one_device():
            problem = Problem.pose(
                frame, Options("easting,northing", "resistivity", **random | form)
            )
            model = problem.model(problem.prepare())
        values = model.space.fixed | problem.covariance.guesses(problem.data.scales())[0]
        start = Knots.anywhere(values["knots"], values["n_knots"])
        full = 1000 * repeated(partial(_waited, whole, model, values), 9)[2]
        move = 2 * repeated(partial(_waited, swept, model, values, start), 1)[2]
        row(name, f"{len(frame):,}", f"{full:.1f}", f"{move:.2f}", f"{move / full:.2f}")


def main() -> None:
    parts: dict[str, Any] = {part.__name__: part for part in (trees, airs, knots, moves)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    fields = f"for trees: {', '.join(FIELDS)}, or a file of x, y, z, best and split"
    parser.add_argument("fields", nargs="*", help=fields)
    parser.add_argument("--leaves", nargs="+", default=["separate", "joint"])
    arguments = parser.parse_args()
    bsj.configure(devices=1)
    warnings.simplefilter("ignore", bsj.ConvergenceWarning)
    with tempfile.TemporaryDirectory() as folder:
        parts[arguments.part](Path(folder), arguments)


if __name__ == "__main__":
    main()
