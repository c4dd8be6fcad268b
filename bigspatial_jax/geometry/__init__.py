"""Host-side geometry in NumPy and SciPy, computed once for a set of sites."""
