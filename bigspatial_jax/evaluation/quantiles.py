"""Whether a family suits the rows that it was fitted to: randomised quantile residuals."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from bigspatial_jax.api.fit import Fit
from bigspatial_jax.posterior.latent import predictors
from bigspatial_jax.posterior.predictive import nugget_at
from bigspatial_jax.prediction.predictor import Choice
from bigspatial_jax.runtime.devices import numerics

_MOST_ROWS, _DRAWS, _REPLICATES = 4000, 16, 999


def _scores(
    rng: np.random.Generator, replicates: np.ndarray, seen: np.ndarray, sides: Any
) -> np.ndarray:
    """A limit has a random rank on its own side."""
    low = np.where(sides < 0, 0, np.sum(replicates < seen, axis=0))
    high = np.where(sides > 0, len(replicates), np.sum(replicates <= seen, axis=0))
    return ndtri(rng.uniform(low, high + 1) / (len(replicates) + 1))


@numerics()
def quantile_residuals(fitted: Fit) -> tuple[dict[str, np.ndarray], list[str]]:
    """Normal scores for a sample of each response's rows; and any faults that its family finds.

    Given one draw of the field they are independent and standard normal, if the model is right
    (Dunn and Smyth 1996; Waagepetersen 2006).
    """
    problem, rng, found, faults = fitted.problem, np.random.default_rng(0), {}, []
    data, model = problem.data, problem.model(fitted.plan)
    drawn = fitted.predictor.parameters(Choice(_DRAWS))
    for k, name in enumerate(problem.design.responses or problem.options.response_names):
        rows = rng.permutation(np.flatnonzero(data.rows.response_of == k))[:_MOST_ROWS]
        family, seen = problem.likelihood.at(drawn[0]).member(k), data.response[rows]
        rates = family.rate(
            np.concatenate([predictors(model, each, rows)[:_DRAWS] for each in drawn])
        )
        sites = problem.covariance.read(data.rows.sites[rows])
        nuggets = np.array([nugget_at(problem.covariance, each, sites) for each in drawn])
        size = nuggets[0] if family.noise_is_nugget else data.rows.take(rows).size
        replicates = family.draw(rng, np.tile(rates[0], (_REPLICATES, 1)), size)
        sides = np.zeros(len(rows)) if data.sides is None else data.sides[rows]
        found[name] = _scores(rng, replicates, seen, sides)
        if not sides.any():
            faults += family.faults(seen, size, rates, nuggets.mean(axis=1))
    return found, faults
