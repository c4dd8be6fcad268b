"""Bayesian geostatistics for large spatial data, in JAX.

Importing the package loads nothing heavy and changes no JAX setting: each name below is
imported when it is first used. `__init__.pyi` lists them.
"""

import lazy_loader

from bigspatial_jax.base import moves as _moves

_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = _moves.install(_public)
# It needs an extra, which `import *` should not.
__all__ = [name for name in __all__ if name != "SpatialRegressor"]
