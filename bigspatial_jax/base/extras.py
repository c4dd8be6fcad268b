"""Optional packages, imported when they are needed."""

import importlib
from typing import Any

from bigspatial_jax.base.errors import MissingExtraError

_EXTRA_OF = {
    "hydra_plugins.hydra_submitit_launcher": "cluster",
    "geopandas": "geo",
    "pyogrio": "geo",
    "pyproj": "geo",
    "rasterio": "geo",
    "openpyxl": "tables",
    "pyarrow": "tables",
    "python_calamine": "tables",
    "sklearn": "sklearn",
}


def optional(module: str, purpose: str) -> Any:
    """The module, or an error that says how to install it."""
    extra = next(extra for name, extra in _EXTRA_OF.items() if module.startswith(name))
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the extra {extra!r} ({error}). In a clone of bigspatial_jax, run: "
            f'pip install ".[{extra}]"'
        ) from None
