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

# The parts, the most useful first, and their shares of the time.
SHARES = {
    "agreement": 6.0,
    "likelihood": 1.5,
    "heaton": 2.0,
    "argo": 1.25,
    "varying": 2.0,
    "treed": 2.0,
    "cloud": 1.5,
    "map": 1.25,
    "simulation": 0.5,
    "replicates": 1.5,
}
# In minutes: all the parts together, and any one.
WHOLE_LIMIT = 19.5
PART_LIMIT = 7.5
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

        def one(name: str) -> None:
            self.results.forget("agreement", name)
            self.worker("agreement", name, self.side, deadline - time.monotonic())

        with ThreadPoolExecutor(min(available_cores(), _MOST_AT_ONCE)) as pool:
            list(pool.map(one, names))

    def times(self, part: str, deadline: float) -> None:
        """One job at a time, with nothing beside it. The device's come first, and get more time."""
        jobs = [(name, side) for side in (self.side, "cpu") for name in timings.PARTS[part]]
        for name in timings.PARTS[part]:
            self.results.forget(part, name)
        for number, (name, side) in enumerate(jobs):
            share = min(1.0, 1.5 / (len(jobs) - number))
            self.worker(part, name, side, share * (deadline - time.monotonic()))

    def run(self, parts: Sequence[str], cases: Sequence[str], patience: float) -> None:
        """Each part gets its share of the time that is left. `patience` multiplies all limits."""
        end = time.monotonic() + 60 * patience * WHOLE_LIMIT
        self.worker("machine", "machine", self.side, 60 * patience)
        if "status" in (machine := self.results.found["machine"]["machine"][self.side]):
            raise InputError(machine.get("error", "JAX did not start in time."))
        for number, part in enumerate(parts):
            now, share = (
                time.monotonic(),
                SHARES[part] / sum(map(SHARES.__getitem__, parts[number:])),
            )
            deadline = now + min(share * (end - now), 60 * patience * PART_LIMIT)
            if part == "agreement":
                self.agreement(cases or agreement.NAMES, deadline)
            else:
                self.times(part, deadline)


def _environment(part: str, side: str) -> dict[str, str]:
    environment = dict(os.environ)
    if side != "gpu":
        environment["JAX_PLATFORMS"] = "cpu"
    if part == "agreement":
        # Otherwise the first process would take three quarters of the card.
        environment["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    else:
        # Times include compiling.
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    return environment
