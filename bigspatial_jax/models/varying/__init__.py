"""A Matérn whose parameters change smoothly over space."""
