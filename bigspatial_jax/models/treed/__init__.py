"""A Matérn for each leaf of a tree of boxes."""
