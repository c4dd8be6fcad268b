from .api.distribution import GaussianProcess
from .api.fit import Fit
from .api.regressor import SpatialRegressor
from .api.runs import fit, load, resume
from .approximation.methods import FSA, Exact, PredictiveProcess, Tapered
from .approximation.plan import Plan
from .base.abilities import Ability
from .base.errors import (
    BigspatialError,
    ConvergenceWarning,
    DataWarning,
    FitError,
    InputError,
    MissingExtraError,
    RunError,
)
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
from .data.variogram import variogram_nugget
from .evaluation.adequacy import check_approximation
from .evaluation.reporting import report
from .evaluation.validation import cross_validate
from .families.base import AbstractFamily
from .geometry.knots import place_knots
from .geometry.sphere import lonlat_to_cartesian
from .io.rasters import write_raster
from .io.tables import read_table
from .io.writing import write_table
from .posterior.covariance_model import AbstractCovarianceModel
from .prediction.grids import lonlat_grid
from .runtime.devices import configure
from .runtime.hosts import distribute
from .spectral.fields import simulate

__all__ = [
    "FSA",
    "Ability",
    "AbstractCovariance",
    "AbstractCovarianceModel",
    "AbstractFamily",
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
