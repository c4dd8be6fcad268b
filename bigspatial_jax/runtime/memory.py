"""How much memory there is, and handing back what is no longer used."""

import ctypes
import gc
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import jax
import psutil

from bigspatial_jax.runtime import quotas
from bigspatial_jax.runtime.devices import current_device, pretended_memory

_SLACK_BYTES = 400e6


def release_memory() -> None:
    """Free arrays that only cycles hold, and have glibc hand back what compiling left behind."""
    gc.collect()
    _trim()


def release_programs() -> None:
    """Drop JAX's compiled programs before they use up the memory maps that Linux allows a process.

    Each takes hundreds, so some dozens of fits of different sizes would end in a MemoryError.
    """
    with suppress(OSError):
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
        if used > 0.7 * int(Path("/proc/sys/vm/max_map_count").read_text()):
            jax.clear_caches()
            gc.collect()


def _trim() -> None:
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


@contextmanager
def trimming() -> Iterator[None]:
    """Hand freed memory back while one long compiled call runs.

    Within such a call, glibc 2.36 fails to reuse XLA's aligned scratch blocks, and the process can
    grow by gigabytes a minute although they are free.
    """
    done, process = threading.Event(), psutil.Process()

    def watch() -> None:
        level = process.memory_info().rss
        while not done.wait(2.0):
            if process.memory_info().rss > level + _SLACK_BYTES:
                _trim()
                level = process.memory_info().rss

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def host_memory() -> int:
    """The bytes that this process can have, within any job's or container's limit."""
    return min([psutil.virtual_memory().total, *quotas.memory_limits()])


def total_memory() -> int:
    """The bytes that a device can have: its own, or else the host's."""
    own = pretended_memory() or (current_device().memory_stats() or {}).get("bytes_limit")
    return own or host_memory()


def free_memory() -> int:
    """Those of them that no array holds."""
    return total_memory() - (current_device().memory_stats() or {}).get("bytes_in_use", 0)
