"""Where to put the bumps of a basis, and how wide to make them."""

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from bigspatial_jax.geometry.knots import Points

# The finest level has a bump for this many sites, within these bounds.
_SITES_A_BUMP, _FEWEST, _MOST = 100, 6, 160
# Each level has this many times fewer bumps than the next.
_THINNING = 6
# A width over the spacing. Wider bumps need large weights of opposite signs to follow any detail.
_OVERLAP = 0.8


def level_sizes(n: int, finest: int | None = None) -> list[int]:
    """The number of bumps at each level, coarse to fine, for n distinct sites."""
    if finest is None:
        finest = min(n, _MOST, max(_FEWEST, n // _SITES_A_BUMP))
    coarse = round(finest / _THINNING)
    return [size for size in (coarse if coarse >= 4 else 0, finest) if size]


def bump_widths(centres: Points, diameter: float) -> Float[np.ndarray, " bumps"]:
    """In proportion to each centre's mean distance from its nearest two."""
    if len(centres) == 1:
        return np.array([diameter / 2])
    nearest = list(range(2, min(3, len(centres)) + 1))
    return _OVERLAP * KDTree(centres).query(centres, k=nearest)[0].mean(axis=1)
