"""Splitting an experiment into cells, and computing those that are not on disk yet."""

import dataclasses
import hashlib
import json
import re
import time
import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf

from bigspatial_jax.base.errors import (
    BigspatialError,
    ConvergenceWarning,
    FitError,
    InputError,
    require_count,
)
from bigspatial_jax.harness.schema import RunConfig
from bigspatial_jax.harness.study import Cell, Outcome, Study
from bigspatial_jax.io.archive import read_tree, write_tree
from bigspatial_jax.options.config import typed
from bigspatial_jax.options.declared import config_keys
from bigspatial_jax.runtime import announce, available_cores, numerics, one_device, release_memory

_GROUPS = ("data", "covariance", "approximation", "sampler")
# While unset, all but the oldest keys are left out of a digest, so that older folders are found.
_OLDEST_KEYS = {"model", "isotropic", "smoothness", "regions", "vary", "approx", "knots"}
_OLDEST_KEYS |= {"knot_design", "knots_file", "block_size", "neighbors"}
_OLDEST_KEYS |= {"method", "sampler", "chains", "draws"}
_OPTIONAL_KEYS = {"held_out_box", "flip"}
_OPTIONAL_KEYS |= {*(key for group in _GROUPS for key in config_keys(group))}
_OPTIONAL_KEYS -= _OLDEST_KEYS


def _essential(settings: Any) -> Any:
    if isinstance(settings, list):
        return list(map(_essential, settings))
    if not isinstance(settings, dict):
        return settings
    return {
        k: _essential(v) for k, v in settings.items() if v is not None or k not in _OPTIONAL_KEYS
    }


def digest(settings: Any) -> str:
    """A short name for some JSON-like settings."""
    return hashlib.sha256(json.dumps(_essential(settings), sort_keys=True).encode()).hexdigest()[:8]


def plan_cells(config: RunConfig) -> list[Cell]:
    """The cells to compute. Every column is checked against the schema, even if it is not run."""
    require_count("replicates", config.replicates, 1)
    require_count("seed", config.seed, 0)
    columns = {}
    for name, changes in config.experiment.columns.items():
        if not re.fullmatch(r"\w[\w.-]*", name):
            raise InputError(f"The column name {name!r} must be letters, digits, '_', '.' or '-'.")
        if not isinstance(changes, dict) or changes.keys() - set(_GROUPS):
            raise InputError(f"The column {name} may set only the groups {', '.join(_GROUPS)}.")
        columns[name] = typed(RunConfig, OmegaConf.structured(config), changes)
    chosen = list(columns) if config.experiment.run is None else config.experiment.run
    if not isinstance(chosen, list) or not chosen or set(map(str, chosen)) - columns.keys():
        raise InputError(f"experiment.run must list some of {', '.join(columns)}; got {chosen}.")
    cells = []
    for name in dict.fromkeys(chosen):
        for replicate in range(config.replicates):
            data_seed, seed = (
                np.random.SeedSequence([config.seed, replicate]).generate_state(2).tolist()
            )
            cells.append(
                Cell(name, replicate, dataclasses.replace(columns[name], seed=seed), data_seed)
            )
    return cells


def _file(folder: Path, cell: Cell) -> Path:
    """Named by all that decides the outcome, the contents of the user's own files included."""
    settings = {group: vars(getattr(cell.config, group)) for group in _GROUPS}
    files = (cell.config.data.file, cell.config.approximation.knots_file)
    contents = [hashlib.sha256(Path(file).read_bytes()).hexdigest() for file in files if file]
    key = digest([settings, contents, cell.data_seed, cell.config.seed])
    return folder / f"{cell.column}-{cell.replicate}-{key}.npz"


def compute(study: Study, cells: list[Cell], folder: Path, workers: int | None) -> list[Outcome]:
    """Every cell's outcome. Each is saved in `folder` as soon as it is known.

    Workers are threads with a core each. They share one cache of compiled programs, so that the
    replicates of a column compile once. A single worker shards each fit over all devices instead.
    """
    workers = min(available_cores(), len(cells)) if workers is None else workers
    require_count("workers", workers, 1)
    folder.mkdir(exist_ok=True)
    pending = [cell for cell in cells if not _file(folder, cell).exists()]
    if len(pending) < len(cells):
        announce(True, f"{len(cells) - len(pending)} of {len(cells)} cells are already finished")

    def work(cell: Cell) -> tuple[Cell, BigspatialError | None]:
        release_memory()
        start = time.perf_counter()
        try:
            with one_device() if workers > 1 else nullcontext(), numerics():
                outcome = study.measure(cell)
        except BigspatialError as error:
            return cell, error
        details = outcome.details | {"seconds": round(time.perf_counter() - start, 1)}
        write_tree(_file(folder, cell), dataclasses.replace(outcome, details=details))
        return cell, None

    failures = []
    with numerics(), warnings.catch_warnings():
        # They are kept with each outcome, and printed under the table.
        warnings.simplefilter("ignore", ConvergenceWarning)
        for count, (cell, error) in enumerate(_in_threads(work, pending, workers), start=1):
            label = f"{cell.column}, replicate {cell.replicate}"
            announce(True, f"[{count}/{len(pending)}] {label}{' failed' if error else ''}")
            if error:
                failures.append(f"{label}: {error}")
    if failures:
        raise FitError(f"{len(failures)} of {len(cells)} cells failed, first {min(failures)}")
    return [read_tree(_file(folder, cell)) for cell in cells]


def _in_threads(work: Any, cells: list[Cell], workers: int) -> Iterator[Any]:
    if workers == 1:
        yield from map(work, cells)
        return
    # Tables list their costly columns last; starting there keeps all workers busy to the end.
    # With every column's first replicate first, no two workers compile the same program.
    with ThreadPool(workers) as pool:
        yield from pool.imap_unordered(work, sorted(cells, key=lambda c: -c.replicate)[::-1])
