"""Survey models: pcod beside sdmTMB's values, the cost of an index and of groups, and coverage."""

import argparse
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from benchmark_size import FIT, command, simulate
from measuring import header, row, timed
from scipy import special
from scipy.spatial.distance import cdist

import bigspatial_jax as bsj
from bigspatial_jax.io.datasets import dataset_path

TWEEDIE: dict[str, Any] = {"family": "tweedie", "smoothness": 1, "isotropic": True}
TWEEDIE |= {"progress": False}
INDEX = (
    "--family tweedie --smoothness 1 --isotropic --splines depth --factors year --time year "
    "--time-model independent --lasting-field"
)
# By sdmTMB, with a mesh and maximum likelihood. The series is in thousands.
PUBLISHED = {"power": (1.58, 1.56, 1.60), "dispersion": (12.7, 11.9, 13.5)}
PUBLISHED |= {"sd": (1.86, 1.48, 2.34)}
SERIES = np.array([231, 497, 448, 124, 187, 354, 320, 363, 192])


def pcod() -> list[pd.DataFrame]:
    return [pd.read_csv(dataset_path(f"{name}.csv.gz")) for name in ("pcod", "pcod_grid")]


def reference(_: Path) -> None:
    """The two models for which sdmTMB's values are at hand; densely, and as coarsely as a mesh."""
    tows, cells = pcod()
    forms: dict[str, dict[str, Any]] = {"default": {}, "100 knots": {"approx": "pp", "knots": 100}}
    forms["dense mode"] = {"approx": "exact", "method": "map"}
    header("fit", *PUBLISHED, *map(str, np.unique(tows["year"])), "worst scaled year")
    row("sdmTMB", *("{} ({} to {})".format(*each) for each in PUBLISHED.values()), *SERIES, "")
    for name, form in forms.items():
        options: dict[str, Any] = TWEEDIE | {"method": "laplace"} | form
        fit = partial(bsj.fit, tows, "x,y", "density", **options)
        drawn = dict(fit(splines="depth").result.values)
        drawn["sd"] = np.sqrt(drawn["variance"])
        summed = fit(factors="year").aggregate(cells, "year", total=True, weights=1, draws=500)
        totals = summed["mean"] / 1000
        ratio = totals / SERIES
        worst = np.max(np.abs(ratio / np.exp(np.log(ratio).mean()) - 1))
        means = (f"{drawn[each].mean():.3g}" for each in PUBLISHED)
        row(name, *means, *totals.round().astype(int), f"{worst:.0%}")


def methods(_: Path) -> None:
    """Year and a quadratic in log depth, by Laplace and by MCMC."""
    tows = pcod()[0].assign(d=lambda own: np.log(own["depth"] / 150), d2=lambda own: own["d"] ** 2)
    options: dict[str, Any] = TWEEDIE | {
        "factors": "year",
        "covariates": "d,d2",
        "isotropic": False,
    }
    tables = {}
    for method in ("laplace", "mcmc"):
        fitted, seconds = timed(partial(bsj.fit, tows, "x,y", "density", method=method, **options))
        print(f"{method}: {seconds:.0f} s; warnings: {fitted.warnings}")
        tables[method] = fitted.summary().drop(columns=["lower", "upper"])
    apart = (tables["laplace"]["mean"] - tables["mcmc"]["mean"]) / tables["mcmc"]["sd"]
    print(pd.concat(tables, axis=1).join(apart.to_frame(("sds", "apart"))).round(3).to_string())


def index(folder: Path, method: str = "laplace") -> None:
    """From the command line, beside a Gaussian point estimate and its map of the same cells."""
    tows, cells = pcod()
    tows.rename(columns={"density": "z"}).to_csv(folder / "train.csv", index=False)
    cells.merge(tows[["year"]].drop_duplicates(), "cross").to_csv(folder / "sites.csv", index=False)
    total = "aggregate run sites.csv --total --weights area"
    jobs = {"Gaussian map": (f"{FIT} --method map", "predict run sites.csv --out map.csv")}
    jobs[method] = f"{FIT} {INDEX} --method {method}", total
    for name, steps in jobs.items():
        parts = [command(sys.executable, words, folder) for words in steps]
        print(*(part.printed for part in parts), sep="\n")
        row(name, " + ".join(f"{part.seconds:.0f}" for part in parts))


