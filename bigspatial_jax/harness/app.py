"""The Hydra application behind `bigspatial run`."""

import argparse
import os
import re
import shutil
import socket
import sys
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import hydra
import pandas as pd
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from bigspatial_jax.base import InputError, optional
from bigspatial_jax.harness import cells, record, schema
from bigspatial_jax.harness.study import Study
from bigspatial_jax.io.archive import read_tree, write_tree
from bigspatial_jax.io.tables import read_table
from bigspatial_jax.io.writing import write_table
from bigspatial_jax.options.config import CONFIG_MODULE, config_error, typed

# The endings of the keys whose values are paths.
_PATHS = ("out", "path", "file", "dir")

Studies = Mapping[str, Study]


class _Ledger:
    """The finished jobs. One that a launcher ran in another process leaves a note on disk."""

    def __init__(self) -> None:
        self.here: list[tuple[Path, list[str]]] = []
        self.owner = socket.gethostname(), os.getpid()
        self.notes = Path.cwd() / f".sweep-{uuid.uuid4().hex}"

    def add(self, folder: Path, overrides: list[str]) -> None:
        if self.owner == (socket.gethostname(), os.getpid()):
            self.here.append((folder, overrides))
            return
        self.notes.mkdir(exist_ok=True)
        write_tree(self.notes / f"{HydraConfig.get().job.num:06}.npz", (str(folder), overrides))

    def close(self) -> list[tuple[Path, list[str]]]:
        notes = [read_tree(file) for file in sorted(self.notes.glob("[0-9]*.npz"))]
        shutil.rmtree(self.notes, ignore_errors=True)
        return self.here + [(Path(folder), overrides) for folder, overrides in notes]


def run_with_hydra(words: list[str], studies: Studies | Callable[[], Studies]) -> None:
    """Run the job, or with --multirun the jobs, that Hydra's command-line `words` describe.

    `studies` may be a function, which is then called in the process of each job.
    """
    if any(word.startswith("hydra/launcher=submitit") for word in words):
        optional("hydra_plugins.hydra_submitit_launcher", "A sweep through submitit")
    schema.register()
    ledger = _Ledger()

    @hydra.main(config_path=f"pkg://{CONFIG_MODULE}", config_name="config", version_base="1.3")
    def job(given: DictConfig) -> None:
        # Checked afresh, because Hydra's "+key=value" would let a misspelt key through.
        config = typed(schema.RunConfig, OmegaConf.to_container(given, resolve=True))
        overrides = list(HydraConfig.get().overrides.task)
        record.run_experiment(config, studies() if callable(studies) else studies, overrides)
        ledger.add(folder := record.folder_of(config), overrides)
        print(" ".join(overrides), end="\n\n")
        print((folder / "table.md").read_text(encoding="utf-8"))
        print(f"The table, figures and record are in {folder}.", flush=True)

    try:
        with _as_command_line(words):
            job()
    except (HydraException, OmegaConfBaseException) as error:
        raise config_error(error) from None
    finally:
        if len(finished := ledger.close()) > 1:
            _collate(finished)


@contextmanager
def _as_command_line(words: list[str]) -> Iterator[None]:
    """Hydra reads sys.argv, and unless told otherwise prints errors itself and exits."""
    argv, full_error = sys.argv, os.environ.get("HYDRA_FULL_ERROR", "0")
    # Its parser wants all flags together, before or after the overrides.
    flags = [word for word in words if word in ("-m", "--multirun")]
    if not words or {"-h", "--help"} & set(words):
        # Hydra composes a config before it prints help, and so needs some experiment.
        words, flags = ["experiment=holdout", "--help"], []
    sys.argv = [
        "bigspatial run",
        *flags,
        *(_quoted(word, bool(flags)) for word in words if word not in flags),
    ]
    # From 3.14 argparse checks each help text, and one of Hydra 1.3's is no string.
    check = vars(argparse._ActionsContainer).get("_check_help")
    if check:
        argparse._ActionsContainer._check_help = lambda *_: None  # type: ignore[attr-defined]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        yield
    finally:
        sys.argv, os.environ["HYDRA_FULL_ERROR"] = argv, full_error
        if check:
            argparse._ActionsContainer._check_help = check  # type: ignore[attr-defined]


def _quoted(word: str, sweeping: bool) -> str:
    """An override whose value is a path, in the quotes that Hydra's grammar may need."""
    key, equals, value = word.partition("=")
    if not equals or word.startswith("-") or value.startswith(("'", '"')):
        return word
    quoted = f"{key}='" + re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + "\\'" * len(m[2]), value) + "'"
    try:
        swept = OverridesParser.create().parse_override(word).is_sweep_override()
    except HydraException:
        if not key.endswith(_PATHS):
            raise InputError(
                f"Cannot read the override {word}. If its value is plain text, put it in two "
                f'pairs of quotes, as in "{quoted}".'
            ) from None
        return quoted
    whole = not sweeping or Path(value).exists()
    return quoted if swept and whole and key.endswith(_PATHS) else word


def _collate(finished: list[tuple[Path, list[str]]]) -> None:
    """One table of a whole sweep, with a column for each setting that was swept."""
    folders, overrides = zip(*finished, strict=True)
    tables = [read_table(folder / "table.csv") for folder in folders]
    settings = pd.DataFrame([dict(word.partition("=")[::2] for word in job) for job in overrides])
    swept = settings.loc[:, settings.nunique() > 1]
    parts = [
        table.assign(**{str(key): swept[key][k] for key in swept}, folder=folders[k].name)
        for k, table in enumerate(tables)
    ]
    file = folders[0].parent / f"sweep-{cells.digest(overrides)}.csv"
    write_table(pd.concat(parts), file)
    print(f"The whole sweep is in {file}.")
