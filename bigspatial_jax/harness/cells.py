"""Splitting an experiment into cells, and computing those that are not on disk yet."""

import dataclasses
import hashlib
import json
import re
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from multiprocessing.pool import ThreadPool
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import jax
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
from bigspatial_jax.io.runs import package_versions
from bigspatial_jax.options.config import typed
from bigspatial_jax.runtime import announce, available_cores, numerics, one_device, release_memory
from bigspatial_jax.runtime.devices import all_devices, on_cpu, with_settings
from bigspatial_jax.runtime.placement import device_name, on_device

_GROUPS = ("data", "covariance", "approximation", "sampler")
_PACKAGES = ("bigspatial_jax", "bigspatial_jax.experiments")


def digest(settings: Any) -> str:
    """A short name for some JSON-like settings."""
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:8]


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


@cache
def code_digest() -> str:
    """A short name for the source of the package and its studies, and their libraries' versions."""
    homes = (import_module(name).__path__ for name in _PACKAGES)
    files = {file for home in homes for folder in home for file in Path(folder).rglob("*.py")}
    contents = sorted(hashlib.sha256(file.read_bytes()).hexdigest() for file in files)
    return digest([contents, package_versions()])


def _file(folder: Path, cell: Cell) -> Path:
    """Named by all that decides the outcome: the settings, the user's own files, and the code."""
    settings = {group: vars(getattr(cell.config, group)) for group in _GROUPS}
    files = (cell.config.data.file, cell.config.approximation.knots_file)
    contents = [hashlib.sha256(Path(file).read_bytes()).hexdigest() for file in files if file]
    key = digest([settings, contents, cell.data_seed, cell.config.seed, code_digest()])
    return folder / f"{cell.column}-{cell.replicate}-{key}.npz"


class _Devices:
    """A device for each worker. GPUs are shared only if the workers outnumber them."""

    def __init__(self, workers: int) -> None:
        self._workers, self._free = workers, SimpleQueue[Any]()
        each = [jax.config.jax_default_device] if on_cpu() else all_devices()
        for worker in range(workers):
            self._free.put(each[worker % len(each)])

    @contextmanager
    def taken(self) -> Iterator[None]:
        """Compute on a free device; or on them all, if this is the only worker."""
        if self._workers == 1:
            yield
            return
        device = self._free.get()
        try:
            with jax.default_device(device), one_device():
                yield
        finally:
            self._free.put(device)


def compute(study: Study, cells: list[Cell], folder: Path, workers: int | None) -> list[Outcome]:
    """Every cell's outcome. Each is saved in `folder` as soon as it is known.

    Workers are threads, with a core or a GPU each. On cores they share one cache of compiled
    programs, so that the replicates of a column compile once. A single worker shards each fit over
    all devices instead.
    """
    if workers is None:
        workers = min(available_cores() if on_cpu() else len(all_devices()), len(cells))
    require_count("workers", workers, 1)
    devices = _Devices(workers)
    folder.mkdir(exist_ok=True)
    pending = [cell for cell in cells if not _file(folder, cell).exists()]
    if len(pending) < len(cells):
        announce(True, f"{len(cells) - len(pending)} of {len(cells)} cells are already finished")

    def work(cell: Cell) -> tuple[Cell, BigspatialError | None]:
        release_memory()
        start = time.perf_counter()
        try:
            with devices.taken(), on_device(None), numerics():
                outcome, device = study.measure(cell), device_name()
        except BigspatialError as error:
            return cell, error
        seconds = round(time.perf_counter() - start, 1)
        details = outcome.details | {"seconds": seconds, "device": device}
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
        ordered = sorted(cells, key=lambda cell: -cell.replicate)[::-1]
        yield from pool.imap_unordered(with_settings(work), ordered)
