"""Writing a file so that a reader finds either the old one or the whole new one."""

import os
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from bigspatial_jax.base.errors import RunError
from bigspatial_jax.runtime import hosts

PARTIAL, LOCK = ".partial-", ".lock"
_STANDARD_STREAMS = ("/dev/stdout", "/dev/stderr")
_DESCRIPTOR_FOLDERS = ("/dev/fd", "/proc/self/fd")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to. It becomes `path` only if the block ends without an error.

    The new file has the old one's permissions. A link is replaced, and what it led to is left
    alone, so that writing to a run never changes a linked copy of that run.
    """
    if not hosts.leads():
        with tempfile.TemporaryDirectory() as nowhere:
            yield Path(nowhere) / path.name
        return
    # The name keeps its ending, from which writers choose a format.
    partial = path.with_name(f"{PARTIAL}{os.getpid()}-{path.name}")
    try:
        with _naming(path):
            old = path.stat() if path.is_file() else None
            if old is not None:
                # What replaces a private file is private while it is written, too.
                partial.touch(mode=stat.S_IRUSR | stat.S_IWUSR)
            yield partial
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
            if old is not None:
                _copy_permissions(old, partial)
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Make an error name the user's file, and not the temporary one."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None


def _copy_permissions(old: os.stat_result, file: Path) -> None:
    # Only root may give a file away, and some file systems have no owners or modes.
    if hasattr(os, "chown"):
        for owner in (-1, old.st_uid):
            with suppress(OSError):
                os.chown(file, owner, old.st_gid)
    with suppress(OSError):
        file.chmod(stat.S_IMODE(old.st_mode))


def is_stream(path: Path) -> bool:
    """Whether it is a pipe, a device, or a name for a file that this process was given open."""
    if path.as_posix() in _STANDARD_STREAMS or path.parent.as_posix() in _DESCRIPTOR_FOLDERS:
        return True
    return path.exists() and not (path.is_file() or path.is_dir())


@contextmanager
def delivering(path: Path) -> Iterator[Path]:
    """As `replacing`, for an output that the user named: it goes through any link or pipe.

    A pipe, a file with several names, or one in a folder that is closed to us cannot be swapped for
    a new file. The output is then finished elsewhere, and copied into it.
    """
    stream, target = is_stream(path), Path(os.path.realpath(path))
    in_place = stream or (
        target.is_file() and (target.stat().st_nlink > 1 or not os.access(target.parent, os.W_OK))
    )
    if not (in_place and hosts.leads()):
        with replacing(target) as partial:
            yield partial
        return
    with tempfile.TemporaryDirectory() as folder, _naming(path):
        yield (partial := Path(folder) / path.name)
        # Appending keeps what a shell's >> promised to keep.
        with partial.open("rb") as source, path.open("ab" if stream else "wb") as sink:
            shutil.copyfileobj(source, sink)


def write_whole(path: Path, content: str | bytes | memoryview) -> None:
    """Write bytes, or text as UTF-8, by `replacing`."""
    with replacing(path) as partial:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)


def deliver(path: Path, content: bytes | memoryview) -> None:
    """Write bytes by `delivering`."""
    with delivering(path) as partial:
        partial.write_bytes(content)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make a folder and keep other writers out. The system lifts the lock if this process dies."""
    if not hosts.leads():
        yield
        return
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / LOCK)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise RunError(f"Another process is writing to {folder}.") from None
    try:
        for leftover in folder.glob(f"{PARTIAL}*"):
            leftover.unlink()
        yield
    finally:
        lock.release()
