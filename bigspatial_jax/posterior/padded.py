"""A Gaussian model in shapes that data of a like size share, so that the cache serves new data."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from bigspatial_jax.posterior.gaussian import GaussianModel
from bigspatial_jax.runtime import device_count, hosts, on_cpu, size_class

# In sites: beyond these, the compiling that padding saves is a small part of a fit.
_MOST_PADDED, _MOST_IN_ONE_BLOCK = 20_000, 400
# So few devices each take whole evaluations, and need not wait for each other.
_FEW_DEVICES = 4


class Padded(eqx.Module):
    """A target without a gradient. `surplus` is what the rows of padding take from its density."""

    model: GaussianModel
    surplus: Float[np.ndarray, ""]

    def __call__(self, position: Array) -> tuple[Array, Any]:
        log_density, extras = self.model(position)
        return log_density + self.surplus, extras


def can_pad(model: Any) -> bool:
    """Whether `padded` takes this density."""
    return isinstance(model, GaussianModel) and model.plan.taper is None and on_cpu()


def padded(model: GaussianModel, devices: int, stride: int = 1) -> GaussianModel:
    """With the same posterior and predictions. A `stride` is that of `Plan.padded`."""
    n = size = len(model.plan.coords)
    if model.repeats is None and len(model.plan.layout.blocks) > 1:
        size = size_class(n + 1) if n < _MOST_PADDED else n
    elif model.repeats is None and n <= _MOST_IN_ONE_BLOCK:
        size = size_class(n, 3)
    values = np.pad(model.values, ((0, size - n), (0, 0)))
    known = np.pad(model.known_variance, (0, size - n), mode="edge")
    new = model.plan.padded(size, devices, stride), *jax.device_put((values, known))
    return eqx.tree_at(lambda m: (m.plan, m.values, m.known_variance), model, new)


def for_batches(model: Any, stride: int = 1) -> tuple[Any, int]:
    """The target for many evaluations without gradients, and the devices that share them."""
    devices = model.plan.tuning.devices
    if not can_pad(model):
        return model, device_count() if devices == 1 else 1
    devices = 1 if device_count() <= _FEW_DEVICES and not hosts.several() else devices
    wider = padded(model, devices, stride)
    surplus = np.asarray(0.5 * np.log(2 * np.pi) * (len(wider.values) - len(model.values)))
    return Padded(wider, surplus), device_count() if devices == 1 else 1
