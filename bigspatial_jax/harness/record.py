"""One run of an experiment, and the folder that records it."""

import dataclasses
import json
import platform
from collections.abc import Mapping
from pathlib import Path

import pandas as pd
from omegaconf import OmegaConf

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.harness.cells import code_digest, compute, digest, plan_cells
from bigspatial_jax.harness.schema import RunConfig, require_profile
from bigspatial_jax.harness.study import Cell, Outcome, Study
from bigspatial_jax.harness.table import build_table, to_markdown
from bigspatial_jax.io.atomic import locked, replacing, write_whole
from bigspatial_jax.io.runs import package_versions
from bigspatial_jax.io.writing import write_table
from bigspatial_jax.runtime import announce, available_cores, numerics
from bigspatial_jax.runtime.devices import all_devices, current_device
from bigspatial_jax.runtime.placement import device_name, on_device


def folder_of(config: RunConfig) -> Path:
    """Named by the settings, so that the same command goes on and another starts afresh.

    Asking for more columns or replicates is the same run, extended.
    """
    settings = dataclasses.asdict(config)
    del settings["out"], settings["workers"], settings["device"]
    del settings["replicates"], settings["experiment"]["run"]
    return Path(config.out) / f"{config.experiment.name}-{config.profile}-{digest(settings)}"


def run_experiment(
    config: RunConfig, studies: Mapping[str, Study], overrides: list[str]
) -> pd.DataFrame:
    """Compute what is missing; write the table, figures and record in `folder_of(config)`."""
    require_profile(config.profile)
    if config.experiment.name not in studies:
        raise InputError(f"experiment.name must be one of {', '.join(studies)}.")
    study, cells, folder = studies[config.experiment.name], plan_cells(config), folder_of(config)
    published = study.published()
    with on_device(config.device), numerics():
        for cell in cells:
            study.check(cell)

    with on_device(config.device), locked(folder):
        where = f"on the {device_name()}, in {folder}"
        announce(True, f"{config.experiment.name} ({config.profile}) {where}")
        write_whole(folder / "config.yaml", OmegaConf.to_yaml(OmegaConf.structured(config)))
        outcomes = compute(study, cells, folder / "cells", config.workers)
        table = build_table(cells, outcomes, published, study.truth, study.contrasts)
        write_table(table, folder / "table.csv")
        parts = [f"# {study.title}\n", to_markdown(table, study.models_as_rows)]
        write_whole(folder / "table.md", "\n".join([*parts, *_notes(config, cells, outcomes)]))
        write_whole(
            folder / "record.json", json.dumps(_record(overrides, cells, outcomes), indent=2) + "\n"
        )
        first = {
            c.column: outcome for c, outcome in zip(cells, outcomes, strict=True) if not c.replicate
        }
        for name, figure in study.figures(first).items():
            with replacing(folder / f"{name}.png") as partial:
                figure.savefig(partial, dpi=110)
    return table


def _notes(config: RunConfig, cells: list[Cell], outcomes: list[Outcome]) -> list[str]:
    notes = [f"Profile {config.profile}, seed {config.seed}. Any brackets hold 95% intervals.\n"]
    if config.profile == "quick" and config.data.file is None:
        notes.append("The quick profile is cut down: do not read it as a reproduction.\n")
    if config.replicates > 1:
        notes.append(
            f"Ours are means of {config.replicates} replicates ± the Monte Carlo error. "
            f"R-hat and ESS are those of the worst.\n"
        )
    if skipped := [
        name for name in config.experiment.columns if name not in {c.column for c in cells}
    ]:
        notes.append(f"Not run: {', '.join(skipped)}.\n")
    for cell, outcome in zip(cells, outcomes, strict=True):
        notes += [
            f"Warning in {cell.column}, replicate {cell.replicate}: {w}\n" for w in outcome.warnings
        ]
    return notes


def _record(overrides: list[str], cells: list[Cell], outcomes: list[Outcome]) -> dict:
    first = current_device()
    device = {"name": device_name(), "platform": first.platform, "kind": first.device_kind}
    device |= {"count": len(all_devices()), "cores": available_cores()}
    seeds = [{"data_seed": c.data_seed, "fit_seed": c.config.seed} for c in cells]
    return {
        "overrides": overrides,
        "python": platform.python_version(),
        "packages": package_versions(),
        "code": code_digest(),
        "device": device | {"machine": platform.machine()},
        "cells": [
            {"column": c.column, "replicate": c.replicate} | own | outcome.details
            for c, own, outcome in zip(cells, seeds, outcomes, strict=True)
        ],
    }
