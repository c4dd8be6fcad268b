"""What each subcommand does."""

import itertools
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bigspatial_jax.api import runs
from bigspatial_jax.api.fit import Fit
from bigspatial_jax.base import InputError, digests, name_list, noting
from bigspatial_jax.base.terminal import printable
from bigspatial_jax.cli import destinations, printing, simulation
from bigspatial_jax.cli.destinations import FIGURES, require_destination
from bigspatial_jax.cli.parser import MATERN_DEFAULTS, READING
from bigspatial_jax.io import atomic, rasters, times
from bigspatial_jax.io.columns import renamed
from bigspatial_jax.io.output import numerals, replaceable, workbooks
from bigspatial_jax.io.runs import RunFolder
from bigspatial_jax.io.tables import read_table
from bigspatial_jax.io.writing import TABLES, ending, require_writable, write_table
from bigspatial_jax.options.declared import NAMED_MODELS
from bigspatial_jax.options.table import MODEL_NAMES
from bigspatial_jax.prediction import grids, totals
from bigspatial_jax.runtime.devices import configure


def demo(arguments: Namespace) -> None:
    from bigspatial_jax.cli.demo import TRUTH, run_demo

    names = itertools.chain(["demo-run"], (f"demo-run-{k}" for k in itertools.count(2)))
    out = arguments.out or next(
        p for p in map(Path, names) if arguments.overwrite or not p.exists()
    )
    fitted, scores = run_demo(out, arguments.overwrite, not arguments.quiet)
    printing.print_summary(fitted, truth=pd.Series(TRUTH))
    print("\nScores on the held-out sites:")
    printing.print_scores(scores)
    print(f"\nThe map is {out / 'map.png'}; the run and its data are in {out}.")


def _read(path: Path, arguments: Namespace, coords: Sequence[str] = ()) -> pd.DataFrame:
    names = dict(getattr(arguments, "rename", None) or ())
    old = {new: name for name, new in names.items()}
    needed = [
        old.get(each, each)
        for each in coords or name_list(getattr(arguments, "coords", None) or ())
    ]
    frame = read_table(path, needed=needed, **{n: getattr(arguments, n, None) for n in READING})
    return renamed(frame, names) if names else frame


def _keywords(given: dict[str, Any], *others: str) -> dict[str, Any]:
    """Those that are for the library."""
    options = {
        k: v for k, v in given.items() if k not in ("command", "quiet", "rename", *READING, *others)
    }
    return options | ({"fix": dict(options["fix"])} if "fix" in options else {})


def _loaded(arguments: Namespace, *flags: str) -> Fit:
    """The fit in RUN, once it is known that the files which these flags name may be replaced."""
    fitted = runs.load(arguments.run)
    design, responses = fitted.problem.design, fitted.problem.options.response_names
    others = grids.other_columns(design)
    others += filter(None, map(design.noise_column, range(len(responses))))
    for flag in flags:
        destinations.require_replaceable(arguments, flag, responses, others)
    return fitted


def fit(arguments: Namespace) -> None:
    data, options = _read(arguments.data, arguments), _keywords(vars(arguments), "data")
    fitted = runs.fit(data, progress=not arguments.quiet, **options)
    printing.print_summary(fitted)


def resume(arguments: Namespace) -> None:
    fitted = runs.resume(arguments.run, draws=arguments.draws, progress=not arguments.quiet)
    printing.print_summary(fitted)


def cv(arguments: Namespace) -> None:
    from bigspatial_jax.evaluation.validation import cross_validate, named_models

    options = _keywords(vars(arguments), "data", "compare", "out", "json", "overwrite")
    listed = {name: [f"--{k} {v}" for k, v in each.items()] for name, each in NAMED_MODELS.items()}
    flags = {name: " ".join(each).replace(" True", "") for name, each in listed.items()}
    if "compare" in arguments:
        own = {name: _keywords(each) for name, _, each in arguments.compare}
        flags |= {name: words for name, words, _ in arguments.compare}
        options["models"] = named_models(options.get("models", MODEL_NAMES[0])) | own
    require_destination(arguments, "out", TABLES)
    destinations.require_replaceable(arguments, "out")
    table = cross_validate(
        _read(arguments.data, arguments), progress=not arguments.quiet, **options
    )
    best = table["recommended"].idxmax()
    if arguments.json:
        printing.print_json({"models": table.to_dict(orient="index"), "recommended": best})
    else:
        printing.print_table(table.drop(columns="recommended"), 4)
        print(
            f"\nRecommended: {best}, the first whose CRPS is within a standard error of the best."
        )
        if flags.get(str(best)):
            print(f"To fit it, add {flags[str(best)]}.")
    if arguments.out is not None:
        write_table(table.reset_index(), arguments.out)


