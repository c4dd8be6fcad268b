"""Process-wide settings: precision, devices and BLAS threads."""

import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from pathlib import Path
from typing import Any

import jax
import jaxlib
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it can be limited)
from threadpoolctl import threadpool_limits

from bigspatial_jax.base.errors import require_count
from bigspatial_jax.runtime import caching, hosts, quotas

OLD_JAXLIB = jaxlib.__version__.startswith("0.10.")
_ONE_DEVICE = ContextVar("one_device", default=False)
# Unlike a context variable, this one keeps apart what JAX has compiled under each value.
_AS_ACCELERATOR = jax.make_user_context(False)
_PRETENDED_BYTES = jax.make_user_context(None)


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


def warn_of_float32(fault: str, stacklevel: int) -> None:
    """If JAX is in single precision, say what that does here."""
    if not jax.config.jax_enable_x64:
        message = f"JAX is in float32, which {fault}. Call bigspatial_jax.configure() first."
        warnings.warn(message, stacklevel=stacklevel + 1)


def available_cores() -> int:
    """The number of cores that this process may run on, and keep busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *quotas.core_limits()])


def with_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` for another thread to call, on this thread's device and in its precision.

    JAX keeps those settings for each thread, so a new one would fall back to the defaults.
    """
    device, double = jax.config.jax_default_device, jax.config.jax_enable_x64
    accelerator, memory, context = _AS_ACCELERATOR.value, _PRETENDED_BYTES.value, copy_context()

    def task(*arguments: Any, **named: Any) -> Any:
        with (
            jax.default_device(device),
            jax.enable_x64(double),
            _AS_ACCELERATOR(accelerator),
            _PRETENDED_BYTES(memory),
        ):
            return context.copy().run(function, *arguments, **named)

    return task


class Threads(ThreadPoolExecutor):
    """A pool whose tasks run `with_settings` of the thread that submits them."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **named: Any) -> Future:
        return super().submit(with_settings(function), *arguments, **named)


def in_threads(
    function: Callable[[Any], Any], items: Sequence[Any], most: int = sys.maxsize
) -> list[Any]:
    """`function` of each item, on at `most` all the cores, for work that lets others run."""
    if min(len(items), most) < 2:
        return [*map(function, items)]
    with Threads(min(available_cores(), most)) as pool:
        return list(pool.map(function, items))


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


def current_device() -> jax.Device:
    """The device that gets this thread's new arrays, which `jax.default_device` may have set."""
    default = jax.config.jax_default_device
    return default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]


def all_devices() -> list[jax.Device]:
    """This process's devices of the current kind, and those of any process that shares its work."""
    kind = current_device().platform
    return list(jax.devices(kind) if hosts.several() else jax.local_devices(backend=kind))


def device_count() -> int:
    """The devices that a computation may be shared among."""
    return 1 if _ONE_DEVICE.get() else len(all_devices())


def on_cpu() -> bool:
    """Whether to use the code that suits a CPU. The rest can be tried on one, too."""
    return current_device().platform == "cpu" and not _AS_ACCELERATOR.value


def on_cores(function: Callable[[Any], Any], items: Iterable[Any], most: int) -> list[Any]:
    """`function` of each item, in so many threads, each in float64 and on one device."""

    def on_one(item: Any) -> Any:
        with one_device(), numerics():
            return function(item)

    pool = Threads(most)
    try:
        return list(pool.map(on_one, items))
    finally:
        # An interrupted fit is saved at once, without waiting for the work in hand.
        pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def as_accelerator(memory: int | None = None) -> Iterator[None]:
    """Within this block, a CPU runs the code and chunk sizes of a GPU with so many bytes."""
    with _AS_ACCELERATOR(True), _PRETENDED_BYTES(memory):
        yield


def pretended_memory() -> int | None:
    """That which was given to `as_accelerator`."""
    return _PRETENDED_BYTES.value
