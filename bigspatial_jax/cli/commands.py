"""What each subcommand does."""

import itertools
import json
import math
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bigspatial_jax.choices import MATERN_DEFAULTS
from bigspatial_jax.errors import InputError
from bigspatial_jax.io.atomic import replacing
from bigspatial_jax.io.columns import with_columns
from bigspatial_jax.io.tables import read_table, require_writable, write_table
from bigspatial_jax.runtime import configure
from bigspatial_jax.workflow import fitting, simulation
from bigspatial_jax.workflow.fitted import Fit


def demo(arguments: Namespace) -> None:
    from bigspatial_jax.workflow.demo import TRUTH, run_demo

    names = itertools.chain(["demo-run"], (f"demo-run-{k}" for k in itertools.count(2)))
    out = arguments.out or next(
        p for p in map(Path, names) if arguments.overwrite or not p.exists()
    )
    fitted, scores = run_demo(out, arguments.overwrite, not arguments.quiet)
    _print_summary(fitted, fitted.summary().assign(truth=pd.Series(TRUTH)))
    print("\nScores on the held-out sites:")
    _print_scores(scores)
    print(f"\nThe map is {out / 'map.png'}; the run and its data are in {out}.")


def fit(arguments: Namespace) -> None:
    options = {
        name: value for name, value in vars(arguments).items() if name not in ("command", "quiet")
    }
    if "fix" in options:
        options["fix"] = dict(options["fix"])
    fitted = fitting.fit(progress=not arguments.quiet, **options)
    _print_summary(fitted, fitted.summary())


def resume(arguments: Namespace) -> None:
    fitted = fitting.resume(arguments.run, progress=not arguments.quiet)
    _print_summary(fitted, fitted.summary())


def _predicting(arguments: Namespace) -> dict[str, Any]:
    names = ("parameter_draws", "map_tree", "separate_leaves", "response")
    return {name: getattr(arguments, name) for name in names}


def _sites(arguments: Namespace) -> pd.DataFrame:
    """The table in SITES, which --out may not replace."""
    if arguments.out is not None:
        require_writable(arguments.out)
    sites = read_table(arguments.sites)
    if arguments.out and arguments.out.exists() and arguments.out.samefile(arguments.sites):
        raise InputError(
            f"--out would replace the sites in {arguments.sites}; choose another file."
        )
    return sites


def predict(arguments: Namespace) -> None:
    if arguments.local and arguments.map_tree:
        raise InputError("--local averages over all the trees; leave out it or --map-tree.")
    sites, fitted = _sites(arguments), fitting.load(arguments.run)
    shared = {"latent": arguments.latent, **_predicting(arguments)}
    table = fitted.predict(sites, threshold=arguments.threshold, **shared)
    if arguments.local:
        local = fitted.local_parameters(sites, parameter_draws=arguments.parameter_draws)
        local = local.iloc[:, sites.shape[1] :]
        table = with_columns(table, list(local.columns), local.to_numpy())
    if arguments.draws is not None:
        draws = fitted.sample(sites, arguments.draws, seed=arguments.seed, **shared)
        prefixes = [f"{name}_" for name in fitted.problem.options.responses if draws.ndim == 3]
        names = [f"{each}draw_{k + 1}" for each in prefixes or [""] for k in range(len(draws))]
        table = with_columns(table, names, np.moveaxis(draws, 0, -1).reshape(len(table), -1))
    write_table(table, arguments.out)


def aggregate(arguments: Namespace) -> None:
    names = ("by", "weights", "threshold", "draws", "seed", "parameter_draws", "response")
    sites, options = _sites(arguments), {name: getattr(arguments, name) for name in names}
    table = fitting.load(arguments.run).aggregate(sites, **options)
    if arguments.out is None:
        print(table.to_string(float_format="{:.5g}".format, index_names=False))
    else:
        write_table(table.reset_index(), arguments.out)


def simulate(arguments: Namespace) -> None:
    require_writable(arguments.out)
    names = (
        "range",
        *MATERN_DEFAULTS,
        "coords",
        "lonlat",
        "random",
        "draws",
        "n_frequencies",
        "seed",
    )
    given = {n: v for n in names if (v := getattr(arguments, n)) is not None and v is not False}
    sites = None if arguments.sites is None else _sites(arguments)
    like = None if arguments.like is None else fitting.load(arguments.like)
    write_table(simulation.simulated_table(sites, like, **given), arguments.out)


def maps(arguments: Namespace) -> None:
    if arguments.out.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--out must end in .png, .pdf or .svg; got {arguments.out.name}.")
    if arguments.trees and arguments.sites:
        raise InputError("--trees draws the whole domain; leave out --sites.")
    fitted = fitting.load(arguments.run)
    figure = fitted.tree_maps() if arguments.trees else fitted.local_maps(arguments.sites)
    with replacing(arguments.out) as partial:
        figure.savefig(partial, dpi=150, format=arguments.out.suffix[1:].lower())


def score(arguments: Namespace) -> None:
    scores = fitting.load(arguments.run).score(arguments.test, **_predicting(arguments))
    if arguments.json:
        _print_json(scores)
    else:
        _print_scores(scores)


def summary(arguments: Namespace) -> None:
    fitted = fitting.load(arguments.run)
    if arguments.json:
        parameters = fitted.summary().to_dict(orient="index")
        _print_json(
            {
                "parameters": parameters,
                "model": fitted.describe(),
                "diagnostics": fitted.diagnostics,
            }
        )
    else:
        _print_summary(fitted, fitted.summary())


def run(arguments: Namespace) -> None:
    from bigspatial_jax.harness.app import run_with_hydra

    def studies() -> Any:
        # On a cluster this is a new process, in which JAX has not yet started.
        configure(cache=True)
        from bigspatial_jax.experiments import STUDIES

        return STUDIES

    run_with_hydra(arguments.words, studies)


def _print_summary(fitted: Fit, table: pd.DataFrame) -> None:
    formats = {"rhat": "{:.3f}".format, "ess_bulk": "{:.0f}".format}
    print(fitted.describe())
    print(
        table.to_string(
            float_format="{:.5g}".format, formatters=formats, na_rep="-", index_names=False
        )
    )
    checks = {
        name: value
        for name, value in fitted.diagnostics.items()
        if name not in ("method", "warnings")
    }
    print(
        ", ".join(f"{k} {v:.3g}" if isinstance(v, float) else f"{k} {v}" for k, v in checks.items())
    )


def _print_scores(scores: dict[str, float]) -> None:
    for name, value in scores.items():
        print(f"{name:<{max(map(len, scores))}} {value:.4g}")


def _print_json(data: dict[str, Any]) -> None:
    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: strict(item) for name, item in value.items()}
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(strict(data), indent=2))
