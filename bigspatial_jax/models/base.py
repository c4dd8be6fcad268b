"""What the stages of a fit ask of a model. Its `ModelPart` holds its options, needs and offers."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.base.errors import InputError
from bigspatial_jax.data import Design, Observations, Rows
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.options.table import MODELS
from bigspatial_jax.posterior import Draws, Formulas, Problem, Result, Scheme
from bigspatial_jax.posterior.covariance_model import AbstractCovarianceModel
from bigspatial_jax.runtime.devices import numerics

# A fit that is made on the way to another, and is neither kept nor warned of.
Trial = Callable[[pd.DataFrame, Options], tuple[Problem, Plan, Result]]


class Model(NamedTuple):
    """It makes an `AbstractCovarianceModel`, and may add samplers, predictions and maps."""

    # From the covariance model before it in the table, with every default filled in.
    covariance: Callable[[Any, Options, Design, Observations], AbstractCovarianceModel]
    # The fit's options, with what the design settles filled in.
    completed: Callable[[Options, Design], Options] = lambda options, _: options
    schemes: Sequence[Scheme] = ()
    # The problem as it predicts; and how it does so, if not by kriging.
    predicting: Callable[[Problem], Problem] = lambda problem: problem
    formulas: Callable[[Problem, Result], Formulas | None] = lambda *_: None
    # At some sites: latent fields to map, each by the rows whose noise-free prediction it is; and
    # given the draws, what it says of each site beside the fields of its covariance.
    surfaces: Callable[[Problem, np.ndarray], dict[str, Rows]] = lambda *_: {}
    local_columns: Callable[[Problem, Draws, np.ndarray], Draws] = lambda *_: {}
    # Its figures in the report, by their captions; and what it alone can give, by name.
    figures: Callable[[Problem, Result], Mapping[str, Any]] = lambda *_: {}
    views: Mapping[str, Callable[[Problem, Result], Any]] = {}
    # Before the problem is posed: its options, with any that only trial fits can settle.
    settled: Callable[[pd.DataFrame, Options, Trial], Options] = lambda _, options, __: options


def view(problem: Problem, result: Result, name: str) -> Any:
    """Something that only some models can give."""
    for model in (each for each in problem.options.models() if name in each.views):
        with numerics():
            return model.views[name](problem, result)
    owners = " or ".join(key for key, part in MODELS.items() if name in part.home().views)
    raise InputError(f"{name} is for model {owners}, and this fit is of another model.")
