"""Reading grids: NetCDF under the CF conventions, xarray and GeoTIFF."""