def report(arguments: Namespace) -> None:
    from bigspatial_jax.evaluation import reporting

    RunFolder(arguments.run).require_readable()
    out = arguments.out = arguments.out or arguments.run / "report.html"
    require_destination(arguments, "out", reporting.PAGES)
    fitted = _loaded(arguments, "out")
    reporting.report(
        fitted,
        out,
        test=arguments.test and _read(arguments.test, arguments, fitted.problem.design.coords),
    )
    print(f"The report is {out}.")


def check(arguments: Namespace) -> None:
    from bigspatial_jax.evaluation.adequacy import check_approximation

    found = check_approximation(runs.load(arguments.run))
    if arguments.json:
        printing.print_json(found)
        return
    for name, value in found.items():
        if name not in ("good_enough", "verdict"):
            print(f"{name:<16}{f'{value:.3f}' if isinstance(value, float) else value}")
    print(found["verdict"])


def _predicting(arguments: Namespace) -> dict[str, Any]:
    names = ("parameter_draws", "map_tree", "separate_leaves", "response")
    return {name: getattr(arguments, name) for name in names}


def _sites(arguments: Namespace, fitted: Fit | None = None) -> pd.DataFrame:
    return _read(arguments.sites, arguments, fitted.problem.design.coords if fitted else ())


def predict(arguments: Namespace) -> None:
    out, gridded = arguments.out, arguments.out.suffix.lower() in rasters.SUFFIXES
    if (arguments.sites is None) == (arguments.grid is None):
        raise InputError("Give either a table of SITES or --grid RESOLUTION.")
    if arguments.grid is None and arguments.bounds:
        raise InputError("--bounds is for --grid.")
    require_destination(arguments, "out", TABLES + rasters.SUFFIXES)
    fitted = _loaded(arguments, "out")
    sites = None if arguments.sites is None else _sites(arguments, fitted)
    at = dict(arguments.at or ())
    if sites is None:
        sites = fitted.grid(arguments.grid, arguments.bounds, at)
    elif at:
        sites = grids.with_constants(fitted.problem.design, sites, at)
    if at and arguments.dates:
        sites = times.with_year_first(sites, arguments.dates)
    names = ("latent", "local", "draws", "seed", "threshold", "quantiles", "missing")
    options = _predicting(arguments) | {name: getattr(arguments, name) for name in names}
    time = totals.lacking_time(fitted.problem, sites)
    if gridded:
        rasters.require_raster(out, len(fitted.problem.options.coords) + bool(time))
        rasters.write_raster(fitted.raster(sites, crs=arguments.crs, **options), out)
    else:
        if time:
            sites = totals.for_each_time(fitted.problem, sites, [time], False)[0]
        require_writable(out, (len(sites), arguments.draws or 0))
        if ending(out) == ".xlsx":
            workbooks.require_short_cells(sites)
        table = fitted.predict_all(sites, **options)
        # What the command line gave is text, whatever the sites' own columns are.
        given = table.filter([*at, *filter(None, [time])])
        table[given.columns] = numerals.with_numbers(given)
        write_table(table, out)


def aggregate(arguments: Namespace) -> None:
    require_destination(arguments, "out", TABLES)
    require_destination(arguments, "plot", FIGURES)
    names = ["by", "total", "weights", "threshold", "draws", "seed", "parameter_draws"]
    names += ["response", "missing"]
    options = {name: getattr(arguments, name) for name in names}
    fitted = _loaded(arguments, "out", "plot")
    design = fitted.problem.design
    sites = grids.with_constants(design, _sites(arguments, fitted), dict(arguments.at or ()))
    if arguments.at and arguments.dates:
        sites = times.with_year_first(sites, arguments.dates)
    with noting() as notes:
        table = fitted.aggregate(sites, regions=arguments.regions, **options)
    if arguments.out is None:
        printing.print_table(table)
    else:
        written = table.reset_index()
        if arguments.total:
            written["units"] = table.attrs["units"]
        # Labels such as years have become text.
        written.attrs[numerals.UNTYPED] = True
        write_table(written, arguments.out)
    # Standard output may be the very pipe that the table went to.
    piped = arguments.out is not None and atomic.is_stream(arguments.out)
    print(printable(table.attrs["description"]), file=sys.stderr if piped else sys.stdout)
    if arguments.plot is not None:
        from bigspatial_jax.plots.terms import series_plot

        what = f"{'total' if arguments.total else 'mean'} {table.attrs['units']}"
        time = None if design.clock is None else design.clock.column
        repeated = len(table) > 1 and time and arguments.regions is None
        if table.index.nlevels == 1:
            table = table.rename_axis(arguments.by or (time if repeated else ""))
        _save_figure(series_plot(table, what, time), arguments.plot, fitted, notes)


