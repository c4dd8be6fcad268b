"""A tree for a fit in which trees cannot move: it is found on a Gaussian stand-in, and then held.

The moves compare regions with the field and the trend integrated out, so they need Gaussian rows
and a trend whose prior is fixed. The stand-in is the working residuals of a stationary fit.
"""

from typing import Any

import numpy as np
import pandas as pd

from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.base import warn_of_data
from bigspatial_jax.data.censoring import has_limits
from bigspatial_jax.models.base import Trial
from bigspatial_jax.models.treed import notation, regions
from bigspatial_jax.models.treed.options import RANDOM_TREE_ONLY, TreeOptions
from bigspatial_jax.models.treed.tree import Chart, charted
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Problem, Result
from bigspatial_jax.posterior.latent import predictors, spread_draws

_RESIDUAL, _ERROR = "working residual", "working error"
_SHARED = "coords", "lonlat", "isotropic", "smoothness", "seed", "chains"
# One good tree is all that is wanted of the chains.
_SEARCH = {"draws": 50, "block_size": 8, "neighbors": 24}
# Working residuals are not a user's table, so none of them is doubted.
_AS_THEY_ARE = {"missing": "none", "keep": "copies,coords"}
# A row with less curvature than this says nothing.
_LEAST_CURVATURE = 1e-4


def working_residuals(problem: Problem, plan: Plan, result: Result) -> pd.DataFrame:
    """Rows whose Gaussian likelihood has the slope and curvature of the fitted one, at its mean."""
    rows, names, design = problem.data.rows, problem.design.coords, problem.design
    chart = Chart(np.zeros(len(names)), np.zeros(len(names)), 0.0 if design.lonlat else None)
    frame = pd.DataFrame(charted(chart, rows.positions), columns=list(names))
    values, variance = problem.data.response, rows.known_variance
    if problem.family is not None:
        model, (drawn,) = problem.model(plan), spread_draws(result.effects, 1)
        at = predictors(model, drawn, np.arange(len(frame))).mean(axis=0)
        prior = model.prior(problem.space.unconstrain({n: drawn[n] for n in problem.space.priors}))
        slope, curvature = model.measurements.at(prior.own, prior.noise).derivatives(at)
        variance = 1 / np.maximum(curvature, _LEAST_CURVATURE)
        values = at + np.asarray(slope) * variance
    frame[_RESIDUAL] = values - rows.covariates @ result.coefficients.mean(axis=(0, 1))
    return frame.assign(**{_ERROR: np.sqrt(variance)})


def with_tree_found(frame: pd.DataFrame, options: Options, trial: Trial) -> Options:
    """The options with a fixed tree, where they ask for a random one that cannot be sampled."""
    own, given = options.of(TreeOptions), options.keywords()
    if not own.found_first(given | {"censored": has_limits(frame, options.response_names)}):
        return options

    def changed(without: Any, **keywords: Any) -> Options:
        return Options(**{k: v for k, v in given.items() if k not in without} | keywords)

    first = changed([*vars(own), "draws", "sampler"], model="stationary", method="map")
    stationary = trial(frame, first)
    # The file may have settled the order of the coordinates, and that they are degrees.
    posed = stationary[0].options.keywords()
    shared = {name: posed[name] for name in _SHARED} | _SEARCH | _AS_THEY_ARE
    second = Options(response=_RESIDUAL, noise_sd=_ERROR, model="treed", **shared, **vars(own))
    problem, _, result = trial(working_residuals(*stationary), second)
    model = regions.treed(problem, "A tree")
    tree = model.tree_of(regions.best_draw(problem, result))
    share = np.mean(model.report(result.values)["n_regions"] == (count := sum(tree.region >= 0)))
    warn_of_data(
        f"The tree was found on a Gaussian stand-in for the rows and then held, so the intervals "
        f"leave out doubt about it. It has {count} region(s), as {share:.0%} of its draws had."
    )
    return changed(RANDOM_TREE_ONLY, tree=notation.written(tree, posed["coords"]), fixed_tree=True)
