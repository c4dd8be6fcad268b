"""Where coordinates lie on the Earth: areas on the ground, datums, and polygons across 180°."""
