"""One case or one timed job, in a process of its own, so that a crash or a hang costs only that.

    python -m gpu_check.worker PART NAME SIDE SIZE

It prints a line of JSON for each step as that ends.
"""

import json
import platform
import sys
import traceback
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

import bigspatial_jax as bsj
from bigspatial_jax.io.runs import package_versions
from bigspatial_jax.runtime import available_cores
from bigspatial_jax.runtime.placement import device_name
from gpu_check.sides import on_side

# It begins each line of results, among whatever else the libraries print.
MARK = "result: "


def _report(steps: Mapping[str, Callable[[], dict[str, Any]]]) -> None:
    for name, step in steps.items():
        try:
            found = step()
        except Exception as error:
            trace = "".join(traceback.format_exception(error)[-8:])
            found = {
                "status": "FAILED",
                "error": f"{type(error).__name__}: {error}",
                "trace": trace,
            }
        print(MARK + json.dumps([name, found], default=np.generic.item), flush=True)


def _machine() -> dict[str, Any]:
    versions = package_versions() | {"python": platform.python_version()}
    return {"device": device_name(), "cores": available_cores(), "versions": versions}


def main(part: str, name: str, side: str, size: str) -> None:
    # Many cases run at once, so each has one device. The forced path has one device, as a GPU is.
    bsj.configure(devices=1 if part == "agreement" or side == "forced" else None)
    warnings.simplefilter("ignore", bsj.ConvergenceWarning)
    warnings.simplefilter("ignore", bsj.DataWarning)
    # Importing these starts JAX, so it comes after its settings.
    from gpu_check import agreement, timings

    if part == "agreement":
        with agreement.steps(name, side, size == "small") as steps:
            _report(steps)
        return

    def job() -> dict[str, Any]:
        with on_side(side):
            return _machine() if part == "machine" else timings.PARTS[part][name](size == "small")

    _report({side: job})


if __name__ == "__main__":
    main(*sys.argv[1:])
