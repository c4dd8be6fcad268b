"""Priors, a covariance, a plan and a family, joined into one density and its predictions."""

from .covariance_model import (
    AbstractCovarianceModel,
    AbstractWrapper,
    Labels,
    LevelSizes,
    Shrunk,
    axial_difference,
    scale_guesses,
    wrap_axes,
)
from .draws import Draws, as_draws, draw_count, picked
from .gaussian import GaussianModel
from .latent import LatentModel
from .parameters import ParameterSpace, Values
from .predictive import Formulas
from .priors import nugget_prior, resolve_priors
from .problem import Problem, suited_plan
from .result import Result, as_datatree, constrained, free_traces, recover, summary_table
from .scheme import MOST_DRAWS, Scheme
from .trend import Trend
