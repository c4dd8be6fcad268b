from .approximation.methods import FSA, Exact, PredictiveProcess, Tapered
from .approximation.plan import Plan
from .covariance.anisotropy import Anisotropic, Transformed
from .covariance.base import AbstractCovariance, Product, Sum, distance, squared_distance
from .covariance.basis import BasisField, BisquareBasis, ExponentialBasis, GaussianBasis
from .covariance.coregional import Coregionalized
from .covariance.ellipses import AxesKernel, StretchedKernel
from .covariance.expansion import DimensionExpansion
from .covariance.fields import AbstractField, ConstantField, RegionField
from .covariance.nonstationary import NonstationaryMatern, kernel_matrix
from .covariance.spacetime import Gneiting, Separable
from .covariance.stationary import Matern, PoweredExponential, SquaredExponential
from .errors import BigspatialError, ConvergenceWarning, DataWarning, FitError, InputError, RunError
from .evaluation.variogram import variogram_nugget
from .geometry.knots import place_knots
from .geometry.sphere import lonlat_to_cartesian
from .hosts import distribute
from .models.distribution import GaussianProcess
from .runtime import configure
from .spectral.fields import simulate
from .workflow.fitted import Fit
from .workflow.fitting import fit, load, resume
from .workflow.grids import lonlat_grid

__all__ = [
    "FSA",
    "AbstractCovariance",
    "AbstractField",
    "Anisotropic",
    "AxesKernel",
    "BasisField",
    "BigspatialError",
    "BisquareBasis",
    "ConstantField",
    "ConvergenceWarning",
    "Coregionalized",
    "DataWarning",
    "DimensionExpansion",
    "Exact",
    "ExponentialBasis",
    "Fit",
    "FitError",
    "GaussianBasis",
    "GaussianProcess",
    "Gneiting",
    "InputError",
    "Matern",
    "NonstationaryMatern",
    "Plan",
    "PoweredExponential",
    "PredictiveProcess",
    "Product",
    "RegionField",
    "RunError",
    "Separable",
    "SquaredExponential",
    "StretchedKernel",
    "Sum",
    "Tapered",
    "Transformed",
    "configure",
    "distance",
    "distribute",
    "fit",
    "kernel_matrix",
    "load",
    "lonlat_grid",
    "lonlat_to_cartesian",
    "place_knots",
    "resume",
    "simulate",
    "squared_distance",
    "variogram_nugget",
]
