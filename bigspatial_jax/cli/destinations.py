"""Where a command may write. All of it is checked before any long work."""

import os
from argparse import Namespace
from collections.abc import Collection, Sequence

from bigspatial_jax.base import InputError, digests
from bigspatial_jax.io import atomic, writing
from bigspatial_jax.io.output import replaceable

FIGURES = (".png", ".pdf", ".svg")
# The arguments that name a file to read, and what that file holds.
_INPUTS = {
    "data": "data",
    "sites": "sites",
    "regions": "regions",
    "test": "test rows",
    "knots_file": "knots",
    "config": "settings",
}


def require_destination(arguments: Namespace, flag: str, endings: Sequence[str]) -> None:
    """Refuse the file that `flag` names if it cannot be written, or may never be replaced."""
    if (path := getattr(arguments, flag)) is None:
        return
    writing.require_place(path)
    if path.is_file() and not atomic.is_stream(path):
        for name, what in _INPUTS.items():
            source = getattr(arguments, name, None)
            if source is not None and os.path.exists(source) and path.samefile(source):
                raise InputError(
                    f"--{flag} would replace the {what} in {source}; choose another file."
                )
        if digests.is_part_of_run(path.resolve()):
            raise InputError(
                f"--{flag} would replace {path}, a part of a run; choose another file."
            )
    writing.require_ending(path, endings)
    if writing.ending(path) in writing.TABLES:
        writing.require_writable(path)


def is_at_stake(arguments: Namespace, flag: str) -> bool:
    """Whether `flag` names a file that holds something, and that the user has not given up."""
    path = getattr(arguments, flag)
    if path is None or arguments.overwrite or atomic.is_stream(path):
        return False
    return path.is_file() and path.stat().st_size > 0


def require_replaceable(
    arguments: Namespace, flag: str, responses: Collection[str] = (), others: Collection[str] = ()
) -> None:
    """Refuse to replace anything but an earlier output, unless --overwrite is given."""
    path = getattr(arguments, flag)
    if is_at_stake(arguments, flag) and not replaceable.is_earlier_output(path, responses, others):
        raise InputError(
            f"{path} exists, and is not recognisably an earlier output. Choose another file, or "
            f"replace it with --overwrite."
        )
