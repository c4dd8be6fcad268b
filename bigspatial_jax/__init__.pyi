from .approximation.methods import FSA, Exact, PredictiveProcess
from .approximation.plan import Plan
from .covariance.anisotropy import Anisotropic, Transformed
from .covariance.base import AbstractCovariance, Product, Sum, distance, squared_distance
from .covariance.stationary import Matern, PoweredExponential, SquaredExponential
from .errors import BigspatialError, ConvergenceWarning, DataWarning, FitError, InputError, RunError
from .geometry.sphere import lonlat_to_cartesian
from .runtime import configure
from .workflow.fitted import Fit
from .workflow.fitting import fit, load, resume

__all__ = [
    "FSA",
    "AbstractCovariance",
    "Anisotropic",
    "BigspatialError",
    "ConvergenceWarning",
    "DataWarning",
    "Exact",
    "Fit",
    "FitError",
    "InputError",
    "Matern",
    "Plan",
    "PoweredExponential",
    "PredictiveProcess",
    "Product",
    "RunError",
    "SquaredExponential",
    "Sum",
    "Transformed",
    "configure",
    "distance",
    "fit",
    "load",
    "lonlat_to_cartesian",
    "resume",
    "squared_distance",
]
