"""Bayesian geostatistics for large spatial data, in JAX.

Importing the package loads nothing heavy and changes no JAX setting: each name below is
imported when it is first used. `__init__.pyi` lists them.
"""

import sys as _sys

import lazy_loader

from bigspatial_jax.base import moves as _moves

_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
_found = _moves.install(_public)
# It needs an extra, which `import *` should not.
__all__ = [name for name in __all__ if name != "SpatialRegressor"]


def __getattr__(name: str) -> object:
    # ArviZ leaves numpyro to be loaded at its first use. If that use is the import of a submodule,
    # Python runs the submodule twice, and numpyro's own samplers then fail.
    if not name.startswith("_"):
        getattr(_sys.modules.get("numpyro"), "distributions", None)
    return _found(name)
