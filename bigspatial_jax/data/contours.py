"""Whether the rows are the vertices of contour lines, and how exact they should be taken to be.

Such sites were placed where the surface has a given value, which the likelihood does not know. It
sees long runs of equal values, concludes that there is no noise, and flattens the surface into a
terrace along each line. Between the lines the intervals are then far too narrow.
"""

import numpy as np

from bigspatial_jax.data.observations import Observations
from bigspatial_jax.geometry.sites import distinct
from bigspatial_jax.geometry.spacing import search_tree

# The least share of the sites whose nearest neighbour has exactly their value.
_TIED = 0.5
# A value is a contour's level if at least so many sites have it.
_FEWEST_VERTICES = 5
# With fewer levels, the values are an indicator.
_FEWEST_LEVELS = 3
# The least sd of a vertex's error, as a share of the contour interval. Values that are merely
# rounded to that interval have an error 14 times as large, so the bound does not affect them.
_LEAST_ERROR = 0.02
_SAMPLE = 2000


def least_nugget(data: Observations) -> float:
    """Give the least variance of the noise for contour vertices, and zero for any other rows."""
    if data.rows.size is not None or data.rows.responses > 1:
        return 0.0
    first = np.unique(distinct(data.rows.positions)[1], return_index=True)[1]
    points, values = data.rows.positions[first], data.response[first]
    seen, counts = np.unique(values, return_counts=True)
    levels = seen[counts >= _FEWEST_VERTICES]
    # Dry land or a detection limit ties many neighbours at one value, and is no contour.
    others = np.flatnonzero(values != seen[counts.argmax()])
    if len(levels) < _FEWEST_LEVELS or np.isin(values[others], levels).mean() < _TIED:
        return 0.0
    some = np.random.default_rng(0).permutation(others)[:_SAMPLE]
    nearest = search_tree(points).query(points[some], 2)[1][:, 1]
    if np.mean(values[some] == values[nearest]) < _TIED:
        return 0.0
    least = (_LEAST_ERROR * np.median(np.diff(levels))) ** 2
    return max(0.0, float(least - data.rows.known_variance.min()))
