"""The values that options can take. The command line reads them without loading JAX."""

CHOICES = {
    "model": ("stationary", "varying", "treed"),
    "leaves": ("joint", "separate"),
    "family": ("gaussian",),
    "approx": ("auto", "exact", "pp", "mpp", "fsa", "taper"),
    "knot_design": ("kmeans", "space-filling", "lattice", "close-pairs", "infill"),
    "method": ("mcmc", "laplace", "map"),
    "sampler": ("auto", "independence", "nuts", "hmc", "gibbs"),
}
