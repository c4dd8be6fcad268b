"""The limits that Linux control groups put on a process, as in a container or a Slurm job."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_ROOT = Path("/")


def _folders(controller: str, root: Path) -> Iterator[Path]:
    """This process's group and all that enclose it, in either version of the hierarchy."""
    lines, mount = ["0::/", f"0:{controller}:/"], root / "sys/fs/cgroup"
    with suppress(OSError):
        lines += (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            yield from (mount / controllers / each for each in (own, *own.parents))


def _numbers(folder: Path, *files: str) -> list[int]:
    """None if a file is absent, or says that there is no limit."""
    with suppress(OSError, ValueError):
        found = [int(word) for file in files for word in (folder / file).read_text().split()]
        return found if min(found) > 0 else []
    return []


def memory_limits(root: Path = _ROOT) -> list[int]:
    """In bytes."""
    files = "memory.max", "memory.limit_in_bytes"
    return [n for at in _folders("memory", root) for file in files for n in _numbers(at, file)]


def core_limits(root: Path = _ROOT) -> list[int]:
    """Each quota of processor time, in whole cores."""
    forms = ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")
    pairs = (_numbers(at, *files) for at in _folders("cpu", root) for files in forms)
    return [max(1, round(pair[0] / pair[1])) for pair in pairs if len(pair) == 2]
