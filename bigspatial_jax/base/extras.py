"""Optional packages, imported when they are needed."""

import importlib
from typing import Any

from bigspatial_jax.base.errors import MissingExtraError

_EXTRAS = {
    "cluster": ("hydra_plugins.hydra_submitit_launcher",),
    "geo": ("geopandas", "pyogrio", "pyproj", "rasterio", "shapely"),
    "tables": ("openpyxl", "pyarrow", "python_calamine"),
    "sklearn": ("sklearn",),
}


def optional(module: str, purpose: str) -> Any:
    """The module, or an error that says how to install it."""
    extra = next(extra for extra, names in _EXTRAS.items() if module.startswith(names))
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the extra {extra!r} ({error}). In a clone of bigspatial_jax, run: "
            f'pip install ".[{extra}]"'
        ) from None
