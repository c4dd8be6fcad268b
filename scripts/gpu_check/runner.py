"""Running the parts of the check within their time, and keeping each result as it comes."""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bigspatial_jax.base import InputError, digests
from bigspatial_jax.io.atomic import write_whole
from bigspatial_jax.runtime import available_cores
from gpu_check import agreement, timings
from gpu_check.worker import MARK

# The parts, the most useful first. A timed job's weight is about its cost beside the others'.
WEIGHTS = {
    "agreement": 0.0,
    "likelihood": 1.0,
    "heaton": 2.0,
    "argo": 1.0,
    "varying": 3.0,
    "treed": 3.0,
    "cloud": 2.0,
    "map": 2.0,
    "simulation": 0.5,
    "replicates": 2.0,
}
# In minutes: the default for all the parts together, and under that, the most for any one.
WHOLE_LIMIT = 19.5
PART_LIMIT = 7.5
# The share of the time that agreement has if any timed part follows it.
_AGREEMENT_SHARE = 0.35
# Most jobs end early, so each may take this many times its share of what is left.
_LEEWAY = 2.5
# Each process takes some hundreds of megabytes of the card.
_MOST_AT_ONCE = 16
# In characters: what is kept of the errors that a crashed process printed.
_LAST_WORDS = 1500


class Results:
    """One JSON file, of results by part, name and step. An earlier run's are kept until redone."""

    def __init__(self, path: Path, mode: dict[str, Any]) -> None:
        self.path, self._lock = path, threading.Lock()
        self.found = json.loads(path.read_bytes()) if path.exists() else {"mode": mode}
        if not isinstance(self.found, dict) or self.found.get("mode") != mode:
            raise InputError(f"{path} holds no results of a check with {mode}; give another --out.")

    def forget(self, part: str, name: str) -> None:
        """Drop what an earlier run found for a case or a job that is about to be run again."""
        with self._lock:
            self.found.get(part, {}).pop(name, None)

    def add(self, part: str, name: str, step: str, found: dict[str, Any]) -> None:
        """Save one result, and print it."""
        with self._lock:
            self.found.setdefault(part, {}).setdefault(name, {})[step] = found
            write_whole(self.path, digests.json_text(self.found) + "\n")
            shown = {key: value for key, value in found.items() if key != "trace"}
            print(f"{part}: {name}: {step}: {json.dumps(shown)[:400]}", flush=True)


@dataclass(frozen=True)
class Check:
    """A comparison of the CPU with another `side`, at full size or `small`."""

    results: Results
    side: str
    small: bool

    def worker(self, part: str, name: str, side: str, seconds: float) -> None:
        """Run one process for at most so long, and note it if that crashes or is cut short."""
        step = "process" if part == "agreement" else side
        if seconds <= 0:
            self.results.add(part, name, step, {"status": "cut", "seconds": 0})
            return
        command = [sys.executable, "-m", "gpu_check.worker", part, name, side]
        command.append("small" if self.small else "full")
        with (
            tempfile.TemporaryFile("w+") as errors,
            subprocess.Popen(
                command, env=_environment(part, side), stdout=subprocess.PIPE, stderr=errors
            ) as child,
        ):
            start, timer = time.monotonic(), threading.Timer(seconds, child.kill)
            timer.start()
            try:
                for line in map(bytes.decode, child.stdout or ()):
                    if line.startswith(MARK):
                        self.results.add(part, name, *json.loads(line.removeprefix(MARK)))
                code = child.wait()
            finally:
                timer.cancel()
                child.kill()
            if code and time.monotonic() - start >= seconds:
                self.results.add(part, name, step, {"status": "cut", "seconds": round(seconds)})
            elif code:
                errors.seek(0)
                failure = {"error": f"exit status {code}", "trace": errors.read()[-_LAST_WORDS:]}
                self.results.add(part, name, step, {"status": "FAILED"} | failure)

    def agreement(self, names: Sequence[str], deadline: float) -> None:
        """The cases run side by side, one a core, since most of their time goes in compiling."""

        def one(number: int) -> None:
            # A slow case must leave time for those that have not begun.
            share = min(1.0, 1.25 * _at_once() / (len(names) - number))
            self.results.forget("agreement", name := names[number])
            self.worker("agreement", name, self.side, share * (deadline - time.monotonic()))

        with ThreadPoolExecutor(_at_once()) as pool:
            list(pool.map(one, range(len(names))))

    def times(self, parts: Sequence[str], deadline: float, part_seconds: float) -> None:
        """One job at a time, with nothing beside it. The CPU's come last, and so are cut first."""
        names = [(part, name) for part in parts for name in timings.PARTS[part]]
        left = dict.fromkeys(parts, part_seconds)
        for part, name in names:
            self.results.forget(part, name)
        for side in (self.side, "cpu"):
            for number, (part, name) in enumerate(names):
                share = _LEEWAY * WEIGHTS[part] / sum(WEIGHTS[later] for later, _ in names[number:])
                start = time.monotonic()
                self.worker(part, name, side, min(min(share, 1.0) * (deadline - start), left[part]))
                left[part] -= time.monotonic() - start

    def run(self, parts: Sequence[str], cases: Sequence[str], minutes: float) -> None:
        """Run these parts within so many `minutes`. Beyond the default, each part gets more too."""
        deadline = time.monotonic() + 60 * minutes
        part_seconds = 60 * PART_LIMIT * max(1.0, minutes / WHOLE_LIMIT)
        self.worker("machine", "machine", self.side, deadline - time.monotonic())
        if "status" in (machine := self.results.found["machine"]["machine"][self.side]):
            raise InputError(machine.get("error", "JAX did not start in time."))
        timed = [part for part in dict.fromkeys(parts) if part in timings.PARTS]
        if "agreement" in parts:
            seconds = (_AGREEMENT_SHARE if timed else 1.0) * (deadline - time.monotonic())
            self.agreement(cases or agreement.NAMES, time.monotonic() + min(seconds, part_seconds))
        self.times(timed, deadline, part_seconds)


def _at_once() -> int:
    return min(available_cores(), _MOST_AT_ONCE)


def _environment(part: str, side: str) -> dict[str, str]:
    # A crash in a library then leaves a traceback.
    environment = dict(os.environ, PYTHONFAULTHANDLER="1")
    if side == "gpu":
        # Every backend that JAX can start, since agreement needs the CPU beside the GPU.
        environment.pop("JAX_PLATFORMS", None)
    else:
        environment["JAX_PLATFORMS"] = "cpu"
    if part == "agreement":
        # Otherwise each process would take, and plan its batches for, three quarters of the card.
        environment["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
        environment["XLA_PYTHON_CLIENT_MEM_FRACTION"] = f"{0.8 / _at_once():.3f}"
    else:
        # Times include compiling.
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    return environment
