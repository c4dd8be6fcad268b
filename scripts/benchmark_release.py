"""This checkout beside an earlier one, in turn: seconds from the command line, and their ratio."""

import argparse
import os
import statistics
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from benchmark_size import FIT, LIKELIHOOD, command, simulate
from measuring import header, process, row

from bigspatial_jax.io.datasets import dataset_path, read_split

ROOT = Path(__file__).resolve().parent.parent
PREDICT = "predict run sites.csv --out predicted.csv"
Job = Callable[[Path], float]


def commands(folder: Path, *lines: str, cache: str = "off") -> float:
    return sum(command(sys.executable, words, folder, cache).seconds for words in lines)


def small(folder: Path) -> float:
    """MCMC on 500 sites and as many predictions, with nothing compiled."""
    simulate(500, 0.2, folder)
    return commands(folder, FIT, PREDICT, cache=str(folder / "cache"))


def again(folder: Path) -> float:
    """After `small`: the same on 470 of those sites, with its cache."""
    for file in (folder / "train.csv", folder / "sites.csv"):
        pd.read_csv(file, nrows=470).to_csv(file, index=False)
    return commands(folder, FIT, PREDICT, cache=str(folder / "cache"))


def example(name: str) -> Job:
    words = [sys.executable, str(ROOT / "scripts/examples.py"), name]
    return lambda folder: process(words, folder).seconds


def set_up(sites: int) -> Job:
    return lambda folder: process([sys.executable, "-c", LIKELIHOOD, str(sites)], folder).seconds


def argo(folder: Path) -> float:
    train, test = read_split("argo2016")
    train.to_csv(folder / "train.csv", index=False)
    test.to_csv(folder / "sites.csv", index=False)
    fit = FIT.replace("x,y --response z", "lon,lat --lonlat --response temp100 --method map")
    return commands(folder, fit, PREDICT)


def presence(folder: Path) -> float:
    """A fixed number of MCMC steps on a quarter of the plots."""
    pd.read_csv(dataset_path("mi_tsca.csv.gz"))[::4].to_csv(folder / "train.csv", index=False)
    return commands(folder, FIT.replace("response z", "response tsca --family binomial --draws 25"))


JOBS: dict[str, Job] = {"small": small, "again": again}
JOBS |= {"summary": lambda folder: commands(folder, "summary run")}
JOBS |= {name: example(name) for name in ("meuse", "jura_full")}
JOBS |= {f"setup{power}": set_up(10**power) for power in (5, 6, 7)}
JOBS |= {"argo": argo, "presence": presence}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("earlier", type=Path, help="a folder with the earlier bigspatial_jax in it")
    parser.add_argument("jobs", nargs="+", choices=JOBS, help="again and summary follow small")
    parser.add_argument("--later", type=Path, default=ROOT, help="one in place of this checkout")
    parser.add_argument("--times", type=int, default=3, help="for the median (default 3)")
    arguments = parser.parse_args()
    seconds = np.zeros((2, len(arguments.jobs), arguments.times))
    for turn in range(arguments.times):
        for side, tree in enumerate((arguments.earlier.resolve(), arguments.later.resolve())):
            os.environ["PYTHONPATH"] = str(tree)
            with tempfile.TemporaryDirectory() as folder:
                seconds[side, :, turn] = [JOBS[name](Path(folder)) for name in arguments.jobs]
    header("job", "earlier, s", "later, s", "times faster")
    for name, both in zip(arguments.jobs, seconds.swapaxes(0, 1), strict=True):
        earlier, this = map(statistics.median, both)
        row(name, f"{earlier:.2f}", f"{this:.2f}", f"{earlier / this:.2f}")


if __name__ == "__main__":
    main()
