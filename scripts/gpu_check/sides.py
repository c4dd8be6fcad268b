"""The sides that are compared: the CPU, and a GPU or else its code path forced on the CPU."""

from contextlib import AbstractContextManager

from bigspatial_jax.runtime.devices import as_accelerator
from bigspatial_jax.runtime.placement import on_device

# The memory of the card that the forced path plans its batches for.
_FORCED_BYTES = 8 * 10**9


def on_side(side: str) -> AbstractContextManager[None]:
    """Compute on the "cpu", on the "gpu", or on the CPU by the code for a GPU, if "forced"."""
    return as_accelerator(_FORCED_BYTES) if side == "forced" else on_device(side)