def effects(arguments: Namespace) -> None:
    require_destination(arguments, "out", TABLES)
    require_destination(arguments, "plot", FIGURES)
    fitted = _loaded(arguments, "out", "plot")
    table = fitted.effects()
    if arguments.out is None:
        places = table["level"].fillna(table["date"]) if "date" in table else table["level"]
        places = places.fillna(table["value"].map("{:.5g}".format))
        printing.print_table(
            table.drop(columns=["level", "value", "date"], errors="ignore").set_index(
                [*table.filter(["response", "term"]), places]
            )
        )
    else:
        write_table(table, arguments.out)
    if arguments.plot is not None:
        from bigspatial_jax.plots.terms import effect_plots

        _save_figure(effect_plots(table), arguments.plot, fitted)


def _save_figure(figure: Any, path: Path, fitted: Fit, more: Sequence[str] = ()) -> None:
    """Write a figure with its fit's warnings, and any `more` that arose in making it."""
    from bigspatial_jax.plots.saving import figure_bytes

    warnings = list(dict.fromkeys([*more, *fitted.map_warnings]))
    atomic.deliver(path, figure_bytes(figure, path, warnings))


def simulate(arguments: Namespace) -> None:
    require_destination(arguments, "out", TABLES)
    names = ["range", *MATERN_DEFAULTS, "coords", "lonlat"]
    names += ["random", "draws", "n_frequencies", "seed"]
    given = {n: v for n in names if (v := getattr(arguments, n)) is not None and v is not False}
    sites = None if arguments.sites is None else _sites(arguments)
    like = None if arguments.like is None else runs.load(arguments.like)
    out, table = arguments.out, simulation.simulated_table(sites, like, **given)
    at_stake = destinations.is_at_stake(arguments, "out")
    if at_stake and not replaceable.is_earlier_simulation(out, table, sites is None):
        destinations.require_replaceable(arguments, "out")
    write_table(table, out)


def maps(arguments: Namespace) -> None:
    require_destination(arguments, "out", FIGURES)
    if arguments.trees and arguments.sites:
        raise InputError("--trees draws the whole domain; leave out --sites.")
    fitted, sites = _loaded(arguments, "out"), arguments.sites and _sites(arguments)
    figure = fitted.tree_maps() if arguments.trees else fitted.local_maps(sites)
    _save_figure(figure, arguments.out, fitted)


def score(arguments: Namespace) -> None:
    fitted = runs.load(arguments.run)
    scores = fitted.score(
        _read(arguments.test, arguments, fitted.problem.design.coords), **_predicting(arguments)
    )
    if arguments.json:
        printing.print_json(scores)
    else:
        printing.print_scores(scores)


def summary(arguments: Namespace) -> None:
    fitted = runs.load(arguments.run)
    if arguments.json:
        printing.print_json(
            digests.summarized(fitted.describe(), fitted.summary(), fitted.diagnostics)
        )
    else:
        printing.print_summary(fitted)


def reproduce(arguments: Namespace) -> None:
    from bigspatial_jax.experiments import STUDIES
    from bigspatial_jax.experiments.claims import PAPERS
    from bigspatial_jax.harness import papers

    chosen = papers.chosen(PAPERS, arguments.papers)
    overrides = [f"profile={arguments.profile}", *arguments.set]
    page = papers.reproduce(chosen, STUDIES, overrides, arguments.out, arguments.into)
    print(f"The page is {page}.")


def run(arguments: Namespace) -> None:
    from bigspatial_jax.harness.app import run_with_hydra

    def studies() -> Any:
        # On a cluster this is a new process, in which JAX has not yet started.
        configure(cache=True)
        from bigspatial_jax.experiments import STUDIES

        return STUDIES

    run_with_hydra(arguments.words, studies)
