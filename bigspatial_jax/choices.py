"""The values that options can take. The command line reads them without loading JAX."""

CHOICES = {
    "model": ("stationary", "varying", "treed", "spectral"),
    "basis_kind": ("gaussian", "exponential", "bisquare"),
    "leaves": ("joint", "separate"),
    "family": ("gaussian", "binomial", "poisson"),
    "link": ("logit", "probit"),
    "noise": ("diagonal", "full"),
    "time_model": ("separable", "gneiting", "dynamic"),
    "approx": ("auto", "exact", "pp", "mpp", "fsa", "taper"),
    "knot_design": ("kmeans", "space-filling", "lattice", "close-pairs", "infill"),
    "precision": ("float64", "float32"),
    "method": ("mcmc", "laplace", "map"),
    "sampler": ("auto", "independence", "nuts", "hmc", "gibbs", "collapsed"),
}

# Of `bigspatial simulate`.
MATERN_DEFAULTS = {
    "variance": 1.0,
    "smoothness": 0.5,
    "nugget": 0.0,
    "anisotropy": 1.0,
    "angle": 0.0,
}
