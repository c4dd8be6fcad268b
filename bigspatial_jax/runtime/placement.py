"""Choosing between the CPU and the GPUs, naming the choice, and reporting a device that is full."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import jax

from bigspatial_jax.base.errors import FitError, InputError
from bigspatial_jax.runtime.devices import current_device, device_count, on_cpu

DEVICES = ("auto", "cpu", "gpu")


class DeviceMemoryError(FitError):
    """A computation needed more memory than its device had free."""


@contextmanager
def on_device(device: str | None, advice: str = "") -> Iterator[None]:
    """Run a block on the "cpu" or the "gpu"; "auto" and None leave JAX's default as it is.

    It stops at once if there is no such device. If the device runs out of memory, the block raises
    a `DeviceMemoryError`, whose message ends in the `advice`.
    """
    if device is not None and device not in DEVICES:
        raise InputError(f"device must be one of {', '.join(DEVICES)}; got {device!r}.")
    stay = device in (None, "auto") or device == current_device().platform
    with nullcontext() if stay else jax.default_device(_first(str(device))):
        try:
            yield
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            raise DeviceMemoryError(f"{_exhausted(error)} {advice}".strip()) from error


def is_out_of_memory(error: BaseException) -> bool:
    """Whether JAX raised this for a full device. From a repeated call, it is a ValueError."""
    words = "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error)
    return words and isinstance(error, jax.errors.JaxRuntimeError | ValueError)


def _first(platform: str) -> jax.Device:
    try:
        return jax.local_devices(backend=platform)[0]
    except RuntimeError as error:
        remedy = (
            'Check nvidia-smi and JAX_PLATFORMS, and install the extra: pip install ".[cuda13]", '
            'or ".[cuda]" for CUDA 12.'
            if platform == "gpu"
            else "Add cpu to JAX_PLATFORMS."
        )
        raise InputError(
            f"device {platform} was asked for, but JAX finds no {platform.upper()} "
            f"({str(error).rstrip('.')}). {remedy}"
        ) from None


def _exhausted(error: Exception) -> str:
    detail = str(error).splitlines()[0].removeprefix("RESOURCE_EXHAUSTED: ").rstrip(".")
    remedy = "Stop other programs that use it, or use fewer chains, knots or neighbors"
    other = "" if current_device().platform == "cpu" else ", or --device cpu"
    return f"The {device_name()} ran out of memory ({detail}). {remedy}{other}."


def device_name() -> str:
    """Where this thread computes, such as "cpu" or "gpu (2 × NVIDIA H100 80GB HBM3)"."""
    device, count = current_device(), device_count()
    if device.platform == "cpu":
        return "cpu" if on_cpu() else "cpu (as an accelerator)"
    return f"{device.platform} ({f'{count} × ' if count > 1 else ''}{device.device_kind})"
