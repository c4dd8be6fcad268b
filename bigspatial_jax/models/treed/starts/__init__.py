"""Where chains start on large data, on which single grows and prunes cannot find the tree."""
