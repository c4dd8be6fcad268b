"""A run on disk: a folder of parts, each written whole or not at all."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import xarray as xr

from bigspatial_jax.base import digests
from bigspatial_jax.base.errors import RunError, WriteError
from bigspatial_jax.io import archive, codec
from bigspatial_jax.io.atomic import LOCK, PARTIAL, locked, write_whole
from bigspatial_jax.runtime import hosts

# Older versions open. Their own readers would overlook random knots and tapers (1), trees and
# harmonics (2), or the terms of the mean and combined models (3), so they must refuse.
FORMAT_VERSION = 4

_MANIFEST, _POSTERIOR = "run.json", "posterior.nc"
_DERIVED = (_POSTERIOR, digests.FILE, "report.html")
# Later parts depend on earlier ones, so they are removed in this order.
_PARTS = ("result", "checkpoint", "plan", "problem")


def package_versions() -> dict[str, str]:
    """The versions of the packages that decide a result."""
    names = ("bigspatial-jax", "jax", "jaxlib", "blackjax", "numpyro", "optax", "numpy", "scipy")
    return {name: version(name) for name in names}


class RunFolder:
    """Reads and writes the parts of one run."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)

    def require_free(self, overwrite: bool) -> None:
        """Refuse a place that holds anything but a run, or a run unless `overwrite`."""
        if self.path.exists() and not self.path.is_dir():
            raise RunError(f"{self.path} is a file; a run needs a folder.")
        if self._is_run():
            if not overwrite:
                raise RunError(
                    f"{self.path} already holds a run. Choose another folder, resume that run, "
                    f"or replace it with --overwrite (overwrite=True)."
                )
        elif any(f.name != LOCK and not f.name.startswith(PARTIAL) for f in self.path.glob("*")):
            raise RunError(f"{self.path} is not empty and is not a run. Choose another folder.")

    def _is_run(self) -> bool:
        try:
            return "bigspatial-jax" in json.loads((self.path / _MANIFEST).read_bytes())["packages"]
        except (OSError, ValueError, KeyError, TypeError):
            return False

    def require_readable(self) -> None:
        """Refuse what is not a run, or is one in a format that this release does not know."""
        if not (self.path / _MANIFEST).is_file():
            reason = f"it has no {_MANIFEST}" if self.path.exists() else "there is no such folder"
            raise RunError(f"{self.path} is not a run: {reason}.")
        try:
            found = int(json.loads((self.path / _MANIFEST).read_bytes())["format_version"])
        except (ValueError, KeyError, TypeError):
            raise RunError(f"{self.path / _MANIFEST} is damaged.") from None
        if found > FORMAT_VERSION:
            raise RunError(
                f"{self.path} has format version {found}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade bigspatial_jax."
            )

    @contextmanager
    def created(self, problem: Any, overwrite: bool) -> Iterator[None]:
        """Begin a run of `problem` here, and hold its lock."""
        self.require_free(overwrite)
        # A problem that cannot be saved must fail before an old run is removed.
        codec.encode(problem, {})
        hosts.agree("the run that they begin")
        with locked(self.path):
            if hosts.leads():
                self.require_free(overwrite)
                for name in (*(f"{part}.npz" for part in _PARTS), *_DERIVED):
                    (self.path / name).unlink(missing_ok=True)
            self._write_manifest({"format_version": FORMAT_VERSION, "packages": package_versions()})
            self.write("problem", problem)
            yield

    def name_device(self, name: str) -> None:
        """Say in the manifest which device makes, or last made, the run's draws."""
        if hosts.leads():
            self._write_manifest(
                json.loads((self.path / _MANIFEST).read_bytes()) | {"device": name}
            )

    def _write_manifest(self, manifest: dict[str, Any]) -> None:
        with self._writing():
            write_whole(self.path / _MANIFEST, json.dumps(manifest, indent=2) + "\n")

    def has(self, part: str) -> bool:
        """Whether that part has been written."""
        return (self.path / f"{part}.npz").is_file()

    def write(self, part: str, tree: Any) -> None:
        """Save a tree of modules and arrays."""
        with self._writing():
            archive.write_tree(self.path / f"{part}.npz", tree)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            advice = f" What was saved is intact; go on with: bigspatial resume {self.path}"
            raise WriteError(
                f"Cannot write to {self.path}: {error.strerror or error}."
                f"{advice if self.has('problem') else ''}"
            ) from None

    def read(self, part: str) -> Any:
        """Load what `write` saved."""
        return archive.read_tree(self.path / f"{part}.npz")

    def write_digest(self, text: str, summary: dict[str, Any]) -> None:
        """Keep the summary of the result that has just been written."""
        if hosts.leads():
            kept = {"checksum": digests.checksum(self.path), "text": text, "summary": summary}
            with self._writing():
                write_whole(self.path / digests.FILE, digests.json_text(kept) + "\n")

    def export(self, groups: xr.DataTree) -> None:
        """Write the posterior as NetCDF, for ArviZ."""
        # In memory first, because HDF5 does not recover from a failed write.
        content = bytes(groups.to_netcdf(engine="h5netcdf"))
        with self._writing():
            write_whole(self.path / _POSTERIOR, content)
