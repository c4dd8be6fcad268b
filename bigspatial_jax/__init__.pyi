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
from .errors import (
    BigspatialError,
    ConvergenceWarning,
    DataWarning,
    FitError,
    InputError,
    MissingExtraError,
    RunError,
)
from .evaluation.variogram import variogram_nugget
from .geometry.knots import place_knots
from .geometry.sphere import lonlat_to_cartesian
from .hosts import distribute
from .io.rasters import write_raster
from .io.tables import read_table
from .io.writing import write_table
from .models.distribution import GaussianProcess
from .regressor import SpatialRegressor
from .runtime import configure
from .spectral.fields import simulate
from .workflow.adequacy import check_approximation
from .workflow.fitted import Fit
from .workflow.fitting import fit, load, resume
from .workflow.grids import lonlat_grid
from .workflow.reporting import report
from .workflow.validation import cross_validate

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
    "MissingExtraError",
    "NonstationaryMatern",
    "Plan",
    "PoweredExponential",
    "PredictiveProcess",
    "Product",
    "RegionField",
    "RunError",
    "Separable",
    "SpatialRegressor",
    "SquaredExponential",
    "StretchedKernel",
    "Sum",
    "Tapered",
    "Transformed",
    "check_approximation",
    "configure",
    "cross_validate",
    "distance",
    "distribute",
    "fit",
    "kernel_matrix",
    "load",
    "lonlat_grid",
    "lonlat_to_cartesian",
    "place_knots",
    "read_table",
    "report",
    "resume",
    "simulate",
    "squared_distance",
    "variogram_nugget",
    "write_raster",
    "write_table",
]
