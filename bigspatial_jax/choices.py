"""The values that options can take. The command line reads them without loading JAX."""

CHOICES = {
    "model": ("stationary", "varying", "treed", "spectral"),
    "basis_kind": ("gaussian", "exponential", "bisquare"),
    "leaves": ("joint", "separate"),
    "family": ("gaussian", "binomial", "poisson"),
    "link": ("logit", "probit"),
    "transform": ("log", "sqrt"),
    "noise": ("diagonal", "full"),
    "time_model": ("separable", "gneiting", "dynamic"),
    "approx": ("auto", "exact", "pp", "mpp", "fsa", "taper"),
    "knot_design": ("kmeans", "space-filling", "lattice", "close-pairs", "infill"),
    "precision": ("float64", "float32"),
    "method": ("mcmc", "laplace", "map"),
    "sampler": ("auto", "independence", "nuts", "hmc", "gibbs", "collapsed"),
}

# What `bigspatial cv` can compare by name, the simplest first.
NAMED_MODELS: dict[str, dict[str, object]] = {
    "isotropic": {"isotropic": True},
    "stationary": {},
    "smooth": {"smoothness": 1.5},
    "matern": {"smoothness": "estimate"},
    "varying": {"model": "varying"},
    "spectral": {"model": "spectral"},
    "treed": {"model": "treed"},
}
SPLITS = ("blocked", "random")

# Of `bigspatial simulate`.
MATERN_DEFAULTS = {
    "variance": 1.0,
    "smoothness": 0.5,
    "nugget": 0.0,
    "anisotropy": 1.0,
    "angle": 0.0,
}
