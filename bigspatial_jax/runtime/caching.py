"""JAX's persistent cache of compiled programs."""

import hashlib
import os
import platform
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

_MOST_BYTES = 2**30
_LEAST_SECONDS = 0.05


def default_folder() -> Path | None:
    """BIGSPATIAL_CACHE, or else a folder in the user's cache; None if that variable is "off"."""
    if setting := os.environ.get("BIGSPATIAL_CACHE"):
        return None if setting == "off" else Path(setting)
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(base) / "bigspatial_jax"


def use_cache(folder: Path | None) -> None:
    """Keep compiled programs there, unless JAX has a cache already or the folder is unusable."""
    if folder is None or jax.config.values["jax_compilation_cache_dir"]:
        return
    folder = folder / _processor()
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_SECONDS)
        _replace_damaged_entries(folder)


def _replace_damaged_entries(folder: Path) -> None:
    """JAX never overwrites an entry, so one that a kill cut short would fail in every later run."""
    # JAX has no public hook for this. If its reader moves, it is left to warn of such entries.
    with suppress(ImportError, AttributeError):
        from jax._src import compilation_cache

        read = compilation_cache.get_executable_and_time

        def read_or_remove(cache_key: str, *arguments: Any, **named: Any) -> Any:
            try:
                return read(cache_key, *arguments, **named)
            except Exception:
                (folder / f"{cache_key}-cache").unlink(missing_ok=True)
                return None, None

        compilation_cache.get_executable_and_time = read_or_remove  # type: ignore[assignment]


def _processor() -> str:
    """Machines that share a home folder must not run each other's machine code."""
    description, listing = platform.processor(), Path("/proc/cpuinfo")
    if listing.is_file():
        lines = listing.read_text().splitlines()
        description = next((each for each in lines if each.startswith(("flags", "Features"))), "")
    return f"{platform.machine()}-{hashlib.sha256(description.encode()).hexdigest()[:8]}"
