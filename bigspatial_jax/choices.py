"""The values that options can take. The command line reads them without loading JAX."""

CHOICES = {
    "model": ("stationary",),
    "family": ("gaussian",),
    "approx": ("auto", "exact", "pp", "mpp", "fsa"),
    "knot_design": ("kmeans", "space-filling", "lattice", "close-pairs", "infill"),
    "method": ("mcmc", "laplace", "map"),
    "sampler": ("auto", "independence", "nuts"),
}
