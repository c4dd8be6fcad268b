"""Process-wide settings: precision, devices and BLAS threads."""

import ctypes
import gc
import os
import platform
import threading
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from pathlib import Path

import jax
import jaxlib
import psutil
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it can be limited)
from threadpoolctl import threadpool_limits

from bigspatial_jax import caching, hosts
from bigspatial_jax.errors import require_count

OLD_JAXLIB = jaxlib.__version__.startswith("0.10.")
_ONE_DEVICE = ContextVar("one_device", default=False)
# Unlike a context variable, this one keeps apart what JAX has compiled under each value.
_AS_ACCELERATOR = jax.make_user_context(False)
_SLACK_BYTES = 400e6
_MEMORY_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def configure(devices: int | None = None, *, cache: bool | str | Path = False) -> None:
    """Turn on float64, make one CPU device a core (or `devices`), and pin BLAS to one thread.

    Call it before JAX's first computation. A device count that was already asked for through
    JAX's own settings is kept unless `devices` is given. With `cache`, compiled programs are kept
    for later processes: in that folder, or in the one that the command uses.
    """
    if cache:
        caching.use_cache(caching.default_folder() if cache is True else Path(cache))
    jax.config.update("jax_enable_x64", True)
    threadpool_limits(1, user_api="blas")
    # Each core has a device, so splitting a loop among threads only makes them wait on each other.
    flags = _add_flag("--xla_disable_hlo_passes", "cpu-parallel-task-assigner")
    if OLD_JAXLIB:
        # That release's newer CPU code generator runs the lane-wise path at a third of the speed.
        _add_flag("--xla_cpu_use_fusion_emitters", "false")
    if devices is None:
        if jax.config.values["jax_num_cpu_devices"] > 0 or "host_platform_device_count" in flags:
            return
        devices = available_cores()
    require_count("devices", devices, 1)
    try:
        jax.config.update("jax_num_cpu_devices", devices)
    except RuntimeError:
        if len(jax.devices("cpu")) != devices:
            warnings.warn(
                f"JAX has already started with {len(jax.devices('cpu'))} CPU device(s), so it "
                f"cannot use {devices}. Call configure() before any other JAX computation.",
                stacklevel=2,
            )


def _add_flag(name: str, value: str) -> str:
    """XLA's flags, with this one unless the user has set it."""
    if name not in (flags := os.environ.get("XLA_FLAGS", "")):
        os.environ["XLA_FLAGS"] = f"{flags} {name}={value}".strip()
    return os.environ["XLA_FLAGS"]


def available_cores() -> int:
    """The number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def numerics() -> Iterator[None]:
    """Run a block in float64 with single-threaded BLAS, whatever the global settings are."""
    # The BLAS limit is process-wide, so a worker thread leaves it to the thread that started it.
    blas = nullcontext() if _ONE_DEVICE.get() else threadpool_limits(1, user_api="blas")
    with jax.enable_x64(True), blas:
        yield


@contextmanager
def one_device() -> Iterator[None]:
    """Keep this thread's fits on one device, so that other threads can run theirs beside it."""
    token = _ONE_DEVICE.set(True)
    try:
        yield
    finally:
        _ONE_DEVICE.reset(token)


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


def all_devices() -> list[jax.Device]:
    """This process's devices, and those of any that share its work."""
    return list(jax.devices() if hosts.several() else jax.local_devices())


def device_count() -> int:
    """The devices that a computation may be shared among."""
    return 1 if _ONE_DEVICE.get() else len(all_devices())


def on_cpu() -> bool:
    """Whether to use the code that suits a CPU. The rest can be tried on one, too."""
    return jax.default_backend() == "cpu" and not _AS_ACCELERATOR.value


def as_accelerator() -> AbstractContextManager:
    """Within this block, a CPU runs the code and chunk sizes that a GPU would."""
    return _AS_ACCELERATOR(True)
