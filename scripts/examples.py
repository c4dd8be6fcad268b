"""The manual's worked examples on public data: write train.csv and test.csv, fit, and score."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import bigspatial_jax as bsj
from bigspatial_jax.cli.main import main as bigspatial
from bigspatial_jax.io.datasets import dataset_path

Split = tuple[pd.DataFrame, pd.DataFrame]


def every_fifth(frame: pd.DataFrame) -> Split:
    return frame[frame.index % 5 != 4], frame[frame.index % 5 == 4]


def logged(frame: pd.DataFrame) -> Split:
    return every_fifth(frame.assign(lead=np.log(frame["lead"]), zinc=np.log(frame["zinc"])))


def cadmium_hidden(frame: pd.DataFrame) -> Split:
    test = frame["split"] == "test"
    return frame.assign(cd=frame["cd"].mask(test)), frame.loc[test, ["x", "y", "cd"]]


def fifth_stations(frame: pd.DataFrame) -> Split:
    test = frame["station"].isin(frame["station"].unique()[4::5])
    return frame[~test], frame[test]


def last_year(frame: pd.DataFrame) -> Split:
    frame = frame.assign(month="m" + frame["month"].astype(str).str.zfill(2))
    test = frame["t"] > frame["t"].max() - 12
    return frame[~test], frame[test]


_OZONE = "--coords lon,lat --lonlat --response ozone --time date --method laplace"
EXAMPLES: dict[str, tuple[str, Callable[[pd.DataFrame], Split], str]] = {
    "rongelap": (
        "rongelap",
        every_fifth,
        "--coords x,y --response count --family poisson --exposure time",
    ),
    "loaloa": (
        "loaloa",
        every_fifth,
        "--coords lon,lat --lonlat --response n_infected --family binomial --trials n_examined "
        "--covariates elevation,ndvi_max",
    ),
    "jura_alone": ("jura", cadmium_hidden, "--coords x,y --response cd"),
    "jura": ("jura", cadmium_hidden, "--coords x,y --response cd,ni,zn"),
    "jura_full": ("jura", cadmium_hidden, "--coords x,y --response cd,ni,zn --noise full"),
    "meuse": ("meuse", logged, "--coords x,y --response lead,zinc --covariates dist --noise full"),
    "ozone_separable": ("ozone2", fifth_stations, _OZONE),
    "ozone_gneiting": ("ozone2", fifth_stations, f"{_OZONE} --time-model gneiting"),
    "netemp": (
        "netemp",
        last_year,
        "--coords x,y --response temp --covariates elev,y,month --time t --time-model dynamic "
        "--lasting-field --groups station --method laplace",
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=EXAMPLES)
    parser.add_argument("--out", type=Path, default=Path("runs"), help="default: runs")
    arguments = parser.parse_args()
    bsj.configure()
    for name in arguments.names:
        dataset, split, options = EXAMPLES[name]
        folder = arguments.out / f"example-{name}"
        folder.mkdir(parents=True, exist_ok=True)
        train, test, run = (str(folder / part) for part in ("train.csv", "test.csv", "run"))
        parts = split(pd.read_csv(dataset_path(f"{dataset}.csv.gz")))
        for part, file in zip(parts, (train, test), strict=True):
            part.to_csv(file, index=False)
        start = time.perf_counter()
        if bigspatial(["fit", train, *options.split(), "--out", run, "--overwrite", "--quiet"]):
            raise SystemExit(1)
        print(f"{name}: fitted in {time.perf_counter() - start:.0f} s")
        bigspatial(["score", run, test, *["--response", "cd"] * (dataset == "jura")])


if __name__ == "__main__":
    main()