def _survey(rng: np.random.Generator, places: pd.DataFrame, factors: list[np.ndarray]) -> Any:
    """The expected catch at these places; in each year, the same number of them."""
    years, lasting = places["year"].to_numpy(), factors[0] @ rng.standard_normal(len(places))
    yearly = np.concatenate([each @ rng.standard_normal(len(each)) for each in factors[1:]])
    curve = -8 * np.log(places["depth"].to_numpy() / 150) ** 2
    return np.exp(3.5 + rng.normal(0, 0.4, years.max() + 1)[years] + curve + lasting + yearly)


def coverage(_: Path, surveys: int = 40, years: int = 10, tows: int = 100) -> None:
    """Of the yearly totals over 150 cells, in simulated surveys with the model of `index`."""
    rng, covered = np.random.default_rng(0), []
    cells = rng.random((150, 2))
    points = np.concatenate([np.r_[rng.random((tows, 2)), cells] for _ in range(years)])
    places = pd.DataFrame(points, columns=["x", "y"]).assign(
        year=np.repeat(np.arange(years), tows + len(cells)),
        depth=lambda own: 150 * np.exp(0.4 * np.sin(5 * own["x"]) + 0.3 * np.cos(9 * own["y"])),
    )
    towed = np.arange(len(places)) % (tows + len(cells)) < tows

    def factor(at: np.ndarray, variance: float) -> np.ndarray:
        scaled = cdist(at, at) / 0.1 + 1e-9
        return np.linalg.cholesky(variance * scaled * special.k1(scaled) + 1e-6 * np.eye(len(at)))

    factors = [factor(points, 1.0), *(factor(each, 0.5) for each in np.split(points, years))]
    options: dict[str, Any] = TWEEDIE | {"splines": "depth", "factors": "year", "time": "year"}
    options |= {"time_model": "independent", "lasting_field": True, "method": "laplace"}
    for seed in range(surveys):
        means = _survey(rng, places, factors)
        # A dispersion of 8 and a power of 1.5.
        roots = np.sqrt(means[towed])
        catches = rng.gamma(rng.poisson(roots / 4), 4 * roots)
        fitted = bsj.fit(places[towed].assign(z=catches), "x,y", "z", seed=seed, **options)
        found = fitted.aggregate(places[~towed], "year", total=True, weights=1, draws=512)
        truth = pd.Series(means[~towed].reshape(years, -1).sum(axis=1), found.index)
        covered += [*truth.between(found["lower"], found["upper"])]
        print(f"{len(covered)} totals: {np.mean(covered):.3f} covered", flush=True)


def groups(folder: Path) -> None:
    """100,000 rows with 10,000 groups, which are crossed with the sites, or are stations.

    The groups' sd is 0.7. A station's rows also share the field's nugget, which makes it 0.77.
    """
    simulate(100_000, 0.05, folder)
    frame, rng = pd.read_csv(folder / "train.csv"), np.random.default_rng(0)
    stations = frame.iloc[np.arange(len(frame)) % 10_000].assign(g=np.arange(len(frame)) % 10_000)
    header("groups", "without, s", "with, s", "sd_g")
    for name, rows in {
        "stations": stations,
        "crossed": frame.assign(g=rng.integers(0, 10_000, len(frame))),
    }.items():
        effects = rng.normal(0, 0.7, 10_000)[rows["g"]] + rng.normal(0, 0.3, len(rows))
        rows.assign(z=rows["z"] + effects).to_csv(folder / "train.csv", index=False)
        plain, grouped = (
            command(sys.executable, f"{FIT} --method laplace {more}", folder)
            for more in ("", "--groups g")
        )
        found = bsj.load(folder / "run").summary().loc["sd_g", ["lower", "upper"]].round(3)
        row(name, f"{plain.seconds:.0f}", f"{grouped.seconds:.0f}", " to ".join(map(str, found)))


PARTS = {part.__name__: part for part in (reference, methods, index, coverage, groups)}
PARTS["index_mcmc"] = lambda folder: index(folder, "mcmc")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parts = parser.parse_args().parts
    bsj.configure()
    for name in parts:
        with tempfile.TemporaryDirectory() as folder:
            PARTS[name](Path(folder))  # type: ignore[operator]


if __name__ == "__main__":
    main()
