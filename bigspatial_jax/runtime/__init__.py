"""Devices, hosts, memory, the cache, sharding and small factorisations."""

from .devices import (
    OLD_JAXLIB,
    available_cores,
    device_count,
    numerics,
    on_cores,
    on_cpu,
    one_device,
    warn_of_float32,
)
from .linalg import small_product
from .memory import release_memory, total_memory, trimming
from .progress import announce, progress_bar
from .transforms import AnyArray, fenced, map_batch, map_rows, map_wanted, size_class, to_host
