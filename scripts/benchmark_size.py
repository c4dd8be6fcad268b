"""Time and memory from 500 sites to ten million. Each row is a new process; no peer is run."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import Usage, header, process, row

FIT = "fit train.csv --coords x,y --response z --out run --overwrite --quiet"
LIKELIHOOD = """
import sys
import numpy as np
import bigspatial_jax as bsj
bsj.configure()
rng, n = np.random.default_rng(0), int(sys.argv[1])
plan = bsj.FSA().prepare(rng.random((n, 2)))
assert np.isfinite(plan.log_likelihood(bsj.Matern(1.0, 0.05), 0.1, rng.standard_normal(n)))
"""


def command(python: str, words: str, folder: Path, cache: str = "off", status: int = 0) -> Usage:
    return process([python, "-m", "bigspatial_jax", *words.split()], folder, cache, status)


def simulate(n: int, range_: float, folder: Path) -> None:
    """Write n rows of an exponential field with noise, and n new sites."""
    words = f"simulate --random {n} --range {range_} --nugget 0.1 --n-frequencies 20000"
    command(sys.executable, f"{words} --out train.csv", folder)
    sites = pd.DataFrame(np.random.default_rng(1).random((n, 2)), columns=["x", "y"])
    sites.to_csv(folder / "sites.csv", index=False)


def small(pythons: list[str], folder: Path) -> None:
    simulate(500, 0.2, folder)
    header("seconds", "`--help`", "MCMC on 500 sites, cold", "the same, from the cache")
    for number, python in enumerate(pythons):
        version = process([python, "-c", "import jax; print(jax.__version__)"]).printed.strip()
        fits = [command(python, FIT, folder, f"cache{number}").seconds for _ in range(2)]
        helped = command(python, "--help", folder).seconds
        row(f"JAX {version}", f"{helped:.2f}", *(f"{each:.1f}" for each in fits))


def large(python: str, folder: Path) -> None:
    header("job", "sites", "seconds", "times the row above", "peak GB")

    def series(name: str, usages: dict[int, list[Usage]]) -> None:
        before = None
        for n, parts in usages.items():
            total, seconds = sum(p.seconds for p in parts), (f"{p.seconds:.0f}" for p in parts)
            growth, peak = (
                f"{total / before:.1f}" if before else "",
                max(p.gigabytes for p in parts),
            )
            row("" if before else name, f"{n:,}", " + ".join(seconds), growth, f"{peak:.2f}")
            before = total

    sizes = (10**5, 10**6, 10**7)
    series(
        "set-up and one likelihood",
        {n: [process([python, "-c", LIKELIHOOD, str(n)])] for n in sizes},
    )
    jobs = {}
    for n in sizes[:2]:
        simulate(n, 0.05, folder)
        steps = (f"{FIT} --method laplace", "predict run sites.csv --out predicted.csv")
        jobs[n] = [command(python, words, folder) for words in steps]
    series("Laplace fit + as many predictions", jobs)
    pd.read_csv(folder / "train.csv", nrows=200_000).to_csv(folder / "train.csv", index=False)
    refusal = command(python, f"{FIT} --approx exact", folder, status=1)
    series("refusing `--approx exact`", {200_000: [refusal]})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("small", "large"))
    parser.add_argument(
        "--python", nargs="+", default=[sys.executable], help="large takes the first"
    )
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.part == "small":
            small(arguments.python, Path(folder))
        else:
            large(arguments.python[0], Path(folder))


if __name__ == "__main__":
    main()
