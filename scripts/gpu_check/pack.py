"""A folder from which the check runs on a machine without a network."""

import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

from bigspatial_jax.base import InputError
from bigspatial_jax.io.datasets import dataset_path
from gpu_check.timings import DATA

_ROOT = Path(__file__).resolve().parents[2]
_MOST_BYTES = 45e6
_SOURCES = ("bigspatial_jax", "configs", "experiments", "pyproject.toml", "README.md", "LICENSE")
# What an image for deep learning lacks. Hydra 1.3 takes no later omegaconf, and no other antlr4.
_LACKING = ("blackjax", "arviz-stats", "cftime", "h5netcdf", "hydra-core", "omegaconf>=2.2,<2.4")
_UNBUILT = "antlr4-python3-runtime==4.9.*"
# What it has, but perhaps too old. These are pure Python, and small.
_SPARE = ("equinox", "optax", "xarray", "jaxtyping", "lazy-loader", "filelock", "threadpoolctl")
_TARGET = ["--python-version", "3.12", "--implementation", "cp", "--only-binary=:all:"]
_TARGET += [f"--platform=manylinux{tag}_x86_64" for tag in ("_2_28", "_2_17", "2014")]
_MARK = "gpu-pack.txt"


def _pip(*words: str | Path) -> None:
    subprocess.run([sys.executable, "-m", "pip", "--quiet", *words], check=True)


def _download(names: tuple[str, ...], folder: Path) -> None:
    """Wheels for x86-64 and Python 3.12, within the bounds that the package declares."""
    project = tomllib.loads((_ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    declared = {Requirement(line).name: line for line in project["dependencies"]}
    _pip("download", "--no-deps", *_TARGET, "--dest", folder, *(declared.get(n, n) for n in names))


def _copy(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    if source.is_dir():
        shutil.copytree(source, target, ignore=shutil.ignore_patterns("__pycache__"))
    else:
        shutil.copy(source, target)


def pack(folder: Path) -> int:
    """Write the package, its missing wheels, the data and this script. Return the bytes in all.

    An earlier pack in that folder is brought up to date, and any other files in it are kept.
    """
    if folder.exists() and any(folder.iterdir()) and not (folder / _MARK).exists():
        raise InputError(f"{folder} is not empty and is not a pack. Choose another folder.")
    files = [dataset_path(f"{name}.csv.gz") for name in DATA]
    with tempfile.TemporaryDirectory() as scratch:
        # The wheel is built from a copy, since setuptools would pack stale files of an old build.
        source, new = Path(scratch, "source"), Path(scratch, "pack")
        for name in _SOURCES:
            _copy(_ROOT / name, source / name)
        _pip("wheel", "--no-deps", "--wheel-dir", new / "wheels", source, _UNBUILT)
        _download(_LACKING, new / "wheels")
        _download(_SPARE, new / "wheels" / "spare")
        for file in files:
            _copy(file, new / "data" / file.name)
        for name in ("gpu", "gpu_check"):
            _copy(_ROOT / "scripts" / name, new / "scripts" / name)
        size = sum(file.stat().st_size for file in new.rglob("*") if file.is_file())
        if size > _MOST_BYTES:
            raise InputError(f"The pack has {size / 1e6:.0f} MB; at most {_MOST_BYTES / 1e6:.0f}.")
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _MARK).write_text("Run scripts/gpu check from this folder.\n", encoding="utf-8")
        for part in new.iterdir():
            shutil.rmtree(folder / part.name, ignore_errors=True)
            shutil.move(part, folder / part.name)
    return size
