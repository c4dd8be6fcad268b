"""One tree of modules and arrays in one .npz file."""

import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from bigspatial_jax.base.errors import RunError
from bigspatial_jax.io import atomic, codec


def write_tree(file: Path, tree: Any) -> None:
    """Save a tree, whole or not at all."""
    arrays: dict[str, Any] = {}
    structure = json.dumps(codec.encode(tree, arrays)).encode()
    with atomic.replacing(file) as partial:
        np.savez(partial, structure=np.frombuffer(structure, dtype=np.uint8), **arrays)


def read_tree(file: Path) -> Any:
    """Load what `write_tree` saved."""
    try:
        with file.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            arrays = dict(archive)
        return codec.decode(json.loads(arrays["structure"].tobytes()), arrays)
    except FileNotFoundError:
        raise RunError(f"{file} is missing, so the run cannot be used; fit it again.") from None
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise RunError(f"{file} is damaged ({error}).") from None
