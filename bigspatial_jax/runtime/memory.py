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

_SLACK_BYTES = 400e6
_MEMORY_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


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


def total_memory() -> int:
    """The bytes that a device can have: its own, or the host's within any container's limit."""
    limits = [psutil.virtual_memory().total]
    for file in _MEMORY_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or min(limits)
