"""What the benchmarks share: timing a call or a process, and printing a table."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple


class Usage(NamedTuple):
    seconds: float
    gigabytes: float
    printed: str


def timed(evaluate: Callable[[], Any]) -> tuple[Any, float]:
    """The value, and the seconds that it took."""
    start = time.perf_counter()
    return evaluate(), time.perf_counter() - start


def repeated(evaluate: Callable[[], Any], times: int = 15) -> tuple[Any, float, float]:
    """The value, the seconds of the first call, and the median of so many more."""
    value, first = timed(evaluate)
    return value, first, statistics.median(timed(evaluate)[1] for _ in range(times))


def process(
    command: list[str], folder: Path | None = None, cache: str = "off", status: int = 0
) -> Usage:
    """Run it to its end, by default with nothing compiled in advance. Memory is the host's."""
    environment: Mapping[str, str] = os.environ | {"BIGSPATIAL_CACHE": cache}
    environment = {k: v for k, v in environment.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    start = time.perf_counter()
    child = subprocess.Popen(
        command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True
    )
    printed = child.stdout.read() if child.stdout else ""
    _, ended, usage = os.wait4(child.pid, 0)
    if os.waitstatus_to_exitcode(ended) != status:
        sys.exit(f"{' '.join(command)} did not end with status {status}")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return Usage(time.perf_counter() - start, peak, printed)


def header(*names: str) -> None:
    """Begin a Markdown table."""
    row(*names)
    print("|---" * len(names) + "|")


def row(*cells: Any) -> None:
    """One of its rows."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)
