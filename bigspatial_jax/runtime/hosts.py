"""One computation shared among several processes, which all run the same program."""

import hashlib
import os
import re

import jax
import numpy as np
from jax.experimental import multihost_utils

from bigspatial_jax.base.errors import InputError, require_count

_VARIABLE = "BIGSPATIAL_HOSTS"
# Those that JAX itself chooses among under Slurm.
_PORTS = range(61440, 65536)
_shared = False


def distribute(
    coordinator: str | None = None, processes: int | None = None, process: int | None = None
) -> None:
    """Share every later fit and prediction among the devices of all the processes.

    Call it after `configure`, in each. `coordinator` is the HOST:PORT of process 0. With no
    arguments they come from Slurm, unless `jax.distributed` is initialised already.
    """
    global _shared
    if coordinator is not None:
        require_count("processes", processes, 1)
        require_count("process", process, 0)
        if process >= processes:  # type: ignore[operator]
            raise InputError(f"Processes count from 0, so there is no {process} of {processes}.")
        jax.distributed.initialize(
            coordinator,
            processes,
            process,
            cluster_detection_method="deactivate",
            coordinator_bind_address=coordinator,
        )
    elif not jax.distributed.is_initialized():
        if "SLURM_STEP_NODELIST" not in os.environ:
            raise InputError(
                "This process was not started by srun. Give the coordinator, the number of "
                "processes, and this one's number."
            )
        address = _slurm_coordinator()
        # By itself, JAX would listen on every interface of the node, with no authentication.
        jax.distributed.initialize(
            address, cluster_detection_method="slurm", coordinator_bind_address=address
        )
    _shared = True


def _slurm_coordinator() -> str:
    """The first node of a list such as gpu[03-05,09],login1, and a port that the job decides."""
    nodes = re.sub(r"\[(\d+)[^\]]*\]", r"\1", os.environ["SLURM_STEP_NODELIST"])
    port = _PORTS[int(os.environ["SLURM_JOB_ID"]) % len(_PORTS)]
    return f"{nodes.split(',')[0]}:{os.environ.get('JAX_COORDINATOR_PORT', port)}"


def distribute_from_environment() -> None:
    """`distribute`, if BIGSPATIAL_HOSTS is "slurm" or "HOST:PORT,PROCESSES,PROCESS"."""
    setting = os.environ.get(_VARIABLE, "")
    coordinator, *numbers = setting.split(",")
    if setting == "slurm":
        distribute()
    elif len(numbers) == 2 and all(each.strip().isdigit() for each in numbers):
        distribute(coordinator, *map(int, numbers))
    elif setting:
        raise InputError(f"{_VARIABLE} must be slurm or HOST:PORT,PROCESSES,PROCESS: {setting!r}.")


def several() -> bool:
    """Whether other processes share this one's work."""
    return _shared and jax.process_count() > 1


def leads() -> bool:
    """Whether this is the process that writes files and prints."""
    return not several() or jax.process_index() == 0


def agree(what: str, *arrays: np.ndarray) -> None:
    """Wait for the others. All raise if their arrays differ, which would hang or mislead later."""
    if not several():
        return
    digest = hashlib.sha256(what.encode())
    for array in arrays:
        digest.update(np.ascontiguousarray(array).tobytes())
    found = multihost_utils.process_allgather(np.frombuffer(digest.digest(), dtype=np.uint8))
    if np.ptp(found, axis=0).any():
        raise InputError(
            f"The processes differ in {what}. Each needs the same command, files and versions."
        )
