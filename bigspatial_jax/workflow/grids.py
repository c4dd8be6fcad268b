"""Regular grids of sites to predict at."""

import numpy as np
import pandas as pd

from bigspatial_jax.covariance.base import require_positive
from bigspatial_jax.errors import InputError


def lonlat_grid(
    lat_step: float = 1.0, lon_step: float = 1.25, *, south: float = -90.0, north: float = 90.0
) -> pd.DataFrame:
    """Columns lon and lat: the centres of a global grid's cells, between two latitudes.

    By default it is the grid of the TOMS Level 3 product. Longitude runs fastest.
    """
    require_positive("lat_step", lat_step, 180.0)
    require_positive("lon_step", lon_step, 360.0)
    lat = np.arange(lat_step / 2 - 90, 90, lat_step)
    lat = lat[(south <= lat) & (lat <= north)]
    if not len(lat):
        raise InputError(f"No cell has its centre between the latitudes {south:g} and {north:g}.")
    east, up = np.meshgrid(np.arange(lon_step / 2 - 180, 180, lon_step), lat)
    return pd.DataFrame({"lon": east.ravel(), "lat": up.ravel()})
